"""Reads a whole topic for people and scripts, outside any consumer group."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from streams.kafka.clients import CONNECT_WAIT_S, FETCH_WAIT_MS, open_admin, open_reader
from streams.kafka.log import Record, record_of
from streams.kafka.settings import BrokerError, KafkaSettings
from streams.kafka.skipped import Filler
from streams.kafka.trail import Lookup, Trail, break_text

logger = logging.getLogger(__name__)

_QUIET_MS = 3_000
_BATCH_RECORDS = 500

# By topic and partition: the next offset, and the marks of its `Trail`.
Positions = Mapping[tuple[str, int], tuple[int, str]]


class NoSuchTopic(BrokerError):
    pass


@dataclass(slots=True)
class _Cursor:
    lookup: Lookup
    next_offset: int
    trail: Trail = field(default_factory=Trail)


async def _fetch(reader: Any, cursors: Mapping[TopicPartition, _Cursor], **limits: int) -> list[Record]:
    fetched = await reader.getmany(*cursors, **limits)
    records = []
    for place, cursor in cursors.items():
        rows = fetched.get(place, ())
        # Past the log's end, aiokafka starts over without a word.
        started_over = bool(rows) and rows[0].offset < cursor.next_offset
        if ((started_over or cursor.trail.is_due) and await _rewound(cursor)) or started_over:
            reader.seek(place, cursor.next_offset)
            continue
        for record in map(record_of, rows):
            cursor.trail.add(record)
            cursor.next_offset = record.offset + 1
            if not isinstance(record.value, Filler):
                records.append(record)
    return records


async def _rewound(cursor: _Cursor) -> bool:
    try:
        restart = await cursor.trail.find_break(cursor.lookup, cursor.next_offset)
    except KafkaError:
        return False  # the marks keep until the broker is back
    if restart is None:
        return False
    logger.warning("%s", break_text(cursor.lookup.place, cursor.next_offset, restart))
    cursor.next_offset = restart
    return True


async def read_topic(
    name: str, settings: KafkaSettings, *, only_new: bool = False, follow: bool = True
) -> AsyncGenerator[Record, None]:
    """`name` may have the prefix or not. Records keep their order within a partition."""
    places = await _partitions(name, settings)
    async with open_reader(settings) as reader:
        reader.assign(places)
        ends = await reader.end_offsets(places)
        cursors = {}
        for place, offset in (ends if only_new else await reader.beginning_offsets(places)).items():
            reader.seek(place, offset)
            cursors[place] = _Cursor(Lookup(reader, place), offset)
        while follow or (
            cursors := {at: cursor for at, cursor in cursors.items() if cursor.next_offset < ends[at]}
        ):
            records = await _fetch(reader, cursors, timeout_ms=FETCH_WAIT_MS)
            for record in records:
                if follow or record.offset < ends[TopicPartition(record.topic, record.partition)]:
                    yield record
            if not (follow or records):  # the log may have shrunk, or its records expired
                for place, first in (await reader.beginning_offsets(list(cursors))).items():
                    cursors[place].next_offset = max(cursors[place].next_offset, first)
                for place, end in (await reader.end_offsets(list(cursors))).items():
                    ends[place] = min(ends[place], end)


async def read_batches(
    names: Iterable[str], settings: KafkaSettings, stored: Positions
) -> AsyncGenerator[tuple[list[Record], Positions], None]:
    """Follow some topics, giving the positions that moved. An empty batch says that the broker answers."""
    places = [place for name in names for place in await _partitions(name, settings)]
    told = dict(stored)
    async with open_reader(settings) as reader:
        reader.assign(places)
        await _answer(reader, places, settings)
        cursors = {}
        for place, first in (await reader.beginning_offsets(places)).items():
            offset, marks = stored.get(place, (first, ""))
            cursors[place] = _Cursor(Lookup(reader, place), max(offset, first), Trail(marks))
            await _rewound(cursors[place])
            reader.seek(place, cursors[place].next_offset)
        while True:
            records = await _fetch(reader, cursors, timeout_ms=_QUIET_MS, max_records=_BATCH_RECORDS)
            if not records:
                await _answer(reader, places, settings)
            now = {place: (cursor.next_offset, str(cursor.trail)) for place, cursor in cursors.items()}
            yield records, {place: at for place, at in now.items() if at != told.get(place, (0, ""))}
            told = now


async def end_offsets(names: Iterable[str], settings: KafkaSettings) -> dict[TopicPartition, int]:
    places = [place for name in names for place in await _partitions(name, settings)]
    async with open_reader(settings) as reader:
        reader.assign(places)
        return await _answer(reader, places, settings)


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
