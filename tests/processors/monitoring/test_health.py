from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from processors.model.events import ArrivalFit, Event
from processors.model.records import Channel, Chunk
from processors.model.timebase import NS_PER_S
from processors.monitoring.health import EventHealth, HealthMonitor


def ns(seconds):
    return 1_800_000_000 * NS_PER_S + round(seconds * NS_PER_S)


def chunk(start_s, count=1000, **more):
    return replace(Chunk("W", ns(start_s), Fraction(1000), (Channel("ia"),), np.zeros((1, count))), **more)


def run(heard, seconds, monitor=None):
    """`heard` maps a second to the chunk received in it."""
    monitor = monitor or HealthMonitor()
    told = []
    for second in seconds:
        if second in heard:
            monitor.hear(heard[second], ns(second))
        told += [
            (second, one.condition, one.state, one.count) for one in monitor.poll(ns(second), ns(second))
        ]
    return told


def test_a_stream_that_stops_is_silent_once_and_its_return_is_said():
    heard = {0: chunk(0), 1: chunk(1), 3: chunk(2, 0, ends_run=True), 100: chunk(100)}
    assert run(heard, range(102)) == [
        (11, "silent", "begins", 1),
        (100, "silent", "ends", 1),
        (100, "gap", "seen", 1),
    ]


def test_a_triggered_recorder_is_well_between_records_even_late_ones():
    heard = {0: chunk(0), 1: chunk(1, ends_run=True), 500: chunk(-3000), 501: chunk(-2999, ends_run=True)}
    assert run(heard, range(1000)) == []


def test_a_long_stream_that_ends_tidily_has_still_stopped():
    heard = {second: chunk(second, ends_run=second == 70) for second in range(71)}
    assert run(heard, range(100)) == [(80, "silent", "begins", 1)]


def test_missed_heartbeats_are_silence():
    heard = {0: chunk(0, 0), 60: chunk(60, 0), 70: chunk(70, ends_run=True)}
    assert run(heard, range(400)) == [(250, "silent", "begins", 1)]


def test_a_backlog_or_an_outage_is_not_silence():
    monitor = HealthMonitor()
    monitor.hear(chunk(0), ns(0))
    assert monitor.poll(ns(500)) == []
    monitor.resume(ns(500))
    assert run({}, range(500, 520), monitor) == [(510, "silent", "begins", 1)]


def test_silence_outlasts_a_restart():
    first, second = HealthMonitor(), HealthMonitor()
    run({0: chunk(0)}, range(20), first)
    second.restore(*first.changed_states())
    second.hear(chunk(0), ns(0), is_new=False)
    assert run({90: chunk(90)}, range(30, 91), second)[0] == (90, "silent", "ends", 1)


@pytest.mark.parametrize(("count", "condition"), [(990, "gap"), (1010, "overlap")])
def test_breaks_are_counted_and_told_once_a_minute(count, condition):
    heard = {second: chunk(second, count) for second in range(100)}
    assert run(heard, range(100)) == [(1, condition, "seen", 1), (61, condition, "seen", 60)]


def test_jitter_is_no_break():
    assert run({second: chunk(second + second % 2 * 0.0003) for second in range(9)}, range(9)) == []


def test_a_flapping_clock_is_one_spell():
    heard = {second: chunk(second, clock_locked=second > 20 or second % 2 == 1) for second in range(40)}
    assert run(heard, range(40)) == [(0, "unlocked_clock", "begins", 1), (25, "unlocked_clock", "ends", 1)]


@pytest.mark.parametrize(("offset_s", "told"), [(18, (0, "time_ahead")), (-3600, (10, "time_behind"))])
def test_stamps_far_from_the_brokers_time(offset_s, told):
    heard = {second: chunk(second + offset_s) for second in range(99)}
    assert run(heard, range(99)) == [(*told, "begins", 1)]


@pytest.mark.parametrize(
    ("flag", "sensor", "role", "line"),
    [
        ("wrong_clock:a:b", "a:b", None, None),
        ("left_out:a:b", "a:b", None, None),
        ("unlocked_clock:a:b", "a:b", None, None),
        ("clock_offset:a:b:+1s", "a:b", None, None),
        *((f"{trouble}:a:b:ia", "a:b", "ia", None) for trouble in ("dead", "noisy", "reversed", "clipped")),
        ("reversed_wiring:L:1", None, None, "L:1"),
        ("late_record", "W", None, None),
    ],
)
def test_event_flags_become_messages(flag, sensor, role, line):
    event = Event("e", 1, "fault", 0, flags=("at_tap", flag), arrivals=(ArrivalFit("W", 0, None, True, "c"),))
    health = EventHealth()
    (found,) = health.step(event, 0)
    assert (found.condition, found.sensor, found.role, found.line) == (flag.split(":")[0], sensor, role, line)
    assert health.step(replace(event, revision=2), NS_PER_S) == []
    assert len(health.step(replace(event, id="next"), 60 * NS_PER_S)) == 1
