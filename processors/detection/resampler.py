"""Puts a slow run on even steps, whatever its rates and its channels' skews.

Each step is the mean of a cubic spline through the samples, which shifts no phase. Splines are fitted a cycle
at a time, and cycles are counted from 1970, so neither the cutting into chunks nor a restart changes a value.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from processors.detection.oscillograph import STEPS_A_CYCLE
from processors.detection.wavelets import Floats
from processors.model.records import AC_ROLES, Channel, Chunk
from processors.model.timebase import NS_PER_S

# Design choice: half a cycle is six samples at the least, over which a spline forgets where it ended.
MARGIN_STEPS = STEPS_A_CYCLE // 2


@dataclass(frozen=True, slots=True, eq=False)
class _Piece:
    chunk: Chunk
    times_ns: NDArray[np.int64]
    values: Floats


class Resampler:
    """Positions are step numbers. Step `n` is centred `n` steps after 1970."""

    def __init__(self, first: Chunk, frequency_hz: float) -> None:
        self._rate_hz = STEPS_A_CYCLE * Fraction(frequency_hz).limit_denominator(100)
        self._step_ns = NS_PER_S / self._rate_hz
        self._rows = [row for row, channel in enumerate(first.channels) if channel.role in AC_ROLES]
        self._channels = tuple(Channel(first.channels[row].role) for row in self._rows)
        self._skews_ns = np.array([first.channels[row].skew_ns for row in self._rows])
        self._pieces: deque[_Piece] = deque()
        self._last = first
        self._start_ns = first.start_ns
        self.start = math.ceil((first.start_ns + int(self._skews_ns.max())) / self._step_ns + Fraction(1, 2))
        self.stop = self._next = self.start  # all channels' samples reach as far as `stop`
        self.count = 0  # of samples taken in

    def overlap(self, chunk: Chunk) -> int | None:
        """How many of the chunk's samples the run has had. None after a gap, or if it is unlike."""
        last = self._last
        if chunk.channels != last.channels or chunk.start_ns < self._start_ns:
            return None
        if chunk.carries_on(last):
            return 0
        repeated = round((last.time_ns(last.count - 1) - chunk.start_ns) * chunk.rate_hz / NS_PER_S) + 1
        return repeated if repeated > 0 else None

    def append(self, chunk: Chunk) -> None:
        numbers = chunk.first_sample + np.arange(chunk.count)
        times_ns = chunk.origin_ns + np.rint(numbers * float(NS_PER_S / chunk.rate_hz)).astype(np.int64)
        channels = [chunk.channels[row] for row in self._rows]
        values = chunk.samples[self._rows].astype(np.float64) * [[channel.scale] for channel in channels]
        self._pieces.append(_Piece(chunk, times_ns, values + [[channel.offset] for channel in channels]))
        self._last = chunk
        self.count += chunk.count
        reach_ns = int(times_ns[-1]) + int(self._skews_ns.min())
        self.stop = max(math.floor(reach_ns / self._step_ns + Fraction(1, 2)), self.start)

    def cycles(self, ended: bool) -> Iterator[Chunk]:
        """The steps that no later sample can change, each once."""
        while self._next < self.stop:
            stop = (self._next // STEPS_A_CYCLE + 1) * STEPS_A_CYCLE
            if not ended and stop + MARGIN_STEPS >= self.stop:
                return
            start, self._next = self._next, min(stop, self.stop)
            yield self._means(start, self._next)

    def _means(self, start: int, stop: int) -> Chunk:
        step_ns = float(self._step_ns)
        zero_ns = round(start * self._step_ns)
        edges_ns = (np.arange(stop - start + 1) - 0.5) * step_ns
        low_ns = zero_ns + round(edges_ns[0] - MARGIN_STEPS * step_ns) - int(self._skews_ns.max())
        high_ns = zero_ns + round(edges_ns[-1] + MARGIN_STEPS * step_ns) - int(self._skews_ns.min())
        while self._pieces[0].times_ns[-1] < low_ns:
            self._pieces.popleft()
        chunks, times, values = [], [], []
        for piece in self._pieces:
            if piece.times_ns[0] >= high_ns:
                break
            within = slice(*np.searchsorted(piece.times_ns, [low_ns, high_ns]))
            chunks.append(piece.chunk)
            times.append(piece.times_ns[within] - zero_ns)
            values.append(piece.values[:, within])
        area = CubicSpline(np.concatenate(times), np.concatenate(values, axis=1), axis=1).antiderivative()
        rows = np.arange(len(self._rows))
        areas = area(edges_ns - self._skews_ns[:, None])[rows, rows]
        # Some whole number of steps fills this many seconds, so the origin is exact.
        periods, first_step = divmod(start, self._rate_hz.numerator)
        return Chunk(
            self._last.sensor,
            periods * self._rate_hz.denominator * NS_PER_S,
            self._rate_hz,
            self._channels,
            np.diff(areas, axis=1).astype(np.float32) / np.float32(step_ns),
            first_step,
            clock_locked=all(chunk.clock_locked for chunk in chunks),
            clock_error_ns=max(chunk.clock_error_ns for chunk in chunks),
        )
