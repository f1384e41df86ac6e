"""One fault, one alarm, on the right line, and none that is false."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from faultwave import (
    AlarmRules,
    Conditions,
    Fault,
    Pipeline,
    Trip,
    courses_of,
    simulate_records,
    simulate_stream,
)
from processors.model.timebase import NS_PER_MS
from streams.drivers.runner import last_revisions
from tests.networks import START_NS, network

LINE = network({"AB": 149}, other_lines=3)
ONE_END = network({"AB": 149}, {"A-AB": ("AB", 0.0)}, other_lines=3)
FAULT = Fault("AB", 52.0, START_NS)
NOISY = Conditions(seed=2, field_noise=True)


def run(grid, chunks):
    """The events that stand, and what was done to alarms on the way."""
    pipeline, rules = Pipeline(grid), AlarmRules(grid)
    revisions = [event for chunk in chunks for event in pipeline.feed(chunk)] + pipeline.finish()
    actions = [alarm.action for event in revisions for alarm in rules.step(event, 0).alarms]
    return last_revisions(revisions), [action for action in actions if action != "update"]


@pytest.mark.parametrize("grid", [LINE, ONE_END], ids=["two ends", "one end"])
@pytest.mark.parametrize(("reclose", "poles"), [("none", 3), ("held", 1), ("failed", 3), ("failed", 1)])
def test_a_trip_and_its_reclose_are_one_alarm(grid, reclose, poles):
    fault = replace(FAULT, trip=Trip(reclose, poles))
    (course,) = courses_of(grid, fault, NOISY)
    (first, *later), alarms = run(grid, simulate_records(grid, [fault], NOISY))
    assert alarms == ["raise"]
    assert (first.kind, first.phases) == ("fault", "AG")
    assert first.distance_km == pytest.approx(52, abs=0.2)
    if grid is LINE:
        assert first.cleared_after_ms == pytest.approx(course.cleared_after_ms, abs=1.5)
        assert first.reclose == (None if reclose == "none" else reclose)
        assert [(event.follows, round(event.distance_km)) for event in later] == [(first.id, 52)] * (
            reclose == "failed"
        )


def test_the_fault_current_is_what_both_ends_feed():
    chunks = simulate_records(LINE, [FAULT], Conditions(whole_records=True))
    (event,), _ = run(LINE, chunks)
    second_cycle = [
        chunk.samples[0, (START_NS + 30 * NS_PER_MS - chunk.start_ns) // 1000 :][:20_000]
        * chunk.channels[0].scale
        for chunk in chunks
    ]
    assert event.fault_current_a == pytest.approx(np.std(sum(second_cycle)), rel=0.05)
    assert (event.cleared_after_ms, event.reclose) == (None, None)  # it went out with no pole opening


@pytest.mark.parametrize("cause", ["flashover", "back-flashover"])
@pytest.mark.parametrize("angle_deg", [0.0, 90.0])
def test_a_flashover_is_found_at_any_point_on_wave(cause, angle_deg):
    fault = replace(FAULT, cause=cause, angle_deg=angle_deg, trip=Trip("none"))
    (event,), alarms = run(LINE, simulate_records(LINE, [fault], NOISY))
    assert (event.kind, event.phases, alarms) == ("fault", "AG", ["raise"])
    assert "lightning" in event.flags or cause == "back-flashover"  # whose front is the fault's own
    assert abs(event.distance_km - 52) < event.uncertainty_km < 0.7


@pytest.mark.parametrize("ms", [2.5, 6, 15])
def test_a_stroke_before_a_fault_neither_takes_its_current_nor_masks_it(ms):
    stroke = Fault("AB", 120.0, START_NS - round(ms * NS_PER_MS), cause="lightning")
    chunks = simulate_stream(LINE, [stroke, FAULT], NOISY, START_NS - 80 * NS_PER_MS, 200 * NS_PER_MS)
    events, alarms = run(LINE, chunks)
    (event,) = [event for event in events if event.kind == "fault"]
    assert (event.distance_km, alarms) == (pytest.approx(52, abs=0.15), ["raise"])


def saturated(chunk, knee_ampere_seconds):
    """Through a CT whose core carries no more current once its flux has reached the knee."""
    samples, scale = chunk.samples.copy(), chunk.channels[0].scale
    for row in samples:
        flux = 0.0
        for start, stop in pairwise(range(0, len(row), 50)):
            step = row[start:stop].mean() * scale * 50e-6
            if abs(flux + step) > knee_ampere_seconds:
                row[start:stop] = row[start:stop] * 0.05
            else:
                flux += step
    return replace(chunk, samples=samples)


def test_a_ct_that_saturates_on_an_outside_fault_raises_nothing():
    outside = Fault("AB", 0.0, START_NS, ohm=1.0, cause="outside")
    near, far = simulate_records(LINE, [outside], Conditions(whole_records=True))
    spoilt = saturated(near, 9.0)
    assert np.abs(spoilt.samples - near.samples.astype(float)).max() * near.channels[0].scale > 3000
    events, alarms = run(LINE, [spoilt, far])
    assert ([event.kind for event in events], alarms) == (["external"], [])


@pytest.mark.parametrize("grid", [LINE, ONE_END], ids=["two ends", "one end"])
@pytest.mark.parametrize("record_samples", [8000, None])
def test_field_noise_is_no_event_at_all(grid, record_samples):
    chunks = simulate_stream(
        grid, [], replace(NOISY, seed=1), START_NS, 800 * NS_PER_MS, record_samples or 50_000
    )
    assert run(grid, (replace(chunk, ends_run=bool(record_samples)) for chunk in chunks)) == ([], [])
