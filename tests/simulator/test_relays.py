"""Ordinary relays' records, and lines with stated impedances."""

from dataclasses import replace

import numpy as np
import pytest

from faultwave.examples import RELAY_END
from streams.files.grid.grid_file import load_grid
from streams.simulator import IDEAL, Conditions, Fault, Trip, simulate_records, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS
from streams.simulator.lines import Mode, SpanWaves
from streams.simulator.world import World

GRID = load_grid(RELAY_END)
LINE = GRID.lines["Weir-Mill"]
FAULT = Fault(LINE.id, 64.6, DEFAULT_START_NS, "AG", ohm=0, angle_deg=90)


def phasors(chunk, from_ms, to_ms):
    """By role. A ramp is fitted too, for the decaying offset."""
    times_s = (chunk.start_ns - FAULT.time_ns) / 1e9 + np.arange(chunk.samples.shape[1]) / float(
        chunk.rate_hz
    )
    within = (times_s >= from_ms / 1000) & (times_s < to_ms / 1000)
    angles = 100 * np.pi * times_s[within]
    basis = np.c_[np.cos(angles), -np.sin(angles), np.vander(angles, 3)]
    fit = np.linalg.lstsq(basis, chunk.samples[:, within].T.astype(float))[0]
    return {each.role: complex(*fit[:2, row]) * each.scale for row, each in enumerate(chunk.channels)}


def relay_record(fault, conditions):
    (chunk,) = (chunk for chunk in simulate_records(GRID, [fault], conditions) if chunk.sensor == "Mill")
    return chunk


@pytest.mark.parametrize("rate_hz", [1000, 4000, 20_000])
@pytest.mark.parametrize("angle_deg", [0, 90])
def test_a_relay_measures_the_stated_impedance_to_a_solid_fault(rate_hz, angle_deg):
    conditions = replace(IDEAL, bandwidth_hz=None, sensor_rates_hz=(("Mill", rate_hz),))
    chunk = relay_record(replace(FAULT, angle_deg=angle_deg), conditions)
    seen, (section,) = phasors(chunk, 15, 55), LINE.sections
    residual = (seen["ia"] + seen["ib"] + seen["ic"]) / 3
    drop = section.z1_ohm_per_km * (seen["ia"] - residual) + section.z0_ohm_per_km * residual
    assert chunk.rate_hz == rate_hz
    assert seen["va"] / drop == pytest.approx(20, rel=0.003)


@pytest.mark.parametrize(
    ("medium", "positive", "zero"),
    [
        ("overhead", 0.6 + 0.4j, 0.8 + 1.5j),
        ("overhead", 0.28j, 0.1 + 0.9j),
        ("cable", 0.02 + 0.13j, 0.2 + 0.07j),
    ],
)
def test_a_line_has_the_impedances_that_it_states(medium, positive, zero):
    section = replace(
        LINE.sections[0], medium=medium, length_km=1, z1_ohm_per_km=positive, z0_ohm_per_km=zero
    )
    grid = replace(GRID, lines={LINE.id: replace(LINE, sections=(section,))}, sensors={})
    (span,) = World(grid, Conditions()).network(LINE.id).spans[LINE.id]
    s = np.array([100j * np.pi])
    for mode, stated in zip(Mode, (positive, zero), strict=True):
        assert -1 / SpanWaves(span, mode, s, np.sqrt(s)).admittances()[1][0] == pytest.approx(
            stated, rel=1e-3
        )


def test_a_relays_clock_is_off_by_up_to_two_milliseconds():
    offsets_ms = [
        (relay_record(FAULT, conditions).start_ns - relay_record(FAULT, exact).start_ns) / 1e6
        for seed in range(6)
        for conditions, exact in [(Conditions(seed=seed), Conditions(seed=seed, clock_errors=False))]
    ]
    assert 0.5 < max(map(abs, offsets_ms)) <= 2


def test_a_relay_sees_its_breaker_open_as_a_fast_recorder_does():
    fault = replace(FAULT, ohm=10, trip=Trip())
    quiet = replace(IDEAL, silent=frozenset({"Weir"}))
    slow, fast = (
        relay_record(fault, replace(quiet, sensor_rates_hz=(("Mill", hz),))) for hz in (4000, 100_000)
    )
    for window in ((-40, -5), (10, 35)):
        assert phasors(slow, *window)["ia"] == pytest.approx(phasors(fast, *window)["ia"], rel=0.01)
    assert abs(phasors(slow, 80, 105)["ia"]) < 1


def test_a_relays_stream_does_not_depend_on_its_chunks():
    conditions = Conditions(silent=frozenset({"Weir"}), field_noise=True)
    small, large = (
        np.hstack(
            [chunk.samples for chunk in simulate_stream(GRID, [FAULT], conditions, start_ns, 10**8, size)]
        )
        for start_ns in [FAULT.time_ns - 30_000_000]
        for size in (1, 16384)
    )
    assert np.abs(small - large).max() <= 1
