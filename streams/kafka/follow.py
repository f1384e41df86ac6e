"""Reads a whole topic for people and scripts, outside any consumer group."""

import asyncio
from collections.abc import AsyncGenerator, Iterable, Mapping
from typing import Any

from aiokafka import TopicPartition

from processors.model.timebase import NS_PER_MS
from streams.kafka.clients import CONNECT_WAIT_S, FETCH_WAIT_MS, open_admin, open_reader
from streams.kafka.log import Record
from streams.kafka.settings import BrokerError, KafkaSettings

_QUIET_MS = 3_000
_BATCH_RECORDS = 500


class NoSuchTopic(BrokerError):
    pass


async def read_topic(
    name: str, settings: KafkaSettings, *, only_new: bool = False, follow: bool = True
) -> AsyncGenerator[Record, None]:
    """`name` may have the prefix or not. Records keep their order within a partition."""
    places = await _partitions(name, settings)
    async with open_reader(settings) as reader:
        reader.assign(places)
        ends = await reader.end_offsets(places)
        for place, offset in (ends if only_new else await reader.beginning_offsets(places)).items():
            reader.seek(place, offset)
        while follow or (places := [place for place in places if await reader.position(place) < ends[place]]):
            for place, rows in (await reader.getmany(*places, timeout_ms=FETCH_WAIT_MS)).items():
                for row in rows:
                    if follow or row.offset < ends[place]:
                        time_ns = row.timestamp * NS_PER_MS
                        yield Record(row.topic, row.partition, row.offset, time_ns, row.key, row.value or b"")


async def read_batches(
    names: Iterable[str], settings: KafkaSettings, next_offsets: Mapping[tuple[str, int], int]
) -> AsyncGenerator[list[Record], None]:
    """Follow some topics from stored offsets. An empty batch says that the broker still answers."""
    places = [place for name in names for place in await _partitions(name, settings)]
    async with open_reader(settings) as reader:
        reader.assign(places)
        ends = await _answer(reader, places, settings)
        for place, first in (await reader.beginning_offsets(places)).items():
            # An offset past the end is from a topic that has since been made anew.
            stored = next_offsets.get((place.topic, place.partition), first)
            reader.seek(place, stored if first <= stored <= ends[place] else first)
        while True:
            fetched = await reader.getmany(timeout_ms=_QUIET_MS, max_records=_BATCH_RECORDS)
            if not fetched:
                await _answer(reader, places, settings)
            yield [
                Record(
                    row.topic, row.partition, row.offset, row.timestamp * NS_PER_MS, row.key, row.value or b""
                )
                for rows in fetched.values()
                for row in rows
            ]


async def _answer(
    reader: Any, places: list[TopicPartition], settings: KafkaSettings
) -> dict[TopicPartition, int]:
    try:
        return dict(await asyncio.wait_for(reader.end_offsets(places), CONNECT_WAIT_S))
    except TimeoutError:
        raise BrokerError(f"Kafka at {settings.broker} does not answer") from None


async def _partitions(name: str, settings: KafkaSettings) -> list[TopicPartition]:
    async with open_admin(settings) as admin:
        existing = await admin.list_topics()
        for topic in (settings.topic(name), name):
            if topic in existing:
                rows = (await admin.describe_topics([topic]))[0]["partitions"]
                return [TopicPartition(topic, row["partition"]) for row in rows]
    ours = sorted(
        topic.removeprefix(settings.prefix) for topic in existing if topic.startswith(settings.prefix)
    )
    advice = f"There are: {', '.join(ours)}." if ours else "Create the topics with `faultwave topics`."
    raise NoSuchTopic(f"there is no topic {name!r} with the prefix {settings.prefix!r}. {advice}")
