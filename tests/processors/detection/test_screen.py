import numpy as np
import pytest

from processors.detection import Detector
from processors.detection.screen import BEFORE, BLOCK, Screen
from processors.model.records import Channel
from tests.networks import network, stepped

GRID = network({"AB": 60})
CYCLE_SAMPLES = 20_000
NOISE = 2.0
AT = BEFORE + 50 * BLOCK + 300
SAMPLES = np.arange(60 * BLOCK)
SINCE = np.maximum(SAMPLES - AT, 0)
CORONA = SINCE * np.exp(1.0 - SINCE)
STEP = SAMPLES >= AT


def triggered(signal, role="ia", sample_type=np.int16):
    """After the two cycles in which it learns the signal."""
    noisy = signal + np.random.default_rng(1).normal(0, NOISE, len(signal))
    screen = Screen((Channel(role),), np.dtype(sample_type), CYCLE_SAMPLES)
    return [block for block in screen.triggered_blocks(noisy.round().astype(sample_type)[None]) if block > 42]


@pytest.mark.parametrize("sample_type", [np.int16, np.int32, np.float32])
def test_corona_is_set_aside_but_not_a_stroke(sample_type):
    assert triggered(25 * NOISE * CORONA, sample_type=sample_type) == []
    assert triggered(60 * NOISE * CORONA, sample_type=sample_type) == [50]


def test_a_channel_that_shows_only_fronts_keeps_its_pulses():
    assert triggered(25 * NOISE * CORONA, "tw1") == [50]


@pytest.mark.parametrize("apart", [-200, -40, -12, 0, 5, 30, 60, 400])
def test_corona_hides_no_weak_front(apart):
    assert 50 in triggered(25 * NOISE * CORONA + 6 * NOISE * np.roll(STEP, apart) * (SAMPLES > 1000))


@pytest.mark.parametrize("carrier_khz", [70, 130, 200])
def test_keying_a_carrier_is_no_front(carrier_khz):
    carrier = 5 * NOISE * np.minimum(SINCE / 50, 1) * np.sin(2 * np.pi * carrier_khz / 1000 * SAMPLES)
    assert triggered(carrier) == []
    assert triggered(carrier + 6 * NOISE * np.roll(STEP, 300) * (SAMPLES > 1000)) == [50]


def test_a_crest_is_news_only_until_it_recurs():
    crests = 6 * NOISE * np.exp(-((((SAMPLES - AT + 5000) % CYCLE_SAMPLES - 5000) / 30) ** 2) / 2)
    assert triggered(crests * (SAMPLES > AT - 5000)) == [50]
    assert triggered(crests) == []
    assert triggered(10 * crests) == [50]


@pytest.mark.parametrize("width", [1, 10])
def test_a_front_of_six_times_the_noise_is_found(width):
    signals = [
        stepped("A-AB", [(9000 + 37 * seed, 12)], 14_000, width=width, seed=seed) for seed in range(30)
    ]
    assert sum(bool(Detector(GRID, "A-AB").feed(signal)) for signal in signals) >= 29


@pytest.mark.parametrize("height", [2048, 8192, 16_384, 32_768, 60_000])
def test_no_height_wraps_out_of_sight(height):
    assert triggered(height * STEP - 30_000) == [50]
