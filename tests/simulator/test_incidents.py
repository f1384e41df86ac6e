"""Trips, recloses, flashovers and coupled circuits, against circuit theory."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from streams.simulator import Fault, SimulationError, Trip, courses_of, random_faults, simulate_stream
from tests.simulator.grids import (
    EXACT,
    KM_PER_MS,
    PEAK_VOLTS,
    T0,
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

MS = 10**6
SLOW = replace(EXACT, rate_hz=200_000)
# The second circuit is drawn the other way round.
PAIR = grid_of(
    {"M": 3, "N": 2},
    {"MN": [overhead(40.0), overhead(60.0)], "NM": [overhead(60.0), overhead(40.0)]},
    [sensor("M", "MN", 0.0), sensor("N", "MN", 100.0), sensor("n", "NM", 0.0), sensor("m", "NM", 100.0)],
)
COUPLED = (("MN", "NM"),)
CHARGING_A = 2 * math.pi * 50 * PEAK_VOLTS * 100 / (KM_PER_MS * 1000 * 280)


def between(chunk, role, from_ms, to_ms):
    return values(chunk, role)[column(chunk, from_ms * MS) : column(chunk, to_ms * MS)]


def peak(chunk, role, from_ms, to_ms):
    return np.abs(between(chunk, role, from_ms, to_ms)).max()


def differential(seen, ends, role):
    """Both ends' currents into the line, as means over each millisecond of the record."""
    edges = np.arange(-45, (seen[ends[0]].end_ns - T0) // MS - 1) * MS
    charge = 0
    for chunk in (seen[end] for end in ends):
        times = chunk.start_ns - T0 + (np.arange(chunk.count) + 0.5) * 1e9 / float(chunk.rate_hz)
        charge += np.interp(edges, times, values(chunk, role).cumsum()) / float(chunk.rate_hz)
    return np.diff(charge) * 1000


@cache
def incident(phases, reclose, poles=3, coupled=(), twin=""):
    fault = Fault("MN", 30.0, T0, phases, 5.0, 60.0, trip=Trip(reclose, poles, 100), twin_phases=twin)
    conditions = replace(SLOW, coupled=coupled)
    return records(PAIR, fault, conditions=conditions), courses_of(PAIR, fault, conditions)[0]


@pytest.mark.parametrize("phases", ["AG", "BC", "CAG", "ABC"])
def test_a_tripped_line_is_dead_from_the_time_that_the_truth_gives(phases):
    seen, course = incident(phases, "none")
    cleared_ms = course.cleared_after_ms
    assert seen["M"].start_ns < T0 - 40 * MS
    for chunk in (seen["M"], seen["N"]):
        assert peak(chunk, f"i{phases[0].lower()}", 20, 40) > 3000
        for phase in "abc":
            assert peak(chunk, f"i{phase}", cleared_ms + 0.8, cleared_ms + 45) < 1
            assert peak(chunk, f"v{phase}", cleared_ms + 21, cleared_ms + 45) < 100
    last = max(peak(seen[end], f"i{phase}", cleared_ms - 1, cleared_ms) for end in "MN" for phase in "abc")
    assert last > 3


def test_poles_open_one_by_one_at_current_zeros():
    seen, _ = incident("ABC", "none")
    opened_us = []
    for chunk in (seen["M"], seen["N"]):
        for role in ("ia", "ib", "ic"):
            amperes = values(chunk, role)
            last = np.flatnonzero(np.abs(amperes) > 1)[-1]
            assert np.abs(amperes[last - 4 :]).max() < 0.02 * np.abs(amperes).max()
            opened_us.append((chunk.start_ns - T0) / 1000 + 5 * last)
    for end in (opened_us[:3], opened_us[3:]):
        assert np.diff(sorted(end)).min() > 500


def test_faults_are_cleared_in_two_to_three_and_a_half_cycles():
    grid = one_line()
    faults = [replace(fault, trip=Trip()) for fault in random_faults(grid, 60, 1)]
    cleared_ms = [courses_of(grid, fault, SLOW)[0].cleared_after_ms for fault in faults]
    assert 40 < min(cleared_ms) < max(cleared_ms) < 70


def test_one_pole_opens_alone_and_the_load_returns_when_the_reclose_holds():
    seen, course = incident("BG", "held", 1)
    reclosed_ms = (course.reclosed_ns - T0) / MS
    assert course.second is None
    assert reclosed_ms - course.cleared_after_ms == pytest.approx(105, abs=5)
    for chunk in (seen["M"], seen["N"]):
        dead = course.cleared_after_ms + 0.8, reclosed_ms - 0.05
        assert peak(chunk, "ib", *dead) < 0.5
        assert peak(chunk, "ia", dead[0] + 20, dead[1]) > 50
        assert peak(chunk, "vb", dead[0] + 20, dead[1]) < 0.35 * PEAK_VOLTS
        cycles_ms = 20 * ((chunk.end_ns - T0) // (20 * MS) - 1)
        before, after = between(chunk, "ib", -20, 0), between(chunk, "ib", cycles_ms, cycles_ms + 20)
        assert np.std(after - before) < 0.05 * np.abs(before).max()  # but for an offset


def test_closing_onto_the_fault_sends_a_wave_that_the_fault_reflects():
    fault = Fault("MN", 30.0, T0, "ABC", 0.0, trip=Trip("failed", dead_ms=50))
    grid = one_line(m=1, n=1)
    seen, (course,) = records(grid, fault), courses_of(grid, fault, EXACT)
    closed_ns, again_ms = course.second.fault.time_ns - T0, course.second.cleared_after_ms
    closed_ms = closed_ns / MS
    idle, feeding = sorted("MN", key=lambda end: peak(seen[end], "ia", closed_ms, closed_ms + 30))
    assert peak(seen[idle], "ia", closed_ms - 1, closed_ms + 80) < 0.5
    assert peak(seen[feeding], "ia", closed_ms, closed_ms + 30) > 3000
    assert peak(seen[feeding], "ia", closed_ms + again_ms + 0.8, closed_ms + again_ms + 45) < 0.5
    sent = step(seen[feeding], "ia", closed_ns)
    assert step(seen[feeding], "va", closed_ns) == pytest.approx(280 * sent, rel=0.03)
    # A short circuit returns the current whole, and one unlisted line takes the echo without reflecting it.
    echo = step(seen[feeding], "ia", closed_ns + travel_ns(2 * (30 if feeding == "M" else 70)), reach=8)
    assert echo == pytest.approx(sent, rel=0.15)


@pytest.mark.parametrize(
    "kind", [("AG", "failed", 3, COUPLED), ("BG", "held", 1), ("BC", "none"), ("ABC", "none")]
)
def test_the_sound_circuit_carries_through_current_and_takes_only_its_charge(kind):
    seen, _ = incident(*kind)
    role = f"i{kind[0][0].lower()}"
    assert np.abs(values(seen["m"], role)).max() > 3 * CHARGING_A
    assert np.abs(differential(seen, "MN", role)).max() > 5000
    for role in ("ia", "ib", "ic"):
        # A collapse of its voltage may take all its charge within one of the milliseconds.
        amperes = np.abs(differential(seen, "mn", role))
        assert amperes.max() < CHARGING_A / (2 * math.pi * 50 * 1e-3)
        assert np.percentile(amperes, 98) < 1.2 * CHARGING_A


def test_both_circuits_may_fault_and_trip():
    seen, _ = incident("AG", "none", 3, COUPLED, "BG")
    assert np.abs(differential(seen, "mn", "ib")).max() > 5000
    assert np.abs(differential(seen, "mn", "ia")).max() < 2 * CHARGING_A
    assert max(np.abs(values(chunk, "ib")[-1000:]).max() for chunk in seen.values()) < 0.5


@pytest.mark.parametrize("km", [30.0, 40.0])
def test_a_coupled_circuit_sees_the_front_at_the_same_instant(km):
    conditions = replace(EXACT, coupled=COUPLED)
    seen = records(PAIR, Fault("MN", km, T0, "ABC", 0.0), conditions=conditions)
    # Each bus has the two circuits and its unlisted lines. The current sets out on the faulted one alone.
    own, mutual, unlisted = 280.0, 0.08 * 280.0, 280.0 / 3
    surge = np.array([[own, mutual], [mutual, own]])
    arriving = np.array([-PEAK_VOLTS / own, 0])
    volts = 2 * arriving.sum() / (np.linalg.inv(surge).sum() + 1 / unlisted)
    expected = np.linalg.solve(surge, [volts, volts]) - 2 * arriving
    assert [step(seen[end], "ia", travel_ns(km)) for end in "Mm"] == pytest.approx(expected, rel=0.05)


def test_coupling_alone_brings_voltage_to_a_dead_circuit():
    induced = {}
    for coupled in (COUPLED, ()):
        seen, course = incident("AG", "failed", 3, coupled)
        induced[coupled] = peak(seen["M"], "vb", course.cleared_after_ms + 30, course.cleared_after_ms + 90)
    assert induced[()] < 100 < 0.02 * PEAK_VOLTS < induced[COUPLED]


def test_until_the_trip_a_fault_is_the_same_as_one_with_none():
    plain = Fault("MN", 30.0, T0, "CAG", 5.0, 60.0)
    expected = records(PAIR, plain, conditions=replace(SLOW, whole_records=True))["N"]
    chunk = incident("CAG", "none")[0]["N"]
    assert between(chunk, "ic", -40, 24) == pytest.approx(between(expected, "ic", -40, 24), abs=2)


@pytest.mark.parametrize("angle_deg", [0.0, 90.0])
def test_a_flashover_chops_the_stroke_and_fault_current_follows(angle_deg):
    grid = one_line(m=1, n=1)
    conditions = replace(EXACT, rate_hz=5_000_000)
    fault = Fault("MN", 20.0, T0, "AG", 1.0, angle_deg, cause="flashover")
    chunk, stroke = records(grid, fault, conditions=conditions)["M"], courses_of(grid, fault, EXACT)[0].stroke
    assert 9 <= stroke.ka <= 25
    assert abs(stroke.km - 20) <= 0.5
    at = column(chunk, travel_ns(20))
    aerial = values(chunk, "ia-ib")[at - 100 : at + 100] - values(chunk, "ia-ib")[at - 100]
    # Half of the stroke comes this way, and "ia-ib" is half of that.
    assert aerial.max() == pytest.approx(1000 * stroke.ka / 4, rel=0.1)
    high = np.flatnonzero(aerial > aerial.max() / 2)
    assert 1 < len(high) / 5 < 10
    assert high[-1] == pytest.approx(100, abs=4)

    late = replace(SLOW, whole_records=True)
    after, plain = (
        between(records(grid, each, conditions=late)["M"], "ia", 20, 40)
        for each in (fault, replace(fault, cause="fault"))
    )
    assert after == pytest.approx(plain, abs=0.02 * np.abs(plain).max())


def test_a_back_flashover_puts_the_towers_voltage_on_the_phase():
    grid = one_line(m=1, n=1)
    fault = Fault("MN", 0.1, T0, "AG", 0.0, 0.0, cause="back-flashover")
    chunk, stroke = records(grid, fault)["M"], courses_of(grid, fault, EXACT)[0].stroke
    tower_volts = -15 * 1000 * stroke.ka / 0.945 * math.exp(-(stroke.early_s + 20e-6) / 60e-6)
    assert values(chunk, "va")[column(chunk, 20_000)] == pytest.approx(tower_volts, rel=0.05)


def test_a_stream_trips_for_each_fault_whatever_its_chunks():
    grid, conditions = one_line(), replace(EXACT, rate_hz=100_000)
    faults = [Fault("MN", km, T0 + ms * MS, trip=Trip()) for km, ms in ((30.0, 0), (70.0, 1503))]

    def stream(size):
        chunks = simulate_stream(grid, faults, conditions, T0 - 50 * MS, 1700 * MS, size)
        own = [chunk for chunk in chunks if chunk.sensor == "M"]
        return replace(own[0], samples=np.hstack([chunk.samples for chunk in own]))

    whole = stream(200_000)
    assert values(stream(997), "ia") == pytest.approx(values(whole, "ia"), abs=1)
    for from_ms in (0, 1503):
        assert peak(whole, "va", from_ms - 40, from_ms - 1) == pytest.approx(PEAK_VOLTS, rel=0.05)
        assert peak(whole, "ia", from_ms, from_ms + 40) > 3000
        assert peak(whole, "ia", from_ms + 70, from_ms + 140) < 1


@pytest.mark.parametrize(
    ("faults", "coupled", "words"),
    [
        ([Fault("MN", 1, T0, "BC", trip=Trip(poles=1))], (), "one pole clears only"),
        ([Fault("MN", 1, T0, cause="outside", trip=Trip())], (), "no fault on the line"),
        ([Fault("MN", 1, T0, "AB", cause="back-flashover")], (), "must include earth"),
        ([Fault("MN", 1, T0, twin_phases="AG")], (), "coupled to no other"),
        ([Fault("MN", 1, T0, trip=Trip()), Fault("NM", 1, T0 + 500 * MS)], (), "cannot overlap"),
        ([], (("MN", "MN"),), "named twice"),
        ([], (("MN", "XY"),), "no line 'XY'"),
    ],
)
def test_what_cannot_happen_is_refused(faults, coupled, words):
    with pytest.raises(SimulationError, match=words):
        records(PAIR, *faults, conditions=replace(SLOW, coupled=coupled))
