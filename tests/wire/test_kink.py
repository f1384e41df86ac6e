import json
from dataclasses import replace
from pathlib import Path

import pytest

from processors.model.records import LONGEST_PART_NS, Kink
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival
from streams.wire.limits import BadMessage

SAMPLES = Path(__file__).with_name("samples")
WITHOUT = decode_arrival_or_timeout((SAMPLES / "arrival-v1-oscillogram.json").read_bytes())
KINK = Kink(WITHOUT.time_ns + 35_000_001, 1500, (0.5, -0.25, -0.25))


def with_kink(**changes):
    return replace(WITHOUT, oscillogram=replace(WITHOUT.oscillogram, kink=replace(KINK, **changes)))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"time_ns": WITHOUT.time_ns, "error_ns": 0},
        {"time_ns": WITHOUT.time_ns + LONGEST_PART_NS, "error_ns": 10**9},
    ],
)
def test_a_kink_comes_back_to_the_nanosecond(changes):
    assert decode_arrival_or_timeout(encode_arrival(with_kink(**changes))) == with_kink(**changes)


def test_a_stored_kink_is_read():
    assert decode_arrival_or_timeout((SAMPLES / "arrival-v1-kink.json").read_bytes()).oscillogram.kink == KINK


def test_a_kink_may_be_absent_or_null():
    assert WITHOUT.oscillogram.kink is None
    message = encode_arrival(WITHOUT)
    assert json.loads(message)["oscillogram"]["kink"] is None
    assert decode_arrival_or_timeout(message) == WITHOUT


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"time_ns": WITHOUT.time_ns - 1}, "outside its oscillogram"),
        ({"time_ns": WITHOUT.time_ns + LONGEST_PART_NS + 1}, "outside its oscillogram"),
        ({"error_ns": -1}, "error_ns is negative"),
        ({"error_ns": 10**9 + 1}, "over a second"),
        ({"error_ns": 1.5}, "kink.error_ns"),
        ({"slopes_a_per_us": ()}, "each of three phases"),
        ({"slopes_a_per_us": (1.0,) * 4}, "each of three phases"),
        ({"slopes_a_per_us": (0.0, -1e31, 0.0)}, "a kink's slope"),
        ({"slopes_a_per_us": (0.0, float("nan"), 0.0)}, "kink.slopes_a_per_us.1"),
    ],
)
def test_a_bad_kink_is_refused_with_its_cause(changes, cause):
    with pytest.raises(BadMessage, match=cause):
        decode_arrival_or_timeout(encode_arrival(with_kink(**changes)))
