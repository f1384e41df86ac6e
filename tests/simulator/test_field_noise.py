"""Each part of the field noise, found in the spectrum or the samples."""

from dataclasses import replace

import numpy as np
import pytest

from streams.simulator import Fault, Trip, simulate_stream
from tests.simulator.grids import EXACT, T0, column, one_line, records, values

NOISY = replace(EXACT, field_noise=True, seed=1)
GRID = one_line()


def quiet(conditions=NOISY, size=200_000):
    """200 ms, so that a harmonic of 50 Hz falls in every tenth bin."""
    chunks = list(simulate_stream(GRID, [], conditions, T0, 200_000_000, size))
    own = {end: [chunk for chunk in chunks if chunk.sensor == end] for end in "MN"}
    return {
        end: replace(each[0], samples=np.hstack([chunk.samples for chunk in each]))
        for end, each in own.items()
    }


def spectrum(chunk, role="ia"):
    return np.fft.rfft(values(chunk, role)) * 2 / chunk.count


def test_it_is_fixed_by_the_seed_and_not_by_the_chunks():
    whole = quiet()["M"].samples
    assert np.abs(quiet(size=1237)["M"].samples - whole).max() < 0.1
    assert np.abs(quiet(replace(NOISY, seed=3))["M"].samples - whole).max() > 10


def test_load_harmonics_flow_through_the_line():
    near, far = (spectrum(chunk) for chunk in quiet().values())
    load_a = abs(near[10] - far[10]) / 2
    for order in (5, 7):
        assert 0.015 < abs(near[10 * order]) / load_a < 0.07
        assert abs(near[10 * order] + far[10 * order]) < 0.25 * abs(near[10 * order])
    assert abs(near[610]) + abs(far[610]) > 10 * (abs(near[630]) + abs(far[630]))


def test_carrier_spikes_corona_and_offset_are_there():
    clean, noisy = quiet(replace(NOISY, field_noise=False))["M"], quiet()["M"]
    added = noisy.samples - clean.samples
    assert 1 < np.abs(added.mean(axis=1)).max() <= 21

    # The carrier is between the first two phases, and the supply's spikes are in all three.
    bins = np.abs(np.fft.rfft(added[:3])) * 2 / added.shape[1]
    carrier = 12_000 + (bins[0] - bins[2])[12_000:40_000].argmax()
    turned = added[0] * np.exp(-2j * np.pi * carrier * np.arange(added.shape[1]) / added.shape[1])
    level = 2 * np.abs(turned.reshape(-1, 2000).mean(axis=1))
    assert level.max() > 3 > 1.5 > level.min()
    assert bins[2, 3000:].max() > 0.2

    jumps = np.abs(np.diff(added[2]))
    assert 0 < (jumps > 1.5 * np.percentile(jumps, 99.9)).sum() < 40


def test_an_open_line_carries_no_load_harmonics():
    fault = Fault("MN", 30.0, T0, trip=Trip())
    noisy, clean = (
        records(GRID, fault, conditions=replace(NOISY, field_noise=on))["M"] for on in (True, False)
    )
    added = values(noisy, "ia") - values(clean, "ia")
    before, after = (np.fft.rfft(added[column(noisy, ms * 10**6) :][:20_000]) / 10_000 for ms in (-30, 75))
    assert abs(after[5]) == pytest.approx(1.5 / 5**0.5 * noisy.channels[0].scale, rel=0.1)
    assert abs(before[5]) > 5 * abs(after[5])
