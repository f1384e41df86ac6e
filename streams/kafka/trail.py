"""Notices that a partition is no longer the log that was read: it shrank, or its topic was made anew.

Offsets cannot tell, once the log has grown again. So a reader keeps marks of a few records that it has
read, and looks now and then whether they are still there.
"""

import re
import time
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.client import ConnectionGroup
from aiokafka.consumer.fetcher import READ_COMMITTED
from aiokafka.errors import KafkaError, LeaderNotAvailableError, OffsetOutOfRangeError, for_code
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest

from processors.model.timebase import NS_PER_MS
from streams.kafka.batches import Fetched, Rows

_CHECK_EVERY_S = 3.0
# A log loses its end only when a broker restarts or another takes over, which leaves a longer pause.
_PAUSE_MS = 1_000
_MAX_MARKS = 8
_MARKED_BYTES = 256
_MARK = re.compile(r"(\d{1,19}):(-?\d{1,19}):(\d{1,10})")
_EARLIEST, _LATEST = -2, -1


class Mark(NamedTuple):
    offset: int
    time_ms: int
    checksum: int

    def __str__(self) -> str:
        return f"{self.offset}:{self.time_ms}:{self.checksum}"


def mark_of(record: Any) -> Mark:
    return Mark(record.offset, record.time_ns // NS_PER_MS, zlib.crc32(record.value[:_MARKED_BYTES]))


def _mark_of_row(row: Any) -> Mark:
    return Mark(row.offset, row.timestamp, zlib.crc32((row.value or b"")[:_MARKED_BYTES]))


class Lookup:
    """Single questions to a partition's leader, on a connection where no idle fetch is in their way."""

    def __init__(self, reader: Any, place: TopicPartition) -> None:
        self._client = reader._client
        self.place = place

    async def row(self, offset: int) -> Any:
        """The first from `offset` on, or None."""
        topic, number = self.place
        try:
            answer = await self._ask(FetchRequest(0, 0, 1, READ_COMMITTED, [(topic, [(number, offset, 1)])]))
        except OffsetOutOfRangeError:
            return None
        aborted = next((field for field in answer if isinstance(field, list)), None)
        return next(
            Rows(self.place, Fetched(answer[-1]), aborted, offset, None, None, True, READ_COMMITTED), None
        )

    async def offset(self, time_ms: int) -> int:
        """Of the first record from that time on, or -1."""
        topic, number = self.place
        return int((await self._ask(OffsetRequest(-1, READ_COMMITTED, [(topic, [(number, time_ms)])])))[-1])

    async def _ask(self, request: Any) -> Any:
        try:
            await self._client.add_topic(self.place.topic)
            leader = self._client.cluster.leader_for_partition(self.place)
            if leader is None or leader < 0:
                raise LeaderNotAvailableError
            response = await self._client.send(leader, request, group=ConnectionGroup.COORDINATION)
            _, code, *answer = response.topics[0][1][0]
            if code:
                raise for_code(code)()
        except KafkaError:
            self._client.force_metadata_update()
            raise
        return answer


class Trail:
    """The last record that was found again, the last before each pause since, and the last of all."""

    def __init__(self, marks: str = "") -> None:
        self._marks = sorted({Mark(*map(int, found)) for found in _MARK.findall(marks)})
        self.due_s = 0.0

    def __str__(self) -> str:
        return " ".join(map(str, self._marks))

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self.due_s

    def add(self, record: Any) -> None:
        marks, mark = self._marks, mark_of(record)
        if marks and mark.offset <= marks[-1].offset:
            return
        if len(marks) > 1 and abs(mark.time_ms - marks[-1].time_ms) < _PAUSE_MS:
            marks.pop()
        elif len(marks) >= _MAX_MARKS:
            del marks[1]
        marks.append(mark)

    async def find_break(self, lookup: Lookup, next_offset: int) -> int | None:
        """Where new records begin, if that is before `next_offset`. Raises `KafkaError` if none can say."""
        self.due_s = time.monotonic() + _CHECK_EVERY_S
        if not (next_offset or self._marks):
            return None
        first, end = await lookup.offset(_EARLIEST), await lookup.offset(_LATEST)
        kept = [mark for mark in self._marks if mark.offset >= first]
        if lost := await _lost(lookup, kept):
            restart = await _first_new(lookup, min(lost, key=lambda mark: mark.time_ms), first, end)
            restart = min(restart, lost[0].offset, next_offset)
        elif next_offset > end:
            restart = kept[-1].offset + 1 if kept else first
        else:
            self._marks = kept[-1:]
            if not kept and next_offset > first and (row := await lookup.row(next_offset - 1)):
                self._marks = [_mark_of_row(row)]
            return None
        self._marks, self.due_s = [], 0.0
        return restart


async def _lost(lookup: Lookup, marks: Iterable[Mark]) -> list[Mark]:
    return [mark for mark in marks if not (row := await lookup.row(mark.offset)) or _mark_of_row(row) != mark]


async def _first_new(lookup: Lookup, lost: Mark, first: int, end: int) -> int:
    """Whatever came in place of a lost record reached the broker after it."""
    oldest = await lookup.row(first)
    if oldest is None or not oldest.timestamp_type:  # producers' times prove nothing
        return first
    found = await lookup.offset(max(lost.time_ms, 0))
    return end if found < 0 else found


def break_text(place: TopicPartition, next_offset: int, restart: int) -> str:
    return (
        f"{place.topic} partition {place.partition} shrank or was made anew, after it had been read up to "
        f"offset {next_offset}; reading on from offset {restart}"
    )
