from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from processors.detection import Detector, UnusableChunk
from processors.detection.onset import rough_onset
from processors.model.records import IMPULSE
from tests.networks import START_NS, network, stepped

GRID = network({"AB": 60})
ODD_RATE = Fraction("1249987.79")


def detect(*chunks, oscillograms=False):
    detector = Detector(GRID, "A-AB")
    return [
        found.arrival
        for chunk in chunks
        for found in detector.feed(chunk)
        if oscillograms or not found.arrival.oscillogram
    ]


def sample_of(front, rate_hz=10**6):
    return (front.time_ns - START_NS) * float(rate_hz) / 1e9


@pytest.mark.parametrize("rate_hz", [Fraction(100_000), Fraction(10**6), ODD_RATE, Fraction(10**7)])
@pytest.mark.parametrize("fraction", [0.0, 0.3, 0.5, 0.85])
def test_a_front_is_timed_between_samples(rate_hz, fraction):
    (found,) = detect(stepped("A-AB", [(5000 + fraction, -900)], rate_hz=rate_hz))
    first = found.fronts[0]
    assert sample_of(first, rate_hz) == pytest.approx(5000 + fraction, abs=0.03)
    assert (first.polarity, first.amplitude) == (-1, pytest.approx(900, rel=0.05))


def test_later_fronts_have_their_own_time_polarity_and_size():
    steps = [(3000.2, 600), (3140.7, -150), (3300.4, 1500), (4100.0, 40)]
    (found,) = detect(stepped("A-AB", steps))
    assert [sample_of(front) for front in found.fronts] == pytest.approx([at for at, _ in steps], abs=0.3)
    sizes = [front.polarity * front.amplitude for front in found.fronts]
    assert sizes == pytest.approx([height for _, height in steps], rel=0.2)


@pytest.mark.parametrize("noise", [0.5, 5, 100])
def test_the_threshold_follows_the_noise(noise):
    assert detect(stepped("A-AB", [], count=400_000, noise=noise)) == []
    (found,) = detect(stepped("A-AB", [(9000, 14 * noise)], count=20_000, noise=noise))
    assert sample_of(found.fronts[0]) == pytest.approx(9000, abs=1)


@pytest.mark.parametrize(("height", "width"), [(40, 1), (400, 1), (400, 12)])
def test_the_stated_timing_error_is_honest(height, width):
    fronts = [
        detect(stepped("A-AB", [(2000.4, height)], 3000, width=width, seed=seed))[0].fronts[0]
        for seed in range(40)
    ]
    inside = [abs(sample_of(front) - 2000.4) * 1000 < 2 * front.error_ns for front in fronts]
    assert sum(inside) >= 35
    assert np.median([front.error_ns for front in fronts]) < 300 * width


BUSY = stepped(
    "A-AB", [(1500.3, 700), (1800.6, 200), (9000.5, -900), (9100, 300), (15_990, 4000)], 16_500, ODD_RATE
)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sets(st.integers(1, BUSY.count - 1), max_size=40))
def test_the_cutting_into_chunks_changes_nothing(cuts):
    whole = detect(BUSY, oscillograms=True)
    assert len(whole) == 4
    pieces = (BUSY.cut(*span) for span in pairwise([0, *sorted(cuts), BUSY.count]))
    assert detect(*pieces, oscillograms=True) == whole


def test_tiny_and_repeated_chunks_change_nothing():
    assert detect(*BUSY.pieces(7)) == detect(BUSY)
    pieces = list(BUSY.pieces(1000))
    assert detect(*pieces[:10], *pieces[7:]) == detect(BUSY)


def test_a_restart_from_the_stated_time_gives_the_same_arrivals():
    pieces = list(
        stepped("A-AB", [(30_000, 700), (31_000, 90), (45_000, 60), (595_000, 800)], 620_000).pieces(31_000)
    )
    whole = detect(*pieces, oscillograms=True)
    assert sum(not found.oscillogram for found in whole) == 3 < len(whole)
    detector, before, moved = Detector(GRID, "A-AB"), [], set()
    for piece in pieces[:-1]:
        before += [found.arrival for found in detector.feed(piece)]
        moved.add(detector.needed_from_ns)
        restarted = Detector(GRID, "A-AB")
        fed = [(other, restarted.feed(other)) for other in pieces if other.end_ns > detector.needed_from_ns]
        again = [
            found.arrival for other, output in fed if other.start_ns > piece.start_ns for found in output
        ]
        assert before + again == whole
    assert max(moved) > START_NS + 200_000_000


def test_the_edge_of_a_gap_is_no_front():
    signal = stepped("A-AB", [(4500, 3000)], load=20_000)
    assert detect(signal.cut(0, 4000), signal.cut(5000, 9000)) == []


def test_a_record_with_little_before_its_trigger_is_read():
    (found,) = detect(stepped("A-AB", [(40.5, 500)], 600, Fraction(100_000)))
    assert sample_of(found.fronts[0], 100_000) == pytest.approx(40.5, abs=0.05)


def test_a_spike_is_marked_and_does_not_hide_the_fault_behind_it():
    spike, fault = detect(stepped("A-AB", [(3000, 900), (3002, -900), (3400.5, 300)]))
    assert IMPULSE in spike.flags
    assert IMPULSE not in fault.flags
    assert sample_of(fault.fronts[0]) == pytest.approx(3400.5, abs=0.05)


def test_one_phase_is_enough():
    signal = stepped("A-AB", [(3000.25, 900)])
    (found,) = detect(replace(signal, channels=signal.channels[:1], samples=signal.samples[:1]))
    assert sample_of(found.fronts[0]) == pytest.approx(3000.25, abs=0.03)


def test_a_record_too_slow_for_phasors_is_refused():
    with pytest.raises(UnusableChunk, match="too slow"):
        detect(stepped("A-AB", [], rate_hz=Fraction(400)))


@pytest.mark.parametrize("at", [100, 517, 1040])
def test_a_rough_onset_sees_through_a_carrier_and_past_a_reflection(at):
    samples = np.arange(1150)
    signal = 12 * np.sin(samples * 0.8) + 0.3 * samples + 20 * (samples >= at) - 30 * (samples >= at + 150)
    assert rough_onset(signal[None]) == pytest.approx(at, abs=4)
