"""Health messages as JSON, and what is stored of each sensor's health."""

from typing import Any

import orjson

from processors.monitoring.health import Health, SensorState
from streams.wire.documents import SCHEMA, DocumentFormat, decode_document
from streams.wire.events import with_iso_times, with_time_in_ns

_HEALTH = DocumentFormat("health", Health)
_STATE = DocumentFormat("health_state", SensorState)


def health_to_dict(health: Health) -> dict[str, Any]:
    return {"schema": SCHEMA, "type": _HEALTH.name, **with_iso_times(health)}


def encode_health(health: Health) -> bytes:
    return orjson.dumps(health_to_dict(health))


def decode_health(message: bytes) -> Health:
    health: Health = decode_document(with_time_in_ns(message), _HEALTH)
    return health


def encode_sensor_state(state: SensorState) -> bytes:
    return _STATE.encode(state)


def decode_sensor_state(message: bytes) -> SensorState:
    state: SensorState = decode_document(message, _STATE)
    return state
