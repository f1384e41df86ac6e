"""Operators' acknowledgements of alarms, and their undoing, as JSON."""

from dataclasses import dataclass
from typing import Literal

import orjson

from streams.wire.documents import SCHEMA, DocumentFormat, decode_document
from streams.wire.events import with_iso_times, with_time_in_ns
from streams.wire.limits import BadMessage

MAX_COUNT = 2**31 - 1
MAX_NAME_LENGTH = 100


@dataclass(frozen=True, slots=True)
class Acknowledgement:
    """Of those for one revision of an alarm, the highest `sequence` stands; of equals, an undo."""

    alarm: str
    revision: int
    action: Literal["acknowledge", "undo"]
    sequence: int  # a count and not a time, as consoles' clocks differ
    time_ns: int
    by: str = ""


_ACKNOWLEDGEMENT = DocumentFormat("acknowledgement", Acknowledgement)


def encode_acknowledgement(given: Acknowledgement) -> bytes:
    return orjson.dumps({"schema": SCHEMA, "type": _ACKNOWLEDGEMENT.name, **with_iso_times(given)})


def decode_acknowledgement(message: bytes) -> Acknowledgement:
    given: Acknowledgement = decode_document(with_time_in_ns(message), _ACKNOWLEDGEMENT)
    if not (1 <= given.revision <= MAX_COUNT and 1 <= given.sequence <= MAX_COUNT):
        raise BadMessage(f"an acknowledgement's revision and sequence must be from 1 to {MAX_COUNT}")
    if len(given.by) > MAX_NAME_LENGTH:
        raise BadMessage(f"an acknowledgement's name is longer than {MAX_NAME_LENGTH} characters")
    return given
