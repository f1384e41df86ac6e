"""Alarms as JSON, the same on the topic and at a webhook, and the alarm stage's stored state."""

from dataclasses import dataclass
from typing import Any

import orjson

from processors.alarms import Alarm, Tracked
from streams.wire.documents import SCHEMA, DocumentFormat, decode_document
from streams.wire.events import with_iso_times, with_time_in_ns


@dataclass(frozen=True, slots=True)
class AlarmChange:
    """What the record before `next_offset` of the locations partition did to the tracked events."""

    next_offset: int
    saved: tuple[Tracked, ...]
    dropped: tuple[str, ...] = ()
    mark: str = ""  # of that record, to tell whether the partition is still the same log


_ALARM = DocumentFormat("alarm", Alarm)
_CHANGE = DocumentFormat("alarm_state", AlarmChange)


def alarm_to_dict(alarm: Alarm) -> dict[str, Any]:
    return {"schema": SCHEMA, "type": _ALARM.name, **with_iso_times(alarm)}


def encode_alarm(alarm: Alarm) -> bytes:
    return orjson.dumps(alarm_to_dict(alarm), option=orjson.OPT_SERIALIZE_NUMPY)


def decode_alarm(message: bytes) -> Alarm:
    alarm: Alarm = decode_document(with_time_in_ns(message), _ALARM)
    return alarm


def encode_alarm_change(change: AlarmChange) -> bytes:
    return _CHANGE.encode(change)


def decode_alarm_change(message: bytes) -> AlarmChange:
    change: AlarmChange = decode_document(message, _CHANGE)
    return change
