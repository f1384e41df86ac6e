"""Feeds a stage each record of its partitions once, in order and with no gap, whatever Faust delivers.

The order for a batch of records, and the loss that each step prevents:

1. Its output is sent and confirmed. Otherwise a failed delivery would be committed.
2. Its state is stored and confirmed. Stored first, a crash could leave state whose events never went out.
3. Only then may its offset be committed. After any error nothing more is.

A stage that faults wait on only sends its output at once. The rest of those steps is put off until the next
`attend`, `progress` or `revoke`, so that no record queues behind a round trip.

A crash between steps repeats the batch, and the processors then repeat their output exactly.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from streams.kafka import metrics
from streams.kafka.forwarding import Forwarder
from streams.kafka.lease import Evicted
from streams.kafka.log import Log, Progress, Record
from streams.kafka.skipped import Filler, Skipped, Unreadable
from streams.kafka.trail import Trail, break_text

logger = logging.getLogger(__name__)

# Faust can drop fetched records in a rebalance. If no later one shows the gap, this finds it.
_STALL_CHECK_S = 5.0
_STALL_READ_RECORDS = 256
# A batch ends after this long, so that commits, timeouts and the process's other stages get their turn.
_BATCH_S = 0.1
# One fault's records come within this time of each other. Chores wait for such a pause, or a batch's length.
_LULL_S = 0.025


class Partition(Protocol):
    """A stage's work on one partition of its input."""

    async def recover(self, committed: Progress) -> int:
        """Load what is stored, and return the offset to read from."""

    async def handle(self, record: Record) -> None:
        """Take steps 1 and 2, or leave them to `settle`."""

    async def settle(self) -> None:
        """Finish steps 1 and 2 for the records handled. It comes before any `attend` or `progress`."""

    async def attend(self, next_offset: int) -> None:
        """Called often. What the clock decides is written into the log, and takes effect when read back."""

    def progress(self, next_offset: int) -> Progress: ...


@dataclass(frozen=True, slots=True)
class Stage:
    name: str
    topic: str
    new_partition: Callable[[Log, int], Partition]
    warm_up: Callable[[], None] = lambda: None  # pays what first calls cost, before the group is joined
    # Whether a record that came on another partition than its key's is to be sent on.
    may_move: Callable[[Record], bool] = lambda _: False
    # Does the partitions' most urgent job. It gives 0 if there was none, and over 1 if more wait. A stage
    # with no `hurry` settles after every batch.
    hurry: Callable[[Sequence[Any]], Awaitable[int]] | None = None


@dataclass(slots=True)
class _Owned:
    work: Partition
    next_offset: int
    done_offset: int  # when we took over: records before it are only being read again
    trail: Trail
    forwarder: Forwarder
    stall_mark: int = -1  # `next_offset` at the last check, if records were waiting then
    is_settled: bool = True

    async def settle(self) -> None:
        await self.forwarder.flush()
        await self.work.settle()
        self.is_settled = True

    def progress(self) -> Progress:
        return self.work.progress(self.next_offset)._replace(marks=str(self.trail))


class StageRunner:
    def __init__(self, stage: Stage, log: Log) -> None:
        self._stage = stage
        self._log = log
        self.lease = log.lease
        self._lock = asyncio.Lock()
        self._assigned: set[int] = set()
        self._owned: dict[int, _Owned] = {}
        self._stall_check_due = self._lull_s = 0.0
        self.seeks: dict[TopicPartition, int] = {}  # where the consumer is to fetch from next
        self.failure: BaseException | None = None
        self.is_hurried = False  # `take` has urgent work left, with or without new records

    def assign(self, partitions: Iterable[int]) -> None:
        self._assigned = set(partitions)
        if self.lease:
            self.lease.revoked = False

    async def revoke(self) -> dict[int, Progress]:
        """Finish the batch in hand and forget everything: another worker may move these partitions on."""
        self._assigned = set()
        if self.lease:
            self.lease.revoked = True
        progress = await self.progress()
        self._owned.clear()
        return progress

    async def take(self, *records: Record) -> None:
        waiting = deque(records)
        while (waiting or self.is_hurried) and not self.failure:
            await self._guarded(lambda: self._take_batch(waiting))
            if not waiting:
                break
            await asyncio.sleep(0)

    async def lull(self) -> None:
        """Returns when chores will keep no fault waiting, or have waited long enough themselves."""
        latest_s = time.monotonic() + _BATCH_S
        while (left_s := min(self._lull_s, latest_s) - time.monotonic()) > 0:
            await asyncio.sleep(left_s)

    async def attend(self) -> None:
        await self._guarded(self._attend)

    async def progress(self) -> dict[int, Progress]:
        await self._guarded(self._settle)
        if self.failure:
            return {}
        return {number: owned.progress() for number, owned in self._owned.items()}

    async def _guarded(self, action: Callable[[], Awaitable[None]]) -> None:
        async with self._lock:
            if self.failure:
                return
            try:
                await action()
            except Evicted:
                logger.warning(
                    "%s: out of touch with its group for too long; joining again", self._stage.name
                )
                self._owned.clear()
            except Exception as error:
                self.failure = error  # Faust would swallow it and go on with the next record
            except asyncio.CancelledError:
                self._owned.clear()  # half a step must never be committed or built upon
                raise

    async def _take_batch(self, waiting: deque[Record]) -> None:
        until_s = time.monotonic() + _BATCH_S
        self.is_hurried = False
        while waiting and time.monotonic() < until_s:
            record = waiting.popleft()
            if record.partition not in self._assigned:
                continue
            owned = self._owned.get(record.partition) or await self._recover(record.partition)
            first = record.value.first_offset if isinstance(record.value, Skipped) else record.offset
            if first > owned.next_offset:
                await self._read_missed(record.partition, owned, first)
            if first <= owned.next_offset <= record.offset:
                await self._handle(owned, record)
        if self._stage.hurry:
            works = [owned.work for owned in self._owned.values()]
            if jobs := await self._stage.hurry(works):
                self.is_hurried, self._lull_s = jobs > 1, time.monotonic() + _LULL_S
        else:
            await self._settle()

    async def _settle(self) -> None:
        for owned in [owned for owned in self._owned.values() if not owned.is_settled]:
            await owned.settle()

    async def _handle(self, owned: _Owned, record: Record) -> None:
        is_new, owned.is_settled = record.offset >= owned.done_offset, False
        if isinstance(record.value, Filler):
            pass
        elif isinstance(record.value, Unreadable):
            if is_new:
                letter = metrics.dropped(self._stage.name, record, "undecodable", record.value.reason)
                await self._log.deliver([letter])
        elif (home := owned.forwarder.destination(record)) is not None:
            if is_new:
                owned.forwarder.add(record, home)
        else:
            await owned.forwarder.flush()  # the work may store an offset past those records
            await owned.work.handle(record)
        owned.trail.add(record)
        owned.next_offset = record.offset + 1

    async def _attend(self) -> None:
        await self._settle()
        await self._check_a_trail()
        for number in sorted(self._assigned):
            owned = self._owned.get(number) or await self._recover(number)
            await owned.work.attend(owned.next_offset)
        if self._owned and time.monotonic() >= self._stall_check_due:
            pause_s = _STALL_CHECK_S
            for number, end in (await self._log.end_offsets(self._stage.topic, self._owned)).items():
                owned = self._owned[number]
                if owned.next_offset == owned.stall_mark:
                    await self._read_missed(number, owned, min(end, owned.next_offset + _STALL_READ_RECORDS))
                    pause_s = 0.0 if owned.next_offset < end else pause_s
                owned.stall_mark = owned.next_offset if owned.next_offset < end else -1
            self._stall_check_due = time.monotonic() + pause_s

    async def _check_a_trail(self) -> None:
        """One at a time, so that records never wait long for the lock."""
        for number, owned in sorted(self._owned.items(), key=lambda item: item[1].trail.due_s)[:1]:
            if not owned.trail.is_due:
                return
            lookup = self._log.lookup(self._stage.topic, number)
            try:
                restart = await owned.trail.find_break(lookup, owned.next_offset)
            except KafkaError:
                return  # the marks keep until the broker is back
            if restart is not None:
                await self._rewind(number, owned.progress(), restart)

    async def _recover(self, number: int) -> _Owned:
        stage, log = self._stage, self._log
        committed = (await log.progress(stage.name, stage.topic, [number]))[number]
        work = stage.new_partition(log, number)
        start = await work.recover(committed)
        # Deleting a topic deletes its commits too, so a stage's state carries a mark of its own.
        trail = Trail(f"{committed.marks} {work.progress(start).marks}")
        reached = max(start, committed.done_offset)
        if (restart := await log.find_break(stage.topic, number, trail, reached)) is not None:
            return await self._rewind(number, Progress(start, reached), restart)
        return await self._own(number, work, start, committed.done_offset, trail)

    async def _rewind(self, number: int, old: Progress, restart: int) -> _Owned:
        stage, place = self._stage, self._log.lookup(self._stage.topic, number).place
        logger.warning("%s: %s", stage.name, break_text(place, old.done_offset, restart))
        metrics.LOG_BREAKS.labels(stage.name, stage.topic).inc()
        kept = Progress(min(old.resume_offset, restart), min(old.done_offset, restart), rewound_to=restart)
        work = stage.new_partition(self._log, number)
        owned = await self._own(number, work, await work.recover(kept), kept.done_offset, Trail())
        self.seeks[place] = owned.next_offset
        return owned

    async def _own(self, number: int, work: Partition, start: int, done_offset: int, trail: Trail) -> _Owned:
        stage, log = self._stage, self._log
        partitions = await log.partition_count(stage.topic)
        forwarder = Forwarder(log, stage.name, stage.topic, partitions, stage.may_move)
        owned = self._owned[number] = _Owned(work, start, done_offset, trail, forwarder)
        await self._skip_expired(number, owned)
        return owned

    async def _skip_expired(self, number: int, owned: _Owned) -> None:
        first = await self._log.first_offset(self._stage.topic, number)
        if first > owned.next_offset:
            logger.warning(
                "%s: offsets %d to %d of partition %d passed their retention before they were read",
                *(self._stage.name, owned.next_offset, first - 1, number),
            )
            owned.next_offset = first

    async def _read_missed(self, number: int, owned: _Owned, stop: int) -> None:
        await self._skip_expired(number, owned)
        async for record in self._log.read_with_fillers(self._stage.topic, number, owned.next_offset, stop):
            await self._handle(owned, record)
        await owned.settle()
        if owned.next_offset < stop <= await self._log.end_offset(self._stage.topic, number):
            owned.next_offset = stop  # what lies before it has gone, or is part of a skipped batch
