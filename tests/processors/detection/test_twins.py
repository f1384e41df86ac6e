"""The compiled screen and capture reader against their plain twins."""

from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from faultwave.examples import EXAMPLES
from processors.compiling import LOADED_TWINS, BreakEven, fastest, without_compiling
from processors.detection import Detector, wavelets
from processors.detection.compiling import use_compiled
from processors.detection.loops import ENTRIES
from processors.detection.screen import BLOCK, Screen
from processors.detection.trace import rounded, rounded_rows
from processors.model.records import AC_CURRENTS, FRONT_ONLY, Channel
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, random_faults, simulate_records
from tests.networks import network, stepped

GRID = network({"AB": 60})
COUNT = 12 * BLOCK


def plain():
    use_compiled()
    assert all(fastest(entry) is not entry for entry in ENTRIES)
    return patch.dict(LOADED_TWINS, clear=True)


def arrivals(grid, chunks):
    return [found.arrival for chunk in chunks for found in Detector(grid, chunk.sensor).feed(chunk)]


@settings(max_examples=90, deadline=None, derandomize=True)
@given(
    st.integers(0, 2**32),
    st.sampled_from([0, 0.4, 3, 300, 30_000]),
    st.sampled_from([np.int16, np.int32, np.float32]),
    st.sets(st.integers(1, COUNT - 1), max_size=4),
)
def test_the_screen_equals_its_twin_however_samples_are_cut(seed, noise, sample_type, cuts):
    random = np.random.default_rng(seed)
    signal = random.normal(0, noise, (3, COUNT))
    for at, length in zip(random.integers(COUNT, size=6), (3, 3, 12, COUNT, COUNT, COUNT), strict=True):
        signal[random.integers(3), at : at + length] += random.normal(
            0, (30 if length == 3 else 5) * noise + 2
        )
    samples = signal.clip(-32768, 32767).round().astype(sample_type)
    whole, cut = (Screen(tuple(map(Channel, AC_CURRENTS)), samples.dtype, 2000) for _ in range(2))
    with plain():
        expected = whole.triggered_blocks(samples)
    pieces = (samples[:, start:stop] for start, stop in pairwise([0, *sorted(cuts), COUNT]))
    assert [block for piece in pieces for block in cut.triggered_blocks(piece)] == expected
    assert cut._history == pytest.approx(whole._history, rel=1e-5)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(8, 1500), st.integers(2, 7), st.booleans())
def test_the_transform_equals_its_twin_at_any_length(seed, modes, count, levels, has_ties):
    signal = np.random.default_rng(seed).normal(0, 0.3 if has_ties else 50, (modes, count)).round()
    with plain():
        expected = wavelets.transform(signal, levels, 0.01, count // 2)
    for own, twin in zip(wavelets.transform(signal, levels, 0.01, count // 2), expected, strict=True):
        np.testing.assert_allclose(own, twin, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("example", "conditions"),
    [
        ("two-ended", Conditions(field_noise=True)),
        ("two-ended", Conditions(rate_hz=Fraction(200_000), quantise=False)),
        ("hybrid", Conditions()),
        ("hvdc", Conditions()),
    ],
)
def test_the_reader_equals_its_twin(example, conditions):
    grid = load_grid(EXAMPLES[example])
    chunks = simulate_records(grid, random_faults(grid, 2, 5), conditions)
    with plain():
        expected = arrivals(grid, chunks)
    assert sum(len(arrival.fronts) for arrival in expected) > 10
    assert arrivals(grid, chunks) == expected


def test_ringing_channels_are_read_alike():
    steps = [(3000 + 4 * lobe + late, 900 * (-0.7) ** lobe) for late in (0, 500) for lobe in range(9)]
    signal = replace(stepped("A-AB", steps), channels=tuple(map(Channel, FRONT_ONLY)))
    with plain():
        (expected,) = arrivals(GRID, [signal])
    assert len(expected.fronts) == 2
    assert arrivals(GRID, [signal]) == [expected]


def test_taking_over_in_mid_run_changes_no_arrival():
    signal = stepped("A-AB", [(50_000.3, 40), (420_000.6, 16), (700_000, -500)], 720_000)
    pieces, detector = list(signal.pieces(16_384)), Detector(GRID, "A-AB")
    with plain():
        expected = arrivals(GRID, [signal])
        found = [found for piece in pieces[:4] for found in detector.feed(piece)]
    found += [found for piece in pieces[4:] for found in detector.feed(piece)]
    assert [bool(arrival.oscillogram) for arrival in expected] == [False, False, False, True]
    assert [detection.arrival for detection in found] == expected


def test_rounding_in_bulk_gives_the_same_short_numbers():
    random = np.random.default_rng(0)
    values = np.append(random.normal(size=2000) * 10 ** random.uniform(-9, 15, 2000), [0, 1, 1000, 99_999.7])
    assert rounded_rows(values[None]) == [tuple(map(rounded, values))]


def test_work_that_a_newcomer_waits_on_brings_compiling_no_nearer():
    break_even = BreakEven(10)
    with without_compiling():
        assert not break_even.is_reached_with(100)
    assert [break_even.is_reached_with(6) for _ in range(2)] == [False, True]
