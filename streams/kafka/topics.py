"""Creates the topics. One that exists never changes: more partitions would part keys from their state."""

import asyncio
from dataclasses import dataclass
from typing import Any

from aiokafka.admin import NewTopic
from aiokafka.errors import TopicAlreadyExistsError, for_code

from processors.grid import Grid
from streams.kafka import settings as names
from streams.kafka.clients import open_admin
from streams.kafka.settings import MAX_MESSAGE_BYTES, BrokerError, KafkaSettings, TopicLayout

_MS_PER_H = 3_600_000
_USUAL_REPLICATION = 3
# By default a few workers can share even a small grid, and a large one does not swamp a small cluster.
_MIN_PARTITIONS = 4
_MAX_PARTITIONS = 64
_SENSORS_PER_PARTITION = 4
# Kafka deletes and compacts closed segments only.
_SEGMENTS_KEPT = 6
_COMPACT_EVERY_MS = _MS_PER_H
_LEADER_WAIT_S = 30.0


@dataclass(frozen=True, slots=True)
class TopicStatus:
    name: str
    partitions: int
    replication: int
    created: bool


async def ensure_topics(grid: Grid, settings: KafkaSettings, layout: TopicLayout) -> list[TopicStatus]:
    async with open_admin(settings) as admin:
        existing = set(await admin.list_topics())
        brokers = len((await admin.describe_cluster())["brokers"])
        replication = layout.replication or min(brokers, _USUAL_REPLICATION)
        statuses: dict[str, TopicStatus] = {}
        # The episodes topic follows the arrivals topic, which another process may be creating right now.
        for batch in ([name for name in names.TOPICS if name != names.EPISODES], [names.EPISODES]):
            missing = [
                NewTopic(
                    settings.topic(name),
                    statuses[names.ARRIVALS].partitions
                    if name == names.EPISODES
                    else _partitions(name, grid, layout),
                    replication,
                    topic_configs=_configs(name, layout, replication),
                )
                for name in batch
                if settings.topic(name) not in existing
            ]
            created = await _create(admin, missing)
            for name in batch:
                topic = settings.topic(name)
                rows = await _partitions_once_led(admin, topic)
                statuses[name] = TopicStatus(topic, len(rows), len(rows[0]["replicas"]), topic in created)
    arrivals, episodes = statuses[names.ARRIVALS], statuses[names.EPISODES]
    if arrivals.partitions != episodes.partitions:
        raise BrokerError(
            f"{arrivals.name} has {arrivals.partitions} partitions and {episodes.name} has "
            f"{episodes.partitions}; they need the same number"
        )
    return list(statuses.values())


def _partitions(name: str, grid: Grid, layout: TopicLayout) -> int:
    if name == names.WAVEFORMS or name == names.CAPTURES:
        wanted = len(grid.sensors) // _SENSORS_PER_PARTITION
    elif name == names.ARRIVALS:
        wanted = len(set(grid.zone_of.values()))
    else:
        return 1  # little traffic, and readers see it in one order
    return layout.partitions or min(max(wanted, _MIN_PARTITIONS), _MAX_PARTITIONS)


def _configs(name: str, layout: TopicLayout, replication: int) -> dict[str, str]:
    configs = {
        "max.message.bytes": str(MAX_MESSAGE_BYTES),
        "min.insync.replicas": str(replication // 2 + 1),
        # Waits and retention must not depend on what a recorder believes the time is.
        "message.timestamp.type": "LogAppendTime",
    }
    if name in names.COMPACTED:
        return configs | {"cleanup.policy": "compact", "segment.ms": str(_COMPACT_EVERY_MS)}
    hours = layout.waveform_retention_h if name == names.WAVEFORMS else layout.retention_h
    retention_ms = round(hours * _MS_PER_H)
    return configs | {"retention.ms": str(retention_ms), "segment.ms": str(retention_ms // _SEGMENTS_KEPT)}


async def _create(admin: Any, topics: list[NewTopic]) -> set[str]:
    if not topics:
        return set()
    created = set()
    for topic, code, *detail in (await admin.create_topics(topics)).topic_errors:
        if not code:
            created.add(topic)
        elif code != TopicAlreadyExistsError.errno:
            raise BrokerError(f"cannot create {topic}: {next(iter(detail), None) or for_code(code).__name__}")
    return created


async def _partitions_once_led(admin: Any, topic: str) -> list[dict[str, Any]]:
    try:
        async with asyncio.timeout(_LEADER_WAIT_S):
            while True:
                rows: list[dict[str, Any]] = (await admin.describe_topics([topic]))[0]["partitions"]
                if rows and all(row["leader"] >= 0 for row in rows):
                    return rows
                await asyncio.sleep(0.05)
    except TimeoutError:
        raise BrokerError(f"{topic} has partitions with no leader after {_LEADER_WAIT_S:g} s") from None
