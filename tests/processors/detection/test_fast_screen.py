from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from processors.compiling import BreakEven
from processors.detection import Detector, screen
from processors.detection.fast_screen import FastScreen
from processors.detection.plain_screen import BLOCK, LEAD, new_history, triggered_blocks
from tests.networks import network, stepped

GRID = network({"AB": 60})


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 2**32),
    st.sampled_from([0, 0.4, 3, 300, 30_000]),
    st.sets(st.integers(1, LEAD + 12 * BLOCK - 1), max_size=3),
)
def test_the_fast_screen_equals_its_plain_twin(seed, noise, cuts):
    random = np.random.default_rng(seed)
    signal = random.normal(0, noise, (3, LEAD + 12 * BLOCK))
    for at in random.integers(signal.shape[1], size=4):
        signal[random.integers(3), at:] += random.normal(0, 6 * noise + 2)
    samples = signal.clip(-32768, 32767).astype(np.int16)
    *earlier, latest = (
        samples[:, start:stop] for start, stop in pairwise([0, *sorted(cuts), samples.shape[1]])
    )
    plain, fast = new_history(3), new_history(3)
    assert FastScreen(fast).triggered_blocks(earlier, latest, 0, latest.shape[1]) == triggered_blocks(
        samples, plain
    )
    assert np.array_equal(fast, plain)


def test_taking_over_in_mid_run_changes_no_arrival(monkeypatch):
    signal = stepped("A-AB", [(50_000.3, 40), (420_000.6, 16), (700_000, -500)], 720_000)

    def arrivals():
        detector = Detector(GRID, "A-AB")
        return [found.arrival for piece in signal.pieces(16_384) for found in detector.feed(piece)]

    monkeypatch.setattr(screen, "_COMPILING", BreakEven(300_000))
    mixed = arrivals()
    monkeypatch.setattr(screen, "_COMPILING", BreakEven(np.inf))
    assert [bool(arrival.oscillogram) for arrival in mixed] == [False, False, False, True]
    assert arrivals() == mixed


@pytest.mark.parametrize("width", [1, 10])
def test_a_front_of_six_times_the_noise_is_found(width):
    signals = [
        stepped("A-AB", [(9000 + 37 * seed, 12)], 14_000, width=width, seed=seed) for seed in range(30)
    ]
    assert sum(bool(Detector(GRID, "A-AB").feed(signal)) for signal in signals) >= 29


@pytest.mark.parametrize("height", [2048, 8192, 16_384, 32_768, 60_000])
def test_no_height_wraps_out_of_sight(height):
    signal = np.random.default_rng(0).normal(-30_000, 2, (1, LEAD + 6 * BLOCK))
    signal[:, LEAD + 4 * BLOCK + 320 :] += height
    assert 4 in triggered_blocks(signal.round().astype(np.int16), new_history(1))
