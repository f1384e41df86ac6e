"""A trip with a failed reclose, in field noise, and what every way in must make of it."""

import json
from functools import cache

import pytest

from faultwave import Conditions, Fault, Trip, courses_of, load_grid, simulate_stream
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.drivers.runner import locate_all
from streams.wire.events import encode_event
from tests.kafka.conftest import GRID_PATH

GRID = load_grid(GRID_PATH)
START_NS = 1_780_000_000 * NS_PER_S
FAULT = Fault("L1", 30.0, START_NS + 200 * NS_PER_MS, trip=Trip("failed"))
CONDITIONS = Conditions(seed=1, field_noise=True)
DEAD_TIME_NS = FAULT.time_ns + 250 * NS_PER_MS  # the first recording has ended, and the line is still open


@cache
def stream(chunk_samples=10_000):
    return list(simulate_stream(GRID, [FAULT], CONDITIONS, START_NS, 800 * NS_PER_MS, chunk_samples))


@cache
def expected():
    events = [json.loads(encode_event(event)) for event in locate_all(GRID, stream())]
    check_events(events)
    return events


def check_events(events):
    (course,) = courses_of(GRID, FAULT, CONDITIONS)
    first, second = events
    for event in events:
        assert (event["kind"], event["line"], event["phases"]) == ("fault", "L1", "AG")
        assert event["distance_km"] == pytest.approx(FAULT.km, abs=0.3)
    assert first["fault_current_a"] > 1000
    assert first["cleared_after_ms"] == pytest.approx(course.cleared_after_ms, abs=2)
    assert (first["reclose"], first["follows"], second["follows"]) == ("failed", None, first["id"])


def check_same(events):
    """Ids and revisions follow the order of arrival."""
    check_events(events)
    blank = {"id": None, "revision": None, "follows": None}
    assert [event | blank for event in events] == [event | blank for event in expected()]


def check_alarms(alarms):
    assert [alarm["action"] for alarm in alarms] == ["raise"] + ["update"] * (len(alarms) - 1)
    assert len({alarm["id"] for alarm in alarms}) == 1
    assert (alarms[0]["permanent"], alarms[-1]["permanent"]) == (False, True)
    assert (alarms[-1]["severity"], len(alarms[-1]["events"])) == ("critical", 2)
