"""Clocks, noise, channels, records and streams."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import islice

import numpy as np
import pytest

from streams.simulator import (
    Conditions,
    Fault,
    SimulationError,
    random_faults,
    simulate_records,
    simulate_stream,
)
from streams.simulator.faults import endless_faults
from tests.simulator.grids import (
    EXACT,
    PEAK_VOLTS,
    T0,
    centre_ns,
    column,
    grid_of,
    one_line,
    overhead,
    records,
    sensor,
    step,
    travel_ns,
    values,
)

MS = 1_000_000
FAULT = Fault("MN", 30.0, T0, "ABC")


def arrival_ns(grid, conditions, late_ns=0):
    seen = records(grid, FAULT, conditions=replace(conditions, after_ns=100_000))["N"]
    return centre_ns(seen, "ia", travel_ns(70) + late_ns)


def joined(chunks, name="M"):
    own = [chunk for chunk in chunks if chunk.sensor == name]
    return replace(own[0], samples=np.hstack([chunk.samples for chunk in own]))


def test_a_record_has_the_usual_shape_noise_and_load():
    seen = records(one_line(), FAULT, conditions=Conditions())["M"]
    assert (seen.rate_hz, seen.samples.dtype, seen.ends_run, seen.clock_locked) == (
        10**6,
        np.int16,
        True,
        True,
    )
    assert column(seen, travel_ns(30)) == pytest.approx(600, abs=3)
    assert seen.count >= 4100
    assert np.diff(seen.samples[0, :590]).std() / math.sqrt(2) == pytest.approx(2, rel=0.15)
    assert 20 < np.abs(values(seen, "ia")[:500]).max() + np.abs(values(seen, "ib")[:500]).max() < 3000


def test_the_seed_fixes_everything():
    one, again, other = (
        records(one_line(), FAULT, conditions=Conditions(seed=seed))["M"] for seed in (1, 1, 2)
    )
    assert one.start_ns == again.start_ns != other.start_ns
    assert np.array_equal(one.samples, again.samples)


def test_a_declared_delay_makes_the_front_late():
    assert arrival_ns(one_line(delay_us=7.3), EXACT, 7300) - arrival_ns(one_line(), EXACT) == pytest.approx(
        7300, abs=5
    )


@pytest.mark.parametrize(
    ("error", "bound_ns"), [("clock_errors", 800), ("velocity_errors", travel_ns(70) / 200)]
)
def test_errors_fill_their_stated_bounds(error, bound_ns):
    grid = one_line(clock_error_us=0.8)
    errors = [arrival_ns(grid, replace(EXACT, seed=seed, **{error: True})) for seed in range(30)]
    errors = np.array(errors) - arrival_ns(grid, EXACT)
    assert np.abs(errors).max() < bound_ns + 10
    assert errors.min() < -bound_ns / 2 < bound_ns / 2 < errors.max()


def test_a_velocity_error_is_the_same_for_every_fault():
    conditions = replace(EXACT, rate_hz=Fraction(10**7), velocity_errors=True, seed=3)
    seen = records(one_line(), replace(FAULT, time_ns=T0 + 777), conditions=conditions)["N"]
    assert centre_ns(seen, "ia", travel_ns(70)) - 777 == pytest.approx(
        arrival_ns(one_line(), conditions), abs=5
    )


def test_a_free_running_clock_is_far_off_and_says_so():
    seen = records(one_line(clock_error_us=math.inf), FAULT, conditions=Conditions())["M"]
    assert not seen.clock_locked
    assert 9 * MS < abs(seen.start_ns - T0) < 61 * MS


def test_channels_follow_the_grid_file_and_couplers_show_fronts_only():
    sensors = [
        sensor("M", "MN", 0.0, channels={"tw1": "1", "vb": "2"}),
        sensor("N", "MN", 100.0),
        sensor("S", "MN", 9.0),
    ]
    seen = records(one_line(sensors=sensors), FAULT, conditions=replace(EXACT, silent=frozenset("N")))
    assert set(seen) == {"M", "S"}
    assert [channel.role for channel in seen["M"].channels] == ["vb", "tw1"]
    front = abs(step(seen["M"], "tw1", travel_ns(30)))
    assert np.abs(values(seen["M"], "tw1")[:590]).max() < front / 1000
    assert abs(values(seen["M"], "tw1")[-500:].mean()) < front / 50


def test_overlapping_faults_share_a_record_and_later_ones_do_not():
    second, later = replace(FAULT, km=80.0, time_ns=T0 + MS), replace(FAULT, time_ns=T0 + 500 * MS)
    chunks = simulate_records(one_line(), [later, second, FAULT], EXACT)
    assert [chunk.sensor for chunk in chunks] == ["M", "N", "M", "N"]
    for fault, after_ns in ((FAULT, travel_ns(30)), (second, MS + travel_ns(80))):
        alone = step(records(one_line(), fault)["M"], "ia", after_ns)
        assert step(chunks[0], "ia", after_ns) == pytest.approx(alone, rel=0.1)


def test_a_stream_shows_what_a_record_shows():
    stream = joined(simulate_stream(one_line(), [FAULT], EXACT, T0 - 20 * MS, 30 * MS))
    record = records(one_line(), FAULT)["M"]
    front_ns = travel_ns(30)
    assert centre_ns(stream, "ia", front_ns) == pytest.approx(centre_ns(record, "ia", front_ns), abs=5)
    for after_ns in (-MS // 4, 3 * MS):
        in_stream, in_record = (values(chunk, "ia")[column(chunk, after_ns)] for chunk in (stream, record))
        assert in_stream == pytest.approx(in_record, abs=10)


def test_a_stream_does_not_depend_on_the_chunk_size():
    conditions = Conditions(rate_hz=Fraction(10**7, 27))
    runs = [
        list(simulate_stream(one_line(), [FAULT], conditions, T0 - MS, 100 * MS, size))
        for size in (333, 16384)
    ]
    assert np.abs(joined(runs[0]).samples.astype(int) - joined(runs[1]).samples).max() <= 1
    own = [chunk for chunk in runs[0] if chunk.sensor == "N"]
    assert [chunk.start_ns for chunk in own[1:]] == [chunk.end_ns for chunk in own[:-1]]
    assert [chunk.ends_run for chunk in own] == [False] * (len(own) - 1) + [True]


def test_a_stream_has_no_front_at_any_seam_and_meets_each_point_on_wave():
    grid = one_line(sensors=[sensor("M", "MN", 30.0)])
    faults = [replace(FAULT, phases="AG"), Fault("MN", 30.0, T0 + 303 * MS, "AG", angle_deg=210.0)]
    stream = joined(simulate_stream(grid, faults, EXACT, T0 - 10 * MS, 320 * MS))
    quiet = slice(column(stream, 3 * MS), column(stream, 302 * MS))
    assert np.abs(np.diff(stream.samples[:, quiet], 2)).max() < 1
    assert np.ptp(values(stream, "ia")[column(stream, 30 * MS) : column(stream, 50 * MS)]) > 10_000
    assert np.ptp(values(stream, "ia")[column(stream, 100 * MS) : quiet.stop]) < 2_000
    assert values(stream, "va")[column(stream, 303 * MS - 5000)] == pytest.approx(-PEAK_VOLTS / 2, rel=0.03)


def test_a_stream_may_be_endless():
    chunks = simulate_stream(one_line(), endless_faults(one_line(), 0, T0, 250 * MS), Conditions(), T0, None)
    assert list(islice(chunks, 80))[-1].end_ns > T0 + 600 * MS


def test_random_faults_fall_on_watched_lines():
    lines = {name: [overhead(20.0)] for name in ("AB", "BC", "CD", "CE", "XY")}
    grid = grid_of(dict.fromkeys("ABCDEXY", 0), lines, [sensor("A", "AB", 0.0), sensor("D", "CD", 20.0)])
    faults = random_faults(grid, 200, seed=1)
    assert {fault.line for fault in faults} == {"AB", "BC", "CD"}
    assert len({fault.phases for fault in faults}) == 10
    assert faults[:5] == random_faults(grid, 5, seed=1) != random_faults(grid, 5, seed=2)


def test_a_feeder_is_sampled_faster():
    assert records(one_line([overhead(0.5)]), replace(FAULT, km=0.2))["M"].rate_hz == 10**7


@pytest.mark.parametrize(
    "change",
    [{"line": "X"}, {"km": 100.1}, {"km": math.nan}, {"phases": "A"}, {"ohm": -1}, {"angle_deg": math.inf}],
)
def test_an_impossible_fault_is_refused(change):
    with pytest.raises(SimulationError):
        simulate_records(one_line(), [replace(FAULT, **change)])


def test_a_record_past_the_limit_is_refused():
    with pytest.raises(SimulationError, match="limit"):
        simulate_records(one_line(), [FAULT], Conditions(after_ns=10_000 * MS))
