"""The locator's stored state."""

import re
from dataclasses import dataclass, replace
from typing import Any

import orjson

from processors.association.records import Episode
from processors.model.records import Arrival
from streams.wire.documents import SCHEMA, DocumentFormat, decode_document


@dataclass(frozen=True, slots=True)
class StateChange:
    """What the last records before `next_offset` of the arrivals partition did to the episodes."""

    next_offset: int
    saved: tuple[Episode, ...]
    dropped: tuple[str, ...] = ()
    mark: str = ""  # of the last record, to tell whether the partition is still the same log


_FORMAT = DocumentFormat("episodes", StateChange)
_OPENING = re.compile(rb'\{"schema":%d,"type":"episodes","next_offset":(\d{1,19}),' % SCHEMA)


def encode_state_change(change: StateChange) -> bytes:
    return _FORMAT.encode(change)


class StateEncoder:
    """As `encode_state_change`, but an episode that grows from batch to batch encodes only what is new."""

    def __init__(self) -> None:
        # By identity. Each entry holds its arrival, so that no other takes its address.
        self._recent: dict[int, tuple[Arrival, orjson.Fragment]] = {}
        self._older: dict[int, tuple[Arrival, orjson.Fragment]] = {}

    def encode(self, change: StateChange) -> bytes:
        saved = (replace(one, arrivals=tuple(map(self._encoded, one.arrivals))) for one in change.saved)
        return encode_state_change(replace(change, saved=tuple(saved)))

    def end_batch(self) -> None:
        """Forgets the arrivals that this batch did not hold."""
        self._recent, self._older = {}, self._recent

    def _encoded(self, arrival: Arrival) -> Any:
        held = self._recent.get(id(arrival)) or self._older.get(id(arrival))
        held = held or (arrival, orjson.Fragment(orjson.dumps(arrival, option=orjson.OPT_SERIALIZE_NUMPY)))
        self._recent[id(arrival)] = held
        return held[1]


def peek_next_offset(message: bytes) -> int | None:
    """Without decoding the rest. None unless the message opens as this release writes it."""
    opening = _OPENING.match(message)
    return int(opening[1]) if opening else None


def decode_state_change(message: bytes) -> StateChange:
    change: StateChange = decode_document(message, _FORMAT)
    return change
