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

from processors.detection.oscillograph import STEPS_A_CYCLE
from processors.detection.spline import spline_areas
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
        # This many steps fill this many whole seconds exactly. Integers are quicker than fractions.
        self._period_steps, self._period_ns = self._rate_hz.numerator, self._rate_hz.denominator * NS_PER_S
        self._rows = [row for row, channel in enumerate(first.channels) if channel.role in AC_ROLES]
        self._channels = tuple(Channel(first.channels[row].role) for row in self._rows)
        channels = [first.channels[row] for row in self._rows]
        self._scales = np.array([[channel.scale] for channel in channels], np.float64)
        self._offsets = np.array([[channel.offset] for channel in channels], np.float64)
        skews_ns = [channel.skew_ns for channel in channels]
        self._least_skew_ns, self._most_skew_ns = min(skews_ns), max(skews_ns)
        step_ns = self._step_ns = self._period_ns / self._period_steps
        self._edges_ns = (np.arange(STEPS_A_CYCLE + 1) - 0.5) * step_ns - np.array(skews_ns)[:, None]
        self._pieces: deque[_Piece] = deque()
        self._last = first
        self._start_ns = first.start_ns
        self.start = math.ceil(
            (first.start_ns + self._most_skew_ns) * self._rate_hz / NS_PER_S + Fraction(1, 2)
        )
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
        numbers = np.arange(chunk.first_sample, chunk.first_sample + chunk.count)
        period_ns = NS_PER_S * chunk.rate_hz.denominator / chunk.rate_hz.numerator
        times_ns = chunk.origin_ns + np.rint(numbers * period_ns).astype(np.int64)
        values = chunk.samples.take(self._rows, axis=0) * self._scales + self._offsets
        self._pieces.append(_Piece(chunk, times_ns, values))
        self._last = chunk
        self.count += chunk.count
        reach_ns = int(times_ns[-1]) + self._least_skew_ns
        nearest = (2 * reach_ns * self._period_steps + self._period_ns) // (2 * self._period_ns)
        self.stop = max(nearest, self.start)

    def cycles(self, ended: bool) -> Iterator[Chunk]:
        """The steps that no later sample can change, each once."""
        while self._next < self.stop:
            stop = (self._next // STEPS_A_CYCLE + 1) * STEPS_A_CYCLE
            if not ended and stop + MARGIN_STEPS >= self.stop:
                return
            start, self._next = self._next, min(stop, self.stop)
            yield self._means(start, self._next)

    def _means(self, start: int, stop: int) -> Chunk:
        step_ns = self._step_ns
        zero_ns = round(Fraction(start * self._period_ns, self._period_steps))
        low_ns = zero_ns + round(-0.5 * step_ns - MARGIN_STEPS * step_ns) - self._most_skew_ns
        high_ns = (
            zero_ns + round((stop - start - 0.5) * step_ns + MARGIN_STEPS * step_ns) - self._least_skew_ns
        )
        while self._pieces[0].times_ns[-1] < low_ns:
            self._pieces.popleft()
        chunks, times, values = [], [], []
        for piece in self._pieces:
            if piece.times_ns[0] >= high_ns:
                break
            within = slice(piece.times_ns.searchsorted(low_ns), piece.times_ns.searchsorted(high_ns))
            chunks.append(piece.chunk)
            times.append(piece.times_ns[within])
            values.append(piece.values[:, within])
        knots_ns = (np.concatenate(times) - zero_ns).astype(np.float64)
        areas = spline_areas(knots_ns, np.concatenate(values, axis=1), self._edges_ns[:, : stop - start + 1])
        periods, first_step = divmod(start, self._period_steps)
        return Chunk(
            self._last.sensor,
            periods * self._period_ns,
            self._rate_hz,
            self._channels,
            areas.astype(np.float32) / np.float32(step_ns),
            first_step,
            clock_locked=all(chunk.clock_locked for chunk in chunks),
            clock_error_ns=max(chunk.clock_error_ns for chunk in chunks),
        )
