"""One partition's episodes in a compacted topic, a key an episode. A step is stored whole or not at all.

The steps of a batch are stored as one. A step that saves one episode is one message. A step that touches
several keys first writes all of its changes as one message, the journal, and then the keys. Recovery
finishes the journal's work if that step was the last.

A former owner that was frozen may yet land the one write that it had in hand. Loading passes over such a
write, and the owner writes those keys again, before compaction could keep the stale ones alone.

Offsets go back only where the arrivals' log broke. A message under the rewind key says so, and every key
before it is then written again.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

from processors.association.records import Episode, Step, stored_bytes
from streams.kafka import state_loss
from streams.kafka.log import Log, Output, Record
from streams.kafka.settings import EPISODES, LOCATE, MAX_MESSAGE_BYTES, BrokerError
from streams.wire.episodes import StateChange, StateEncoder, decode_state_change, peek_next_offset
from streams.wire.limits import BadMessage

_JOURNAL_KEY = "journal"
_REWIND_KEY = "rewind"
_EPISODE_KEY = "episode/"
# Sizes are never underrated, so a journal of this size fits a message. With less room, a storm's large
# episodes would be stored again for each of their arrivals.
MAX_UNSAVED_BYTES = MAX_MESSAGE_BYTES - 2**20
_KEY_BYTES = 2048  # at its longest, escaped


class Unsaved:
    """The sum of some steps: each episode as the last of them left it."""

    def __init__(self, cap_share: float = 1.0) -> None:
        self._max_bytes = cap_share * MAX_UNSAVED_BYTES
        self._saved: dict[str, Episode] = {}
        self._bytes: dict[str, int] = {}  # by key, saved or dropped
        self._total_bytes = 0
        self._next_offset: int | None = None

    def add(self, step: Step, next_offset: int) -> bool:
        """False, with nothing added, where the sum would grow too large. A first step always fits."""
        sizes = dict.fromkeys(step.dropped, _KEY_BYTES)
        for saved in step.saved:
            size = step.sizes.get(saved.key) or stored_bytes(saved.arrivals, saved.published)
            sizes[saved.key] = _KEY_BYTES + size
        total_bytes = self._total_bytes + sum(size - self._bytes.get(key, 0) for key, size in sizes.items())
        if self._bytes and total_bytes > self._max_bytes:
            return False
        for key in sizes:
            self._saved.pop(key, None)
        self._saved.update((episode.key, episode) for episode in step.saved)
        self._bytes |= sizes
        self._total_bytes, self._next_offset = total_bytes, next_offset
        return True

    def change(self, mark: str = "") -> StateChange | None:
        if self._next_offset is None:
            return None
        dropped = tuple(key for key in self._bytes if key not in self._saved)
        return StateChange(self._next_offset, tuple(self._saved.values()), dropped, mark)


class EpisodeStore:
    def __init__(self, log: Log, partition: int) -> None:
        self._log = log
        self._partition = partition
        self._episodes: dict[str, Episode] = {}
        self._encoder = StateEncoder()
        self._next_offset = 0
        self.mark = ""
        self._checked_to = 0  # an offset of the episodes topic
        self._own_writes = 0  # since there
        self._guard_due_s = 0.0

    @property
    def next_offset(self) -> int:
        return self._next_offset

    async def rewind(self, next_offset: int) -> None:
        """After `load`. The episodes stay, and count as the work of the records before `next_offset`."""
        await self._write([self._output(_REWIND_KEY, StateChange(min(next_offset, self._next_offset), ()))])
        await self.load()

    async def save(self, change: StateChange) -> None:
        if change.dropped or len(change.saved) > 1:
            await self._write([self._output(_JOURNAL_KEY, change)])
        await self._write(self._keyed(change))
        self._apply(change)
        self._encoder.end_batch()

    async def load(self) -> tuple[list[Episode], int]:
        """The episodes, least recently saved first, and the offset of the first arrival that they lack."""
        self._checked_to, self._own_writes = await self._log.end_offset(EPISODES, self._partition), 0
        stored, stale = await self._read()
        last = next(reversed(stored.values()), StateChange(0, ()))
        self._next_offset, self.mark = last.next_offset, last.mark
        journal = stored.pop(_JOURNAL_KEY, None)
        self._episodes = {episode.key: episode for change in stored.values() for episode in change.saved}
        if journal and journal.next_offset == self._next_offset:
            await self._write(self._keyed(journal))
            self._apply(journal)
        standing = [_EPISODE_KEY + key for key in self._episodes if _EPISODE_KEY + key in stale]
        await self._write(map(self._current, [*sorted(stale.difference(standing)), *standing]))
        return list(self._episodes.values()), self._next_offset

    async def guard(self) -> None:
        """Call often. Writes again any key that another worker has written since we took over."""
        if time.monotonic() < self._guard_due_s:
            return
        self._guard_due_s = time.monotonic() + state_loss.GUARD_EVERY_S
        end = await self._log.end_offset(EPISODES, self._partition)
        keys = set()
        if end < self._checked_to + self._own_writes:
            state_loss.report_loss(LOCATE, EPISODES, state_loss.WRITING_AGAIN)
            await self._write_all(end)
            return
        if end > self._checked_to + self._own_writes:
            async for record in self._log.read(EPISODES, self._partition, self._checked_to, end):
                if state_loss.passed_over(LOCATE, record):
                    continue
                if record.value and _next_offset_of(record) > self._next_offset:
                    return  # a step that we have yet to take
                keys.add(_key_of(record))
        self._checked_to, self._own_writes = end, 0
        await self._write(map(self._current, sorted(keys)))

    async def _write_all(self, end: int) -> None:
        """Also deletes what a shortened log still holds of episodes that have since been dropped."""
        self._checked_to, self._own_writes = end, 0
        kept = [_EPISODE_KEY + key for key in self._episodes]
        gone = sorted((await self._read())[0].keys() - {_JOURNAL_KEY, *kept})
        await self._write([self._output(_REWIND_KEY, StateChange(self._next_offset, (), mark=self.mark))])
        await self._write(map(self._current, [*gone, *kept, _JOURNAL_KEY]))

    def _apply(self, change: StateChange) -> None:
        for key in (*change.dropped, *(episode.key for episode in change.saved)):
            self._episodes.pop(key, None)
        self._episodes.update((episode.key, episode) for episode in change.saved)
        self._next_offset, self.mark = change.next_offset, change.mark

    async def _write(self, outputs: Iterable[Output]) -> None:
        listed = list(outputs)
        await self._log.deliver(listed)
        self._own_writes += len(listed)

    async def _read(self) -> tuple[dict[str, StateChange], set[str]]:
        """Each key's standing value, and the keys whose last message is stale.

        Only those values are decoded: most of the log is superseded, and faults wait while it is read.
        """
        standing: dict[str, Record] = {}
        rewind, rewound_at = StateChange(0, ()), -1
        stale: set[str] = set()
        reached = 0
        async for record in self._log.read(EPISODES, self._partition, 0, self._checked_to):
            if state_loss.passed_over(LOCATE, record):
                continue
            key = _key_of(record)
            next_offset = _next_offset_of(record) if record.value else None
            if next_offset is not None and key == _REWIND_KEY:
                standing.pop(_JOURNAL_KEY, None)
                standing[_JOURNAL_KEY], reached = record, next_offset
                rewind, rewound_at = _decode(record), record.offset
                stale.update(standing)
                continue
            if next_offset is not None and next_offset < reached:
                stale.add(key)
                continue
            stale.discard(key)
            standing.pop(key, None)
            if next_offset is not None:
                standing[key], reached = record, next_offset
        stored = {}
        for key, record in standing.items():
            change = _decode(record)
            stored[key] = replace(rewind, saved=change.saved) if record.offset < rewound_at else change
        return stored, stale

    def _current(self, key: str) -> Output:
        if key == _JOURNAL_KEY:
            return self._output(key, StateChange(self._next_offset, (), mark=self.mark))
        episode = self._episodes.get(key.removeprefix(_EPISODE_KEY))
        return self._output(
            key, StateChange(self._next_offset, (episode,), mark=self.mark) if episode else None
        )

    def _keyed(self, change: StateChange) -> Iterator[Output]:
        for key in change.dropped:
            yield self._output(_EPISODE_KEY + key, None)
        for episode in change.saved:
            yield self._output(_EPISODE_KEY + episode.key, replace(change, saved=(episode,), dropped=()))

    def _output(self, key: str, change: StateChange | None) -> Output:
        return Output(EPISODES, key, self._encoder.encode(change) if change else None, self._partition)


def _key_of(record: Record) -> str:
    return (record.key or b"").decode(errors="replace")


def _next_offset_of(record: Record) -> int:
    peeked = peek_next_offset(record.value)
    return _decode(record).next_offset if peeked is None else peeked


def _decode(record: Record) -> StateChange:
    try:
        return decode_state_change(record.value)
    except BadMessage as error:
        # Going on without it could publish a revision twice, with two contents.
        raise BrokerError(
            f"cannot read the state in {record.topic} partition {record.partition} "
            f"offset {record.offset}: {error}"
        ) from None
