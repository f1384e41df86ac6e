"""Reads a whole topic for people and scripts, outside any consumer group."""

from collections.abc import AsyncGenerator

from aiokafka import TopicPartition

from processors.timebase import NS_PER_MS
from streams.kafka.clients import FETCH_WAIT_MS, open_admin, open_reader
from streams.kafka.log import Record
from streams.kafka.settings import BrokerError, KafkaSettings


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
