"""What a substation adds to a signal besides white noise. All of it is a function of true time."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from processors.grid import Sensor
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.simulator.conditions import draws
from streams.simulator.laplace import Signal, Spectrum
from streams.simulator.waveform import smooth_step
from streams.simulator.world import World

HIGHEST_HARMONIC = 61
# A harmonic's share of the load is at most this over its order. Rectifiers draw the orders 6k ± 1.
_RECTIFIER_SHARE, _TRIPLEN_SHARE, _EVEN_SHARE = 0.3, 0.06, 0.02
_LEAST_OF_SHARE = 0.4
_VOLTAGE_DISTORTION = 0.2  # of the current's
_PICKUP_COUNTS = 1.5  # of each harmonic, over the root of its order
_OFFSET_COUNTS = 20.0  # either way
_CARRIER_KHZ = (60, 200)
_CARRIER_COUNTS = (5.0, 12.0)
_KEY_S, _KEY_EDGE_S = 10e-3, 50e-6
_SUPPLY_KHZ = (15, 40)
_SUPPLY_COUNTS = (4.0, 10.0)
_SUPPLY_RING_SAMPLES, _SUPPLY_DECAY_SAMPLES = 5.0, 3.0
_CORONA_PER_S = 60.0
_CORONA_MEAN_COUNTS = 25.0
_CORONA_SAMPLES = 16  # a pulse peaks after one sample, and is gone after these
# Keying and corona are drawn for one block of time at once. Whole kHz repeat in every block.
_BLOCK_NS = 100 * NS_PER_MS
_BLOCK_S = _BLOCK_NS / NS_PER_S
# One period of each repeating part is tabulated so finely that the nearest entry will do.
_TABLE_SIZE = 1 << 14

Counts = NDArray[np.float32]


def _cycle(phasors: Spectrum) -> Counts:
    """Each row's period, from its harmonics of order 0 and up."""
    return np.asarray(np.fft.ifft(phasors, _TABLE_SIZE, norm="forward").real, np.float32)


def _entries(periods: Signal) -> NDArray[np.int64]:
    return np.asarray(np.rint(periods * _TABLE_SIZE).astype(np.int64) & (_TABLE_SIZE - 1))


def _load_harmonics(world: World, sensor: Sensor) -> Spectrum:
    """In proportion to the current at mid-line, so that what enters at one end leaves at the other."""
    network, orders = world.network(sensor.line), np.arange(HIGHEST_HARMONIC + 1)
    random = draws(world.conditions.seed, "harmonics")
    shares = np.select([orders % 2 == 0, orders % 3 == 0], [_EVEN_SHARE, _TRIPLEN_SHARE], _RECTIFIER_SHARE)
    shares *= (orders > 1) / np.maximum(orders, 1) * random.uniform(_LEAST_OF_SHARE, 1, len(orders))
    turns = random.random(len(orders)) - np.outer(np.arange(3), orders) / 3
    shape = shares * np.exp(2j * np.pi * turns)
    volts, amperes = network.steady_phasors(sensor.line, world.grid.lines[sensor.line].length_km / 2)
    s = np.asarray(1j * network.omega * orders, np.complex128)
    counts = world.probe(sensor).counts(volts[0] * _VOLTAGE_DISTORTION * shape, amperes[0] * shape, s)
    return np.asarray(counts * np.exp(-s * sensor.delay_us * 1e-6))


@lru_cache(maxsize=1024)
def _keys(seed: int, line: str, block: int) -> Signal:
    return draws(seed, "keying", line, block).integers(2, size=round(_BLOCK_S / _KEY_S)).astype(float)


@lru_cache(maxsize=1024)
def _corona(seed: int, sensor: str, block: int) -> tuple[Signal, Signal, Signal]:
    """Each pulse's time in the block, its height, and a number below 1 that picks its conductor."""
    random = draws(seed, "corona", sensor, block)
    count = random.poisson(_CORONA_PER_S * _BLOCK_S)
    heights = random.exponential(_CORONA_MEAN_COUNTS, count)
    return random.uniform(0, _BLOCK_S, count), heights, random.random(count)


class FieldNoise:
    """Of one sensor."""

    def __init__(self, world: World, sensor: Sensor) -> None:
        self._sensor, self._seed, self._rate_hz = sensor, world.conditions.seed, float(world.rate_hz)
        probe = world.probe(sensor)
        self._is_dc, self._conductors = probe.is_dc, np.array(probe.conductors)
        rows, random = len(probe.channels), draws(self._seed, "field noise", sensor.id)

        orders = np.arange(HIGHEST_HARMONIC + 1)
        local = np.exp(2j * np.pi * random.random((rows, len(orders))))
        local *= _PICKUP_COUNTS / np.sqrt(np.maximum(orders, 1))
        local[:, 0] = random.uniform(-_OFFSET_COUNTS, _OFFSET_COUNTS, rows)
        # A relay's filter weakens the higher orders, and leaves nothing of pulses.
        self._has_pulses = not world.is_slow
        s = np.asarray(2j * np.pi * world.grid.frequency_hz * orders, np.complex128)
        passed = np.abs(world.response.gain(s)) if world.is_slow else 1.0
        self._local = _cycle(passed * local)
        self._live = self._local if probe.is_dc else _cycle(passed * (local + _load_harmonics(world, sensor)))

        # The carrier is coupled between the first two conductors.
        self._carrier_hz = 1000 * int(draws(self._seed, "carrier", sensor.line).integers(*_CARRIER_KHZ))
        gain = abs(world.response.gain(np.array([2j * np.pi * self._carrier_hz]))[0])
        sizes = np.array([1, -1, 0])[self._conductors] * gain * random.uniform(*_CARRIER_COUNTS)
        self._carrier_counts = sizes.astype(np.float32)[:, None]

        self._supply_hz = 1000 * int(draws(self._seed, "supply", sensor.recorder).integers(*_SUPPLY_KHZ))
        since = np.arange(_TABLE_SIZE) / _TABLE_SIZE * self._rate_hz / self._supply_hz
        ring = np.exp(-since / _SUPPLY_DECAY_SAMPLES) * np.sin(2 * np.pi * since / _SUPPLY_RING_SAMPLES)
        self._spike = (ring / ring.max()).astype(np.float32)
        self._spike_counts = random.uniform(*_SUPPLY_COUNTS, (rows, 1)).astype(np.float32)

    def add_to(
        self, counts: NDArray[Any], time_ns: int, later_s: Signal, phase_rad: Signal, live: Signal | None
    ) -> None:
        """`live` is how far each conductor is in service at each sample, from 0 to 1. None: all are."""
        block, into_ns = divmod(time_ns, _BLOCK_NS)
        times_s = into_ns / NS_PER_S + later_s
        entries = _entries(phase_rad / (2 * math.pi))
        of_line = self._live.take(entries, axis=1)
        if self._has_pulses:
            self._add_corona(of_line, block, times_s, phase_rad)
        if live is not None:
            local = self._local.take(entries, axis=1)
            of_line = local + (of_line - local) * live[self._conductors]
        counts += of_line
        if self._has_pulses:
            counts += self._spike_counts * self._spike.take(_entries(times_s * self._supply_hz))
        counts += self._carrier_counts * self._carrier(block, times_s)

    def _carrier(self, block: int, times_s: Signal) -> Counts:
        blocks = range(block - 1, block + int(times_s[-1] / _BLOCK_S) + 1)
        keys = np.concatenate([_keys(self._seed, self._sensor.line, each) for each in blocks])
        keyed_s = np.arange(len(keys)) * _KEY_S - _BLOCK_S
        starts, settled = (np.searchsorted(times_s, keyed_s + lag_s) for lag_s in (0, _KEY_EDGE_S))
        level = np.repeat(keys.astype(np.float32), np.diff(starts, append=len(times_s)))
        for key in np.flatnonzero(settled > starts):
            edge = slice(starts[key], settled[key])
            risen = smooth_step((times_s[edge] - keyed_s[key]) / _KEY_EDGE_S)
            level[edge] = keys[key - 1] + (keys[key] - keys[key - 1]) * risen
        periods = times_s * self._carrier_hz
        return np.asarray(level * np.sin((2 * np.pi * (periods - np.rint(periods))).astype(np.float32)))

    def _add_corona(self, counts: Counts, block: int, times_s: Signal, phase_rad: Signal) -> None:
        length_s = _CORONA_SAMPLES / self._rate_hz
        for later in range(-1, int(times_s[-1] / _BLOCK_S) + 1):
            at_s, heights, picks = _corona(self._seed, self._sensor.id, block + later)
            at_s = at_s + later * _BLOCK_S
            for pulse in np.flatnonzero((at_s > times_s[0] - length_s) & (at_s <= times_s[-1])):
                during = slice(*np.searchsorted(times_s, [at_s[pulse], at_s[pulse] + length_s]))
                since = (times_s[during] - at_s[pulse]) * self._rate_hz
                conductor = int(picks[pulse] * (2 if self._is_dc else 3))
                # Corona is strongest at the voltage's crests, and takes their sign.
                crest = 1 if self._is_dc else np.cos(phase_rad[during] - 2 * np.pi * conductor / 3) ** 3
                counts[self._conductors == conductor, during] += (
                    heights[pulse] * crest * since * np.exp(1 - since)
                )
