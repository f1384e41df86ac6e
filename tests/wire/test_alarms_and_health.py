import json
from pathlib import Path

import pytest

from processors.model.events import ArrivalFit, Estimate, Event
from streams.wire import alarms, health
from streams.wire.events import decode_event, encode_event
from streams.wire.limits import BadMessage

SAMPLES = Path(__file__).parent / "samples"
PLACE = Estimate("double_ended", "L1", 40.0, 0.15, ("W", "E"), details={"speed_km_per_ms": 296.0})
TIME_NS = 1_772_323_241_119_500_222
EVENT = Event(
    "a",
    1,
    "fault",
    TIME_NS,
    "L1",
    40.0,
    0.15,
    estimates=(PLACE,),
    arrivals=(ArrivalFit("W", TIME_NS + 1, 3, True, "c"),),
)


def only_fields_of(sample, written):
    """Optional fields may be added at any depth."""
    if isinstance(sample, dict):
        return {key: only_fields_of(value, written[key]) for key, value in sample.items()}
    if isinstance(sample, list):
        return [only_fields_of(*pair) for pair in zip(sample, written, strict=True)]
    return written


@pytest.mark.parametrize(
    ("name", "decode", "encode"),
    [
        ("event", decode_event, encode_event),
        ("alarm", alarms.decode_alarm, alarms.encode_alarm),
        ("alarm-state", alarms.decode_alarm_change, alarms.encode_alarm_change),
        ("health", health.decode_health, health.encode_health),
        ("health-state", health.decode_sensor_state, health.encode_sensor_state),
    ],
)
def test_version_1_is_still_read(name, decode, encode):
    sample = (SAMPLES / f"{name}-v1.json").read_bytes()
    written = json.loads(encode(decode(sample)))
    assert only_fields_of(json.loads(sample), written) == json.loads(sample)


def test_an_event_survives_to_the_nanosecond():
    assert decode_event(encode_event(EVENT)) == EVENT


@pytest.mark.parametrize(
    "change",
    [
        {"schema": 2},
        {"time": "noon"},
        {"time": 5},
        {"kind": "fire"},
        {"arrivals": [1]},
        {"id": ""},
        {"revision": 2**63},
        {"distance_km": 1e300},
        {"distance_km": float("nan")},
    ],
)
def test_a_bad_event_is_refused(change):
    with pytest.raises(BadMessage):
        decode_event(json.dumps(json.loads(encode_event(EVENT)) | change).encode())
