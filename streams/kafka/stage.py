"""Feeds a stage each record of its partitions once, in order and with no gap, whatever Faust delivers.

The order for a batch of records, and the loss that each step prevents:

1. Its output is sent and confirmed. Otherwise a failed delivery would be committed.
2. Its state is stored and confirmed. Stored first, a crash could leave state whose events never went out.
3. Only then may its offset be committed. After any error nothing more is.

A crash between steps repeats the batch, and the processors then repeat their output exactly.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from streams.kafka.lease import Evicted
from streams.kafka.log import Log, Progress, Record
from streams.kafka.settings import BrokerError

logger = logging.getLogger(__name__)

# Faust can drop fetched records in a rebalance. If no later one shows the gap, this finds it.
_STALL_CHECK_S = 5.0
_STALL_READ_RECORDS = 256
# A batch ends after this long, so that commits, timeouts and the process's other stages get their turn.
_BATCH_S = 0.1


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
    on_joined: Callable[[], None] = lambda: None  # also where the group leaves it no partition
    warm_up: Callable[[], None] = lambda: None  # pays what first calls cost, before the group is joined


@dataclass(slots=True)
class _Owned:
    work: Partition
    next_offset: int
    stall_mark: int = -1  # `next_offset` at the last check, if records were waiting then


class StageRunner:
    def __init__(self, stage: Stage, log: Log) -> None:
        self._stage = stage
        self._log = log
        self.lease = log.lease
        self._lock = asyncio.Lock()
        self._assigned: set[int] = set()
        self._owned: dict[int, _Owned] = {}
        self._stall_check_due = 0.0
        self.failure: BaseException | None = None

    def assign(self, partitions: Iterable[int]) -> None:
        self._assigned = set(partitions)
        self._stage.on_joined()
        if self.lease:
            self.lease.revoked = False

    async def revoke(self) -> dict[int, Progress]:
        """Finish the batch in hand and forget everything: another worker may move these partitions on."""
        self._assigned = set()
        if self.lease:
            self.lease.revoked = True
        async with self._lock:
            progress = self._progress()
            self._owned.clear()
        return progress

    async def take(self, *records: Record) -> None:
        waiting = deque(records)
        while waiting and not self.failure:
            await self._guarded(lambda: self._take_batch(waiting))
            if waiting:
                await asyncio.sleep(0)

    async def attend(self) -> None:
        await self._guarded(self._attend)

    async def progress(self) -> dict[int, Progress]:
        async with self._lock:
            return self._progress()

    def _progress(self) -> dict[int, Progress]:
        if self.failure:
            return {}
        return {number: owned.work.progress(owned.next_offset) for number, owned in self._owned.items()}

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
        unsettled: dict[int, Partition] = {}
        while waiting and time.monotonic() < until_s:
            record = waiting.popleft()
            if record.partition not in self._assigned:
                continue
            owned = self._owned.get(record.partition) or await self._recover(record.partition)
            if record.offset > owned.next_offset:
                await self._read_missed(record.partition, owned, record.offset)
            if record.offset == owned.next_offset:
                await owned.work.handle(record)
                owned.next_offset += 1
                unsettled[record.partition] = owned.work
        for work in unsettled.values():
            await work.settle()

    async def _attend(self) -> None:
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

    async def _recover(self, number: int) -> _Owned:
        stage, log = self._stage, self._log
        work = stage.new_partition(log, number)
        start = await work.recover((await log.progress(stage.name, stage.topic, [number]))[number])
        if start > await log.end_offset(stage.topic, number):
            raise BrokerError(
                f"the stored state of {stage.name} is ahead of {log.settings.topic(stage.topic)} partition "
                f"{number}. If that topic was deleted, delete the other topics too, or use another --prefix."
            )
        owned = self._owned[number] = _Owned(work, start)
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
        async for record in self._log.read(self._stage.topic, number, owned.next_offset, stop):
            await owned.work.handle(record)
        await owned.work.settle()
        owned.next_offset = max(owned.next_offset, stop)
