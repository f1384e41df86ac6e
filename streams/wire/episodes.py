"""The locator's stored state."""

import re
from dataclasses import dataclass

from processors.association.records import Episode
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


def peek_next_offset(message: bytes) -> int | None:
    """Without decoding the rest. None unless the message opens as this release writes it."""
    opening = _OPENING.match(message)
    return int(opening[1]) if opening else None


def decode_state_change(message: bytes) -> StateChange:
    change: StateChange = decode_document(message, _FORMAT)
    return change
