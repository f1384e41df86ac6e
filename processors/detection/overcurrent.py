"""Catches a fault that launches no usable front, as one near voltage zero does, by its current alone.

The three phases' root sum of squares is steady under any balanced load, so a few samples a
millisecond are enough to see it swell.
"""

import math
from collections import deque

import numpy as np

from processors.detection.channels import repair
from processors.detection.modes import physical, quiet_noise
from processors.detection.run_buffer import RunBuffer
from processors.detection.trace import outline
from processors.model.records import AC_CURRENTS, NO_FRONT, Arrival, Detection, Front
from processors.model.timebase import NS_PER_MS

LOOK_EVERY_S = 0.0005

# Looks are cheap only in bulk. A fault with no front is found this much later for it.
BATCH_S = 0.15

# A look is held against the largest of the block before the last, so a slow rise cannot lift its own bar.
BLOCK_LOOKS = 32
HEAD_LOOKS = 2

# Harmonics and unbalance move the sum by a third at most. An idle line's noise stays under the counts.
SWELL_RATIO = 1.6
SWELL_COUNTS = 60.0

# The capture starts well before the current has grown, and the next may come once a breaker has had its time.
BEFORE_S = 0.006
AFTER_S = 0.003
QUIET_S = 0.0004
PAUSE_S = 0.15

# The current has set off once it has made this share of its change, or this many times the noise.
ONSET_SHARE = 0.03
ONSET_SNR = 6.0
ONSET_ERROR_NS = 0.5 * NS_PER_MS


class SwellWatch:
    def __init__(self, buffer: RunBuffer, frequency_hz: float) -> None:
        roles = [channel.role for channel in buffer.channels]
        rate_hz = float(buffer.rate_hz)
        self._buffer = buffer
        self._frequency_hz = frequency_hz
        self._rows = [roles.index(role) for role in AC_CURRENTS]
        self._scales = np.array([[buffer.channels[row].scale] for row in self._rows])
        self._offsets = np.array([[buffer.channels[row].offset] for row in self._rows])
        self._floor = SWELL_COUNTS * float(np.abs(self._scales).max())
        self._stride = 2 ** math.floor(math.log2(LOOK_EVERY_S * rate_hz))
        self._before, self._after, self._quiet, self._pause, self._batch = (
            math.ceil(seconds * rate_hz) for seconds in (BEFORE_S, AFTER_S, QUIET_S, PAUSE_S, BATCH_S)
        )
        self._looked = -(-buffer.start // self._stride) * self._stride  # the sample of the next look
        self._largest: dict[int, float] = {}  # by block
        self._head: list[float] = []
        self.swells: deque[int] = deque()
        self.paused_until = buffer.start  # a swell before this belongs to a surge already read
        self.warm_up_samples = 3 * BLOCK_LOOKS * self._stride

    @staticmethod
    def suits(buffer: RunBuffer) -> bool:
        return set(AC_CURRENTS) <= {channel.role for channel in buffer.channels}

    @property
    def needed_from(self) -> int:
        return (self.swells[0] if self.swells else self._looked) - self._before

    def pause_from(self, sample: int) -> None:
        self.paused_until = sample + self._pause

    def advance(self, stop: int, interrupted: bool) -> list[Detection]:
        """Read the swells before `stop`. If `interrupted`, a front or the run's end lies there."""
        # What a run's head gives must come within the warm-up, where a restart passes over it.
        is_head = self._looked < self._buffer.start + self.warm_up_samples
        if not (interrupted or is_head or self.swells or stop - self._looked > self._batch):
            return []
        self._look_to(stop)
        detections = []
        while self.swells:
            swell = self.swells[0]
            if swell >= self.paused_until:
                if not interrupted and stop < swell + self._after:
                    break
                if found := self._read(swell, max(stop, swell + 1)):
                    detections.append(found)
                    self.pause_from(swell)
            self.swells.popleft()
        return detections

    def _look_to(self, stop: int) -> None:
        if self._looked >= stop:
            return
        values = (
            self._buffer.every(self._stride, self._looked, stop)[self._rows] * self._scales + self._offsets
        )
        sizes = np.sqrt(np.square(values).sum(axis=0))
        first, count = self._looked // self._stride, len(sizes)
        self._head += sizes[: HEAD_LOOKS - len(self._head)].tolist()
        edges = [0, *range(-first % BLOCK_LOOKS or BLOCK_LOOKS, count, BLOCK_LOOKS)]
        tops = np.maximum.reduceat(sizes, edges).tolist()
        for block, (low, top) in enumerate(zip(edges, tops, strict=True), first // BLOCK_LOOKS):
            bar = SWELL_RATIO * self._largest.get(block - 2, max(self._head)) + self._floor
            if top > bar:
                high = (block + 1) * BLOCK_LOOKS - first
                self.swells += (
                    self._looked + (low + np.flatnonzero(sizes[low:high] > bar)) * self._stride
                ).tolist()
            self._largest[block] = max(top, self._largest.get(block, 0.0))
            self._largest.pop(block - 3, None)
        self._looked += count * self._stride

    def _read(self, swell: int, stop: int) -> Detection | None:
        buffer = self._buffer
        low = max(swell - self._before, buffer.start)
        capture = buffer.window(low, min(swell + self._after, stop), swell)
        quiet = min(self._quiet, swell - low)
        repaired = repair(capture, quiet)
        trace = outline(repaired.chunk, quiet, quiet, self._frequency_hz)
        changes = (
            np.array([trace.values[role] for role in AC_CURRENTS if role in trace.values]) if trace else None
        )
        if trace is None or changes is None or not changes.size:
            return None
        size = np.linalg.norm(changes, axis=0)
        level = np.linalg.norm(physical(capture)[self._rows, swell - low])
        # One wild sample also swells a look.
        if size[-3:].max() < level * (1 - 1 / SWELL_RATIO) / 2:
            return None
        least = max(
            ONSET_SHARE * size.max(), ONSET_SNR * float(quiet_noise(capture, quiet)[self._rows].max())
        )
        begun = int(np.flatnonzero(size[: size.argmax() + 1] <= least).max(initial=0))
        arrival = Arrival(
            capture.sensor,
            (Front(trace.start_ns + round(begun * trace.step_ns), error_ns=ONSET_ERROR_NS),),
            "current",
            end_ns=capture.end_ns,
            trace=trace,
            clock_locked=capture.clock_locked,
            clock_error_ns=capture.clock_error_ns,
            flags=(*repaired.flags, NO_FRONT),
        )
        return Detection(arrival, capture)
