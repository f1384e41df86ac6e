"""The loop methods against a circuit solved here, so that they do not lean on the simulator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from faultwave import Loop, LoopEnd, published_loop
from processors.dc.fit import Alignment, fit_loop
from processors.dc.published import HIGH_RESISTANCE

LENGTH_KM, OHM, HENRY, REACTOR_H, BUS_F = 6.0, 0.0586, 0.6e-3, 0.5e-3, 0.01


def loop(km, fault_ohm, far_ahead_s=0.0, noise=0.3, seed=1):
    spans = np.array([km, LENGTH_KM - km])

    def slopes(_, state):
        amperes, volts = state[:2], state[2:]
        return [
            *((volts - OHM * spans * amperes - fault_ohm * amperes.sum()) / (REACTOR_H + HENRY * spans)),
            *(-amperes / BUS_F),
        ]

    solved = solve_ivp(
        slopes, (0, 0.03), [0, 0, 1e4, 1e4], "Radau", dense_output=True, rtol=1e-8, atol=1e-6
    ).sol
    rng = np.random.default_rng(seed)
    ends = []
    for end, ahead_s in enumerate((0.0, far_ahead_s)):
        time_s = np.arange(-150, 250) * 1e-4 + 0.37e-4
        states = solved(np.maximum(time_s - ahead_s, 0))
        reactor = REACTOR_H * np.array([slopes(0, state)[end] for state in states.T]) * (time_s > ahead_s)
        volts, amperes, reactor = (
            clean + rng.normal(0, noise, clean.size) for clean in (states[2 + end], states[end], reactor)
        )
        ends.append(LoopEnd(time_s, volts, amperes, reactor, REACTOR_H))
    return Loop(*ends, LENGTH_KM, OHM, HENRY)


def fitted(circuit, after_s=0.003):
    return fit_loop(circuit, (-0.008, after_s), (-2e-4, 2e-4), Alignment(0.0, 2e-4))


# At a solid fault each end's half of the loop holds by itself, so there is nothing for a shift to spoil.
@pytest.mark.parametrize("ohm", [0.5, 5.0])
def test_aligning_beats_the_bare_formula_at_a_fifth_of_a_millisecond(ohm):
    cases = [
        (km, loop(km, ohm, ahead_s, seed=int(km))) for km in (1.0, 2.5, 4.0, 5.2) for ahead_s in (-2e-4, 2e-4)
    ]
    aligned, bare = (
        np.mean([abs(published_loop(circuit, 0.0, align=align).distance_km - km) for km, circuit in cases])
        for align in (True, False)
    )
    assert aligned < 0.0053 * LENGTH_KM  # the paper's mean
    assert aligned < bare / 2


def test_with_no_noise_the_published_method_is_exact():
    low = published_loop(loop(2.5, 0.01, -2e-4, noise=0), 0.0)
    assert (low.distance_km, low.far_clock_ahead_s) == pytest.approx((2.5, -2e-4))
    assert published_loop(loop(2.0, 50, noise=0), 0.0, HIGH_RESISTANCE).distance_km == pytest.approx(
        2.0, abs=0.002
    )


def test_a_window_past_the_records_end_gives_nothing():
    assert published_loop(loop(2.0, 50), 0.02, HIGH_RESISTANCE) is None


def test_the_fit_finds_a_shift_between_samples():
    fit = fitted(loop(1.3, 0.01, 1.37e-4))
    assert fit.distance_km == pytest.approx(1.3, abs=0.005)
    assert fit.far_clock_ahead_s == pytest.approx(1.37e-4, abs=5e-6)


@pytest.mark.parametrize(("km", "ohm"), [(0.3, 5), (5.6, 50), (0.5, 300)])
def test_the_fit_gives_place_and_resistance_with_no_pull_to_the_middle(km, ohm):
    fit = fitted(loop(km, ohm), 0.02)
    assert fit.distance_km == pytest.approx(km, abs=min(0.06, 3 * fit.sigma_km))
    assert fit.fault_ohm == pytest.approx(ohm, rel=0.02)


def test_both_work_with_no_reactor_channel():
    circuit = loop(4.2, 0.5)
    bare = replace(
        circuit, near=replace(circuit.near, reactor_volts=None), far=replace(circuit.far, reactor_volts=None)
    )
    assert published_loop(bare, 0.0).distance_km == pytest.approx(4.2, abs=0.02)
    assert fitted(bare).distance_km == pytest.approx(4.2, abs=0.01)


def test_the_fit_leaves_clipped_samples_out():
    circuit = loop(1.0, 0.01)
    near = replace(
        circuit.near, amperes=np.minimum(circuit.near.amperes, 15_000), clipped=circuit.near.amperes > 15_000
    )
    assert near.clipped[near.time_s < 0.003].any()
    assert fitted(replace(circuit, near=near)).distance_km == pytest.approx(1.0, abs=0.01)
