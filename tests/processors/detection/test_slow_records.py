"""Slow AC runs, against sine waves whose every value is known."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from processors.detection import Detector
from processors.model.records import AC_CURRENTS, NO_FRONT, SLOW_RECORD, Channel, Chunk
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival
from tests.slow_records import GRID, START_NS, fast, slow, streams

SENSOR = next(iter(GRID.sensors))
LOAD_A = 500


def current(phase, times_s, fault_s, hz=50, rise=1.5):
    grown = 1 + (rise - 1) * (phase == 0) * ((times_s >= fault_s) & (times_s < fault_s + 0.07))
    return LOAD_A * grown * np.cos(2 * np.pi * (hz * (times_s - fault_s) - phase / 3))


def record(stretches, fault_s, skews_ns=(0, 0, 0), start_s=0.0, **wave):
    channels = tuple(Channel(role, skew_ns=ns) for role, ns in zip(AC_CURRENTS, skews_ns, strict=True))
    chunks = []
    for rate_hz, count in stretches:
        times_s = start_s + np.arange(count) / rate_hz
        rows = [current(phase, times_s + ns / NS_PER_S, fault_s, **wave) for phase, ns in enumerate(skews_ns)]
        origin_ns = START_NS + round(start_s * NS_PER_S)
        chunks.append(Chunk(SENSOR, origin_ns, Fraction(rate_hz), channels, np.array(rows, np.float32)))
        start_s += count / rate_hz
    return chunks


def detect(chunks, grid=GRID):
    detector = Detector(grid, chunks[0].sensor)
    found = [part for chunk in chunks for part in detector.feed(chunk)] + detector.flush()
    return [part.arrival for part in found]


@pytest.mark.parametrize(
    ("hz", "stretches"),
    [
        (50, [(600, 150)]),
        (60, [(1000, 250)]),
        (16.7, [(200, 100)]),
        (50, [(20_000, 5000)]),
        (50, [(1000, 30), (10_000, 400), (600, 100)]),
        (50, [(1600 - cycle, 32) for cycle in range(12)]),
    ],
)
def test_amplitude_and_phase_are_true_whatever_the_rates_and_skews(hz, stretches):
    fault_s = 2.2 / hz
    chunks = record(stretches, fault_s, (0, 130_000, 410_000), hz=hz, rise=3)
    parts = detect(chunks, replace(GRID, frequency_hz=hz))
    assert [part.oscillogram.is_last for part in parts] == [False] * (len(parts) - 1) + [True]
    for part in parts:
        assert {NO_FRONT, SLOW_RECORD} <= set(part.flags)
        assert decode_arrival_or_timeout(encode_arrival(part)) == part
        assert part.oscillogram.step_ns == pytest.approx(NS_PER_S / hz / 40)
        for phase in (1, 2):
            values = part.oscillogram.values[AC_CURRENTS[phase]]
            times_ns = part.time_ns - START_NS + part.oscillogram.step_ns * np.arange(len(values))
            expected = current(phase, times_ns / NS_PER_S, fault_s, hz) * np.sinc(1 / 40)
            assert values == pytest.approx(expected, abs=0.003 * LOAD_A)


@pytest.mark.parametrize("start_ms", [0, 1, 7, 13, 19])
def test_a_weak_fault_two_cycles_into_a_record_triggers_at_once(start_ms):
    first, *_ = detect(record([(4000, 800)], (start_ms + 40) / 1000, start_s=start_ms / 1000))
    assert (first.oscillogram.trigger_ns - START_NS) / NS_PER_MS == pytest.approx(start_ms + 40, abs=1.5)


@pytest.mark.parametrize("rate_hz", [600, 4000])
def test_load_off_the_nominal_frequency_gives_nothing(rate_hz):
    assert detect(record([(rate_hz, rate_hz)], 5, hz=49.2)) == []


def test_chunking_repeats_and_restarts_change_nothing():
    (whole,) = record([(1200, 1400)], 0.6)
    expected, pieces = detect([whole]), list(whole.pieces(37))
    assert expected
    assert detect([piece for piece in pieces for _ in range(2)]) == expected
    detector, before = Detector(GRID, SENSOR), []
    for done, piece in enumerate(pieces, 1):
        before += [part.arrival for part in detector.feed(piece)]
        restarted = Detector(GRID, SENSOR)
        for again in pieces[:done]:
            if again.end_ns > detector.needed_from_ns:
                restarted.feed(again)
        after = [part for later in pieces[done:] for part in restarted.feed(later)] + restarted.flush()
        assert before + [part.arrival for part in after] == expected
    assert detector.needed_from_ns > whole.end_ns - 300 * NS_PER_MS


def test_a_slow_record_amid_a_fast_one_changes_neither():
    waves, relay = fast(streams()[0]), slow(streams()[0])
    found = detect([waves.cut(0, 2500), relay, waves.cut(2500, waves.count)])
    assert [arrival for arrival in found if SLOW_RECORD not in arrival.flags] == detect([waves]) != []
    assert [arrival for arrival in found if SLOW_RECORD in arrival.flags] == detect([relay]) != []
