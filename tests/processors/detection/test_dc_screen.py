"""The compiled screen of slow DC samples, against the plain search."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from processors.compiling import BreakEven
from processors.detection import Detector, dc_detector
from processors.detection.dc_screen import screen_for
from processors.detection.dc_start import BLOCK, HISTORY, WINDOW, first_start
from processors.model.records import DC_CURRENTS, DC_ROLES, DC_VOLTAGES, Channel, Chunk
from streams.simulator import Conditions, Fault, simulate_stream
from tests.simulator.dc_grids import AT_NS, MS, RING

LEVELS = {"v_pos": 10_000, "v_neg": -10_000, "i_pos": 400, "i_neg": -400}


def window(random, run):
    """Noise and ripple, and on one channel a change that is about as large as can pass unseen."""
    roles = [DC_ROLES, DC_VOLTAGES + DC_CURRENTS, DC_CURRENTS, DC_ROLES[::2]][random.integers(4)]
    channels = tuple(Channel(role, random.choice([0.5, -0.7]), random.choice([0, 30.0])) for role in roles)
    at = np.arange(WINDOW * run) / run
    values = random.normal(0, random.choice([0, 0.1, 1, 3]), (len(roles), len(at)))
    values += random.choice([0, 1, 4]) * np.sin(at * random.uniform(0.1, 1.5))
    values[:, random.integers(HISTORY * run)] += random.choice([0, 300])
    values += [[LEVELS.get(role, 0)] for role in roles]
    since = at - random.uniform(HISTORY - 20, HISTORY + BLOCK + 10)
    change = np.clip(since / random.choice([0.1, 4, 30, 100]), 0, 1)
    values[random.integers(len(roles))] += change * random.choice([-1, 1]) * 10 ** random.uniform(0, 2)
    raw = (values - [[one.offset] for one in channels]) / [[one.scale] for one in channels]
    samples = np.rint(raw).astype(np.int16) if random.integers(2) else raw.astype(np.float32)
    return Chunk("DC", 0, Fraction(10_000 * run), channels, samples)


@pytest.mark.parametrize("run", [1, 3])
def test_it_passes_over_no_start_and_nearly_all_else(run):
    random, outcomes = np.random.default_rng(run), []
    for _ in range(1000):
        chunk = window(random, run)
        settings = run, float(random.choice([0, 270, 600])), bool(random.integers(2))
        found = first_start(chunk, HISTORY * run, (HISTORY + BLOCK) * run, *settings)
        screen = screen_for(chunk.channels, chunk.samples.dtype.kind == "i", *settings)
        outcomes.append((found is not None, screen(chunk.samples.astype(np.float64))))
    assert outcomes.count((True, False)) == 0
    assert outcomes.count((True, True)) > 200
    assert outcomes.count((False, False)) > 5 * outcomes.count((False, True))


@pytest.mark.parametrize(("ohm", "quantise"), [(0.1, True), (300, False)])
def test_arrivals_are_the_same_whenever_it_takes_over_and_however_chunks_are_cut(monkeypatch, ohm, quantise):
    grid = replace(RING, sensors={"GD": RING.sensors["GD"]})
    fault = Fault("Grid-Depot", 4.0, AT_NS, "PG", ohm)
    chunks = list(simulate_stream(grid, [fault], Conditions(quantise=quantise), AT_NS - 150 * MS, 300 * MS))

    def arrivals(plain_blocks, size):
        monkeypatch.setattr(dc_detector, "_COMPILING", BreakEven(plain_blocks))
        detector = Detector(grid, "GD")
        pieces = (piece for chunk in chunks for piece in chunk.pieces(size))
        return [found.arrival for piece in pieces for found in detector.feed(piece)]

    expected = arrivals(math.inf, 200)
    assert abs(expected[0].time_ns - AT_NS) < MS
    assert arrivals(0, 200) == arrivals(0, 1) == arrivals(5, 37) == expected
