"""A worker's dealings with Kafka besides consuming: sending, reading back, and asking how far others are."""

import asyncio
import logging
import math
import re
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError, for_code

from processors.model.timebase import NS_PER_MS
from streams.kafka.clients import FETCH_WAIT_MS, is_passing, open_admin, open_producer, open_reader
from streams.kafka.lease import Lease
from streams.kafka.settings import DEAD_LETTERS, KafkaSettings
from streams.kafka.skipped import Filler
from streams.kafka.trail import Lookup, Trail
from streams.wire.dead_letters import encode_dead_letter

logger = logging.getLogger(__name__)

_ANSWER_WAIT_S = 10.0
_RETRY_S = 1.0
# An answer this slow means an outage. Recorders then need a while to connect again and send what they hold.
_OUTAGE_S = 1.0
_RECONNECT_S = 5.0


class Record(NamedTuple):
    topic: str
    partition: int
    offset: int
    time_ns: int  # when the broker received it
    key: bytes | None
    value: bytes


def record_of(row: Any) -> Record:
    return Record(row.topic, row.partition, row.offset, row.timestamp * NS_PER_MS, row.key, row.value or b"")


class Output(NamedTuple):
    topic: str  # without the prefix
    key: str
    value: bytes | None  # None deletes the key of a compacted topic
    partition: int | None = None


class Progress(NamedTuple):
    """How far a stage has come in one partition. Stored as the group's committed offset and its metadata."""

    resume_offset: int  # reading starts here after a restart
    done_offset: int  # the broker holds all output of the records before this
    stored_offset: int = 0  # the stage's state topic holds the work of the records before this
    marks: str = ""  # of records that were read: see `Trail`
    rewound_to: int | None = None  # never stored: from this offset on, the input is not what was read

    @property
    def note(self) -> str:
        return f"{self.done_offset} {self.stored_offset} {self.marks}".rstrip()

    @classmethod
    def from_commit(cls, offset: int, note: str | None) -> "Progress":
        """An operator's reset of the offsets leaves no note, and older workers leave one number."""
        offset = max(offset, 0)
        if found := re.fullmatch(r"(\d+)(?: (\d+) ?(.*))?", note or ""):
            return cls(offset, int(found[1]), int(found[2] or 0), found[3] or "")
        return cls(offset, offset)


def dead_letter(stage: str, record: Record, reason: str) -> Output:
    origin = (record.topic, record.partition, record.offset)
    logger.warning("%s: cannot use %s partition %d offset %d: %.300s", stage, *origin, reason)
    return Output(
        DEAD_LETTERS, record.topic, encode_dead_letter(stage, origin, record.key, record.value, reason)
    )


class Log:
    """Not for concurrent use: a stage calls it under its lock."""

    def __init__(self, settings: KafkaSettings, producer: Any, reader: Any, admin: Any) -> None:
        self.settings = settings
        self._producer = producer
        self._reader = reader
        self._admin = admin
        self.lease: Lease | None = None  # a member of a consumer group has one
        self._steady_from_s = -math.inf
        self._unconfirmed: deque[Awaitable[Any]] = deque()

    @property
    def is_steady(self) -> bool:
        """False in and just after an outage, when an empty partition is no sign of silence."""
        return time.monotonic() >= self._steady_from_s

    async def _timed(self, answer: Awaitable[Any]) -> Any:
        asked_s = time.monotonic()
        result = await answer
        if time.monotonic() - asked_s > _OUTAGE_S:
            self._note_outage()
        return result

    def _note_outage(self) -> None:
        self._steady_from_s = time.monotonic() + _RECONNECT_S

    async def send(self, outputs: Iterable[Output]) -> None:
        """Sets them on their way. The next `deliver` waits for them too."""
        for topic, key, value, partition in outputs:
            if self.lease:
                await self.lease.hold()
            sent = await self._producer.send(self.settings.topic(topic), value, key.encode(), partition)
            self._unconfirmed.append(sent)

    async def deliver(self, outputs: Iterable[Output]) -> None:
        """Returns once the broker holds them all."""
        await self.send(outputs)
        while self._unconfirmed:
            await self._timed(self._unconfirmed.popleft())

    async def read(self, topic: str, partition: int, start: int, stop: int) -> AsyncIterator[Record]:
        """The records from `start` up to `stop` that still exist."""
        async for record in self.read_with_fillers(topic, partition, start, stop):
            if not isinstance(record.value, Filler):
                yield record

    async def read_with_fillers(
        self, topic: str, partition: int, start: int, stop: int
    ) -> AsyncIterator[Record]:
        if start >= stop:
            return
        place = TopicPartition(self.settings.topic(topic), partition)
        self._reader.assign([place])
        self._reader.seek(place, start)
        try:
            while start < stop:
                rows = (await self._reader.getmany(place, timeout_ms=FETCH_WAIT_MS)).get(place, ())
                if not rows:  # the log may have shrunk, or its records expired
                    start = max(start, await self.first_offset(topic, partition))
                    stop = min(stop, await self.end_offset(topic, partition))
                for row in rows:
                    if not start <= row.offset < stop:
                        return
                    start = row.offset + 1
                    yield record_of(row)
        finally:
            self._reader.pause(place)

    def lookup(self, topic: str, partition: int) -> Lookup:
        return Lookup(self._reader, TopicPartition(self.settings.topic(topic), partition))

    async def find_break(self, topic: str, partition: int, trail: Trail, next_offset: int) -> int | None:
        found: int | None = await _patiently(
            lambda: trail.find_break(self.lookup(topic, partition), next_offset)
        )
        return found

    async def partition_count(self, topic: str) -> int:
        """Asked afresh: workers that disagreed on it would forward records to and fro."""

        async def ask() -> int:
            (described,) = await self._admin.describe_topics([self.settings.topic(topic)])
            if described["error_code"]:
                raise for_code(described["error_code"])()
            return len(described["partitions"])

        return int(await _patiently(ask))

    async def first_offset(self, topic: str, partition: int) -> int:
        place = TopicPartition(self.settings.topic(topic), partition)
        return int((await _patiently(lambda: self._reader.beginning_offsets([place])))[place])

    async def end_offset(self, topic: str, partition: int) -> int:
        return (await self.end_offsets(topic, [partition]))[partition]

    async def end_offsets(self, topic: str, partitions: Iterable[int] | None = None) -> dict[int, int]:
        name = self.settings.topic(topic)
        if partitions is None:
            partitions = await _patiently(lambda: self._producer.partitions_for(name))
        places = [TopicPartition(name, partition) for partition in partitions or ()]
        ends = await self._timed(_patiently(lambda: self._reader.end_offsets(places)))
        # A healthy leader answers at once, though a lost follower keeps its log from growing.
        if not await self._reader._client.followers_answer(places, _OUTAGE_S):
            self._note_outage()
        return {place.partition: offset for place, offset in ends.items()}

    async def progress(self, stage: str, topic: str, partitions: Iterable[int]) -> dict[int, Progress]:
        """As last committed by any worker of the stage."""
        places = [TopicPartition(self.settings.topic(topic), partition) for partition in partitions]
        group = self.settings.group(stage)
        found = await _patiently(lambda: self._admin.list_consumer_group_offsets(group, partitions=places))
        progress = {place.partition: Progress(0, 0) for place in places}
        for place, (offset, note) in found.items():
            progress[place.partition] = Progress.from_commit(offset, note)
        return progress


@asynccontextmanager
async def open_log(settings: KafkaSettings) -> AsyncIterator[Log]:
    async with (
        open_producer(settings) as producer,
        open_reader(settings) as reader,
        open_admin(settings) as admin,
    ):
        yield Log(settings, producer, reader, admin)


async def _patiently(ask: Callable[[], Awaitable[Any]]) -> Any:
    """Repeat a question until the broker is back."""
    is_away = False
    while True:
        try:
            answer = await asyncio.wait_for(ask(), _ANSWER_WAIT_S)
        except (KafkaError, TimeoutError) as error:
            if not is_passing(error):
                raise
            if not is_away:
                logger.warning("Kafka does not answer; waiting for it")
            is_away = True
            await asyncio.sleep(_RETRY_S)
        else:
            if is_away:
                logger.info("Kafka answers again")
            return answer
