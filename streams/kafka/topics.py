"""Creates the topics. One that exists never changes: more partitions would part keys from their state."""

import asyncio
import logging
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from aiokafka import errors
from aiokafka.protocol.admin import CreateTopicsRequest

from processors.grid import Grid
from streams.kafka import settings as names
from streams.kafka.settings import USUAL_REPLICATION, BrokerError, KafkaSettings, TopicLayout
from streams.kafka.survey import Cluster, Survey, Topic, open_survey

logger = logging.getLogger(__name__)

_MS_PER_H = 3_600_000
# By default a few workers can share even a small grid, and a large one does not swamp a small cluster.
_MIN_PARTITIONS = 4
_MAX_PARTITIONS = 64
_SENSORS_PER_PARTITION = 4
# Kafka deletes and compacts closed segments only.
_SEGMENTS_KEPT = 6
_COMPACT_EVERY_MS = _MS_PER_H
# A locator that takes over reads all that is not yet compacted, and a storm writes a megabyte an incident.
_COMPACT_EVERY_BYTES = 50 * 2**20
# Leaves a locator the time to undo a former owner's stale write.
_COMPACT_AFTER_MS = 60_000
# A broker may pass our request to a frozen controller, and takes 30 s to give that up.
_CREATE_WAIT_S = 90.0
_ATTEMPT_MS = 5_000
_POLL_S = 0.05

_MADE = (0, errors.TopicAlreadyExistsError.errno)
_FORBIDDEN = (errors.TopicAuthorizationFailedError.errno, errors.ClusterAuthorizationFailedError.errno)
_BAD_SETTING = (errors.PolicyViolationError.errno, errors.InvalidConfigurationError.errno)
_NOT_NOW = (errors.NotControllerError.errno, errors.RequestTimedOutError.errno)


@dataclass(frozen=True, slots=True)
class TopicStatus:
    name: str
    partitions: int
    replication: int
    created: bool


async def ensure_topics(
    grid: Grid, settings: KafkaSettings, layout: TopicLayout, needed: Collection[str] = names.NEEDED_TOPICS
) -> list[TopicStatus]:
    """Makes each missing topic that the login may make. The `needed` ones must then be there."""
    async with open_survey(settings) as survey:
        created = await create_missing(survey, grid, layout)
        found = (await survey.cluster()).topics
    statuses = {
        name: TopicStatus(topic, len(found[topic].partitions), found[topic].replication, topic in created)
        for name in names.TOPICS
        if found[topic := settings.topic(name)].partitions
    }
    for name in needed if statuses else needed or names.TOPICS:
        if name not in statuses:
            topic = settings.topic(name)
            if found[topic].is_hidden:
                raise BrokerError(f"this login has no rights on {topic}. `faultwave doctor` lists its needs.")
            raise BrokerError(
                f"{topic} is missing, and this login may not create it. Run `faultwave topics`."
            )
    if names.ARRIVALS in needed and names.EPISODES in needed:
        arrivals, episodes = statuses[names.ARRIVALS], statuses[names.EPISODES]
        if arrivals.partitions != episodes.partitions:
            raise BrokerError(
                f"{arrivals.name} has {arrivals.partitions} partitions and {episodes.name} has "
                f"{episodes.partitions}; they need the same number"
            )
    return list(statuses.values())


async def create_missing(survey: Survey, grid: Grid, layout: TopicLayout) -> set[str]:
    """Passes over those that the login may not see or create. Returns the full names of those made."""
    topic = survey.settings.topic
    maker = _Maker(survey, layout, await survey.cluster())
    await maker.make(
        {name: partitions(name, grid, layout) for name in names.TOPICS if name != names.EPISODES}
    )
    # The episodes topic follows the arrivals topic, which another process may have created just now.
    if count := len(maker.cluster.topics[topic(names.ARRIVALS)].partitions):
        await maker.make({names.EPISODES: count})
    if maker.created and not maker.sets_segments:
        logger.warning("Kafka refuses segment.ms, so the topics lack it: old messages may stay for longer")
    if maker.created and not layout.replication and 1 < maker.replication < USUAL_REPLICATION:
        logger.warning("the topics have %d copies only: Kafka knows of no more brokers", maker.replication)
    return maker.created


def partitions(name: str, grid: Grid, layout: TopicLayout) -> int:
    if name == names.WAVEFORMS or name == names.CAPTURES:
        wanted = len(grid.sensors) // _SENSORS_PER_PARTITION
    elif name in (names.ARRIVALS, names.EPISODES):
        wanted = len(set(grid.zone_of.values()))
    else:
        return 1  # little traffic, and readers see it in one order
    return layout.partitions or min(max(wanted, _MIN_PARTITIONS), _MAX_PARTITIONS)


def min_in_sync(replication: int) -> int:
    """A majority, but never every copy of several: one broker's restart would then stop all writing."""
    return max(1, min(replication // 2 + 1, replication - 1))


class _Maker:
    """Asks for all the copies first: Kafka also counts brokers that are down, which it does not list."""

    def __init__(self, survey: Survey, layout: TopicLayout, cluster: Cluster) -> None:
        self._survey = survey
        self._layout = layout
        self.cluster = cluster
        self.replication = layout.replication or USUAL_REPLICATION
        self.sets_segments = True
        self.created: set[str] = set()

    async def make(self, counts: dict[str, int]) -> None:
        full = self._survey.settings.topic
        wanted = {full(name): name for name in counts if self.cluster.topics[full(name)].is_missing}
        made: list[str] = []
        servers: list[str] = []
        deadline_s = time.monotonic() + _CREATE_WAIT_S
        while wanted or (made := [topic for topic in made if not _is_led(self.cluster.topics[topic])]):
            if time.monotonic() > deadline_s:
                raise BrokerError(f"{next(iter(wanted or made))} is not ready after {_CREATE_WAIT_S:g} s")
            rows: list[tuple[object, ...]] = [
                (topic, counts[name], self.replication, [], list(self._configs(name).items()))
                for topic, name in wanted.items()
            ]
            refusal = None
            for topic, code, *detail in await self._answers(rows, servers):
                if code in _MADE + _FORBIDDEN:
                    del wanted[topic]
                    made += [topic] * (code in _MADE)
                    self.created.update([] if code else [topic])
                else:
                    refusal = topic, code, next(iter(detail), None) or errors.for_code(code).__name__
            await asyncio.sleep(_POLL_S)
            self.cluster, servers = await self._survey.cluster(), []
            if refusal and refusal[1] not in _NOT_NOW:
                self._ask_for_less(*refusal)
            elif refusal and refusal[1] == errors.NotControllerError.errno:  # only under ZooKeeper
                servers = [at for node, at in self.cluster.brokers.items() if node == self.cluster.controller]

    async def _answers(self, rows: list[tuple[object, ...]], servers: list[str]) -> Any:
        """Empty where Kafka is silent: asking again does no harm."""
        if rows:
            with suppress(TimeoutError, errors.KafkaConnectionError):
                request = CreateTopicsRequest(rows, _ATTEMPT_MS, False)
                return (await self._survey.ask(request, servers)).topic_errors
        return []

    def _ask_for_less(self, topic: str, code: int, reason: str) -> None:
        refused = f"cannot create {topic}: {reason.rstrip('.')}."
        if code == errors.InvalidReplicationFactorError.errno and not self._layout.replication:
            alive = len(self.cluster.brokers)
            # Several addresses may all lead to a lone broker. In a cluster, each is taken for one.
            expected = max(self.cluster.size, len(self._survey.settings.servers) if alive > 1 else 1)
            if self.replication <= expected:
                raise BrokerError(
                    f"{refused} A broker seems to be down. Start it, or choose fewer copies for good "
                    "with `faultwave topics --replication`."
                )
            self.replication -= 1
        elif code in _BAD_SETTING and self.sets_segments:
            self.sets_segments = False
        elif code in _BAD_SETTING:
            raise BrokerError(
                f"{refused} Where messages are capped, use `faultwave topics --max-message-bytes`."
            )
        else:
            raise BrokerError(refused)

    def _configs(self, name: str) -> dict[str, str]:
        layout = self._layout
        configs = {
            "max.message.bytes": str(layout.max_message_bytes),
            "min.insync.replicas": str(min_in_sync(self.replication)),
            # Waits and retention must not depend on what a recorder believes the time is.
            "message.timestamp.type": "LogAppendTime",
        }
        if name in names.COMPACTED:
            configs["cleanup.policy"], segment_ms = "compact", _COMPACT_EVERY_MS
        else:
            hours = layout.waveform_retention_h if name == names.WAVEFORMS else layout.retention_h
            retention_ms = round(hours * _MS_PER_H)
            configs |= {"cleanup.policy": "delete", "retention.ms": str(retention_ms)}
            segment_ms = retention_ms // _SEGMENTS_KEPT
        segments = {"segment.ms": str(segment_ms)}
        if name == names.EPISODES:
            segments["segment.bytes"] = str(_COMPACT_EVERY_BYTES)
            segments["min.compaction.lag.ms"] = str(_COMPACT_AFTER_MS)
        return configs | (segments if self.sets_segments else {})


def _is_led(topic: Topic) -> bool:
    return bool(topic.partitions) and all(partition.leader >= 0 for partition in topic.partitions)
