"""The recent samples of one unbroken run, addressed by a sample number that no chunking changes."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from processors.model.records import Chunk
from processors.model.timebase import NS_PER_S, samples_to_ns


class UnusableChunk(ValueError):
    """The detector cannot work on this chunk; the message says why."""


class RunBuffer:
    """Samples are numbered from 1970, so blocks fall in the same places after a restart."""

    def __init__(self, first: Chunk) -> None:
        self.rate_hz = first.rate_hz
        self.channels = first.channels
        self.sample_type = first.samples.dtype
        self.start = (
            first.origin_ns * first.rate_hz.numerator // (first.rate_hz.denominator * NS_PER_S)
            + first.first_sample
        )
        self.stop = self.start
        self._period_ns = NS_PER_S / float(first.rate_hz)
        self._last = first.cut(0, 0)
        self._next_sample = first.first_sample
        self._chunks: deque[tuple[int, Chunk]] = deque()

    @property
    def count(self) -> int:
        return self.stop - self.start

    def overlap(self, chunk: Chunk) -> int | None:
        """How many of the chunk's samples the run has had: negative after a gap, None if it is unlike."""
        last = self._last
        if (
            (chunk.channels is not self.channels and chunk.channels != self.channels)
            or (chunk.rate_hz is not self.rate_hz and chunk.rate_hz != self.rate_hz)
            or chunk.samples.dtype != self.sample_type
        ):
            return None
        ahead = round((chunk.origin_ns - last.origin_ns) / self._period_ns)
        return self._next_sample - chunk.first_sample - ahead

    def append(self, chunk: Chunk) -> None:
        if count := chunk.count:
            self._chunks.append((self.stop, chunk))
            self._last, self._next_sample = chunk, chunk.first_sample + count
            self.stop += count

    def forget_before(self, sample: int) -> None:
        while len(self._chunks) > 1 and self._chunks[1][0] <= sample:
            self._chunks.popleft()

    def samples(self, start: int, stop: int) -> NDArray[Any]:
        """With no copy, where one chunk holds them all."""
        views: list[NDArray[Any]] = []
        for first, chunk in reversed(self._chunks):
            if first == start and stop == first + chunk.samples.shape[1] and not views:
                return chunk.samples
            if first < stop:
                views.append(chunk.samples[:, max(start - first, 0) : stop - first])
            if first <= start:
                break
        return np.concatenate(views[::-1], axis=1) if len(views) > 1 else views[0]

    def every(self, stride: int, start: int, stop: int) -> NDArray[Any]:
        """The samples at `start`, `start + stride` and so on."""
        return np.concatenate(
            [
                chunk.samples[
                    :, (start - first) % stride if first > start else start - first : stop - first : stride
                ]
                for first, chunk in self._chunks
                if first < stop
            ],
            axis=1,
        )

    def time_ns(self, sample: int) -> int:
        first, holder = self._holding(sample)
        return holder.time_ns(sample - first)

    def _holding(self, sample: int) -> tuple[int, Chunk]:
        return next(item for item in reversed(self._chunks) if item[0] <= sample)

    def window(self, start: int, stop: int, timed_at: int) -> Chunk:
        """A copy of the samples, on the clock of the chunk that holds sample `timed_at`."""
        first, holder = self._holding(timed_at)
        origin_ns, first_sample = holder.origin_ns, holder.first_sample + start - first
        if first_sample < 0:
            origin_ns, first_sample = origin_ns + samples_to_ns(first_sample, self.rate_hz), 0
        return replace(
            holder,
            origin_ns=origin_ns,
            first_sample=first_sample,
            samples=self.samples(start, stop).copy(),
            ends_run=True,
        )
