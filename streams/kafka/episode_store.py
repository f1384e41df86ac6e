"""One partition's episodes in a compacted topic, a key an episode. A step is stored whole or not at all.

A step that saves one episode is one message. A step that touches several keys first writes all of its
changes as one message, the journal, and then the keys. Recovery finishes the journal's work if that
step was the last.
"""

from collections.abc import Iterator

from processors.association.records import Episode
from streams.kafka.log import Log, Output
from streams.kafka.settings import EPISODES, BrokerError
from streams.wire.episodes import StateChange, decode_state_change, encode_state_change
from streams.wire.limits import BadMessage

_JOURNAL_KEY = "journal"
_EPISODE_KEY = "episode/"


class EpisodeStore:
    def __init__(self, log: Log, partition: int) -> None:
        self._log = log
        self._partition = partition

    async def save(self, change: StateChange) -> None:
        if change.dropped or len(change.saved) > 1:
            await self._log.deliver([self._output(_JOURNAL_KEY, change)])
        await self._log.deliver(self._keyed(change))

    async def load(self) -> tuple[list[Episode], int]:
        """The episodes, least recently saved first, and the offset of the first arrival that they lack."""
        stored = await self._read()
        next_offset = max((change.next_offset for change in stored.values()), default=0)
        journal = stored.pop(_JOURNAL_KEY, None)
        episodes = {episode.key: episode for change in stored.values() for episode in change.saved}
        if journal and journal.next_offset == next_offset:
            await self._log.deliver(self._keyed(journal))
            for key in (*journal.dropped, *(episode.key for episode in journal.saved)):
                episodes.pop(key, None)
            episodes.update((episode.key, episode) for episode in journal.saved)
        return list(episodes.values()), next_offset

    async def _read(self) -> dict[str, StateChange]:
        stored: dict[str, StateChange] = {}
        end = await self._log.end_offset(EPISODES, self._partition)
        async for record in self._log.read(EPISODES, self._partition, 0, end):
            key = (record.key or b"").decode(errors="replace")
            stored.pop(key, None)
            try:
                if record.value:
                    stored[key] = decode_state_change(record.value)
            except BadMessage as error:
                # Going on without it could publish a revision twice, with two contents.
                raise BrokerError(
                    f"cannot read the state in {record.topic} partition {record.partition} "
                    f"offset {record.offset}: {error}"
                ) from None
        return stored

    def _keyed(self, change: StateChange) -> Iterator[Output]:
        for key in change.dropped:
            yield self._output(_EPISODE_KEY + key, None)
        for episode in change.saved:
            yield self._output(_EPISODE_KEY + episode.key, StateChange(change.next_offset, (episode,)))

    def _output(self, key: str, change: StateChange | None) -> Output:
        return Output(EPISODES, key, encode_state_change(change) if change else None, self._partition)
