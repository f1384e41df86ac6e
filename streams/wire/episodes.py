"""The locator's stored state."""

from dataclasses import dataclass

from processors.association.records import Episode
from streams.wire.documents import DocumentFormat, decode_document


@dataclass(frozen=True, slots=True)
class StateChange:
    """What the last records before `next_offset` of the arrivals partition did to the episodes."""

    next_offset: int
    saved: tuple[Episode, ...]
    dropped: tuple[str, ...] = ()
    mark: str = ""  # of the last record, to tell whether the partition is still the same log


_FORMAT = DocumentFormat("episodes", StateChange)


def encode_state_change(change: StateChange) -> bytes:
    return _FORMAT.encode(change)


def decode_state_change(message: bytes) -> StateChange:
    change: StateChange = decode_document(message, _FORMAT)
    return change
