"""The DC models against circuit and wave theory."""

import math
from dataclasses import replace

import numpy as np
import pytest

from streams.simulator import (
    IDEAL,
    Conditions,
    Fault,
    LoadStep,
    SimulationError,
    ZeroMode,
    simulate_records,
    simulate_stream,
)
from tests.simulator.dc_grids import AT_NS, HVDC, MS, RING

EXACT = replace(IDEAL, noise_counts=0.0, quantise=False, ripple_pct=0.0)


def signal(chunks, sensor, role):
    """As a function of ms after the fault."""
    own = [chunk for chunk in chunks if chunk.sensor == sensor]
    row = [channel.role for channel in own[0].channels].index(role)
    values = np.hstack([chunk.samples[row] for chunk in own]).astype(float) * own[0].channels[row].scale
    times_ms = (own[0].start_ns - AT_NS) / MS + np.arange(len(values)) * 1000 / float(own[0].rate_hz)
    return lambda ms: np.interp(ms, times_ms, values)


def stream(faults=(), chunk_samples=16384, **changes):
    return list(
        simulate_stream(RING, faults, replace(EXACT, **changes), AT_NS - 20 * MS, 420 * MS, chunk_samples)
    )


def test_the_load_flow_obeys_ohms_law_and_a_load_step_is_shared():
    chunks = stream(disturbances=(LoadStep("Depot", AT_NS, 100.0),))
    drop = signal(chunks, "GD", "v_pos")(-5) - signal(chunks, "DG", "v_pos")(-5)
    assert drop > 10
    assert drop == pytest.approx(signal(chunks, "GD", "i_pos")(-5) * 0.06 * 5.2, rel=1e-3)
    taken = [sum(signal(chunks, name, "i_neg")(ms) for name in ("DG", "DS")) for ms in (-5, 390)]
    assert 80 < taken[1] - taken[0] < 100  # droop gives a little back


def test_a_solid_fault_discharges_the_capacitor_through_the_line():
    chunks = simulate_records(RING, [Fault("Grid-Depot", 2.0, AT_NS, "PG", 0.0)], EXACT)
    volts, amperes, reactor = (signal(chunks, "GD", role) for role in ("v_pos", "i_pos", "vl_pos"))
    henry, ohm = 0.6e-3 + 2 * 0.55e-3, 0.12
    damping = ohm / 2 / henry
    omega = math.sqrt(1 / (henry * 4e-3) - damping**2)
    expected = volts(-1) / omega / henry * math.exp(-damping * 1e-3) * math.sin(omega * 1e-3)
    assert amperes(1) - amperes(-1) == pytest.approx(expected, rel=0.015)
    assert reactor(1) == pytest.approx((volts(1) - ohm * amperes(1)) * 0.6e-3 / henry, rel=0.002)
    assert signal(chunks, "GD", "v_neg")(3) == pytest.approx(-volts(-1), rel=1e-5)


def test_diodes_hold_the_bus_and_the_breaker_clears():
    fault = Fault("Grid-Depot", 0.2, AT_NS, "PN", 0.01)
    held = stream([fault], breaker_ms=math.inf)
    assert -150 < signal(held, "GD", "v_pos")(np.arange(0, 20, 0.1)).min() < 0
    amperes = signal(stream([fault]), "GD", "i_pos")
    assert amperes(5) > 5000
    assert abs(amperes(15)) < 1
    assert amperes(390) == pytest.approx(amperes(-5), rel=0.05)


def test_a_slow_fault_grows_to_what_its_resistance_gives():
    chunks = stream([Fault("Grid-Depot", 2.0, AT_NS, "NG", 200.0, onset_ms=10)])
    for ms, share in ((5, 0.5), (30, 1.0)):
        drawn = signal(chunks, "GD", "i_neg")(ms) + signal(chunks, "DG", "i_neg")(ms)
        assert drawn == pytest.approx(share * signal(chunks, "GD", "v_neg")(ms) / 200, rel=0.02)


def test_zero_mode_takes_its_charge_from_the_bus():
    chunks = stream(disturbances=(ZeroMode("Grid", AT_NS, 1.0),))
    volts = signal(chunks, "GD", "v_pos")
    fed = signal(chunks, "GD", "i_pos")(-1) + signal(chunks, "GS", "i_pos")(-1)
    assert volts(-1) - volts(0.8) == pytest.approx((600 + fed) * 0.7e-3 / 4e-3, rel=0.05)


def test_chunk_size_changes_nothing():
    faults = [Fault("Depot-Solar", 3.0, AT_NS, "PG", 0.5)]
    one, other = (signal(stream(faults, size), "DS", "i_pos")(np.arange(-19, 399, 0.1)) for size in (37, 200))
    assert one == pytest.approx(other, abs=0.01)


def test_hvdc_fronts_have_the_size_and_time_of_theory_at_each_rate():
    conditions = replace(EXACT, sensor_rates_hz=(("City", 250_000),))
    chunks = simulate_records(HVDC, [Fault("Dam-City", 300.0, AT_NS, "PN", 0.0)], conditions)
    assert {chunk.sensor: chunk.rate_hz for chunk in chunks} == {"Dam": 10**6, "City": 250_000}
    for sensor, km in (("Dam", 300), ("City", 1150)):
        times_ms = km / 296.5 + np.arange(-0.05, 0.05, 0.0001)
        volts = signal(chunks, sensor, "v_pos")(times_ms)
        assert volts[0] == pytest.approx(800e3, rel=1e-4)
        assert times_ms[np.diff(volts).argmin()] == pytest.approx(km / 296.5, abs=0.006)
    # The filter's 1 kΩ ends the 280 Ω line, until its inductor takes over.
    step = 800e3 - signal(chunks, "Dam", "v_pos")(300 / 296.5 + np.arange(0, 0.03, 0.001)).min()
    assert 0.65 < step / (800e3 * 2 * 1000 / 1280) < 1


@pytest.mark.parametrize(
    ("grid", "fault", "changes", "message"),
    [
        (RING, Fault("Grid-Depot", 1, AT_NS), {}, "PG, NG, PN"),
        (RING, Fault("Grid-Depot", 1, AT_NS, "PG"), {"rate_hz": 10**6}, "80 kHz"),
        (RING, Fault("Grid-Depot", 1, AT_NS, "PG"), {"disturbances": (ZeroMode("X", 0),)}, "no converter"),
        (HVDC, Fault("Dam-City", 1, AT_NS, "PG", onset_ms=1), {}, "slow onset"),
        (HVDC, Fault("Dam-City", 1, AT_NS, "PG"), {"sensor_rates_hz": (("X", 10**6),)}, "no sensor"),
    ],
)
def test_what_cannot_be_simulated_is_refused(grid, fault, changes, message):
    with pytest.raises(SimulationError, match=message):
        simulate_records(grid, [fault], Conditions(**changes))
