"""Catches a fault that launches no usable front, as one near voltage zero does, by its current alone.

The three phases' root sum of squares is steady under any balanced load, so a few samples a
millisecond are enough to see it swell.
"""

import math
from dataclasses import dataclass

import numpy as np

from processors.detection.channels import repair
from processors.detection.modes import physical, quiet_noise
from processors.detection.run_buffer import RunBuffer
from processors.detection.trace import outline
from processors.records import AC_CURRENTS, NO_FRONT, Arrival, Detection, Front
from processors.timebase import NS_PER_MS

LOOK_EVERY_S = 0.0005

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


@dataclass(slots=True)
class SwellWatch:
    buffer: RunBuffer
    rows: list[int]
    frequency_hz: float
    stride: int
    looked: int  # the sample of the next look
    largest: dict[int, float]  # by block
    head: list[float]

    @classmethod
    def on(cls, buffer: RunBuffer, frequency_hz: float) -> "SwellWatch | None":
        roles = [channel.role for channel in buffer.channels]
        if not frequency_hz or not set(AC_CURRENTS) <= set(roles):
            return None
        stride = 2 ** math.floor(math.log2(LOOK_EVERY_S * buffer.rate_hz))
        rows = [roles.index(role) for role in AC_CURRENTS]
        return cls(buffer, rows, frequency_hz, stride, -(-buffer.start // stride) * stride, {}, [])

    def samples(self, seconds: float) -> int:
        return math.ceil(seconds * self.buffer.rate_hz)

    def swells_before(self, stop: int) -> list[int]:
        """The samples of the looks before `stop`, not yet made, at which the current had swollen."""
        if self.looked >= stop:
            return []
        channels = [self.buffer.channels[row] for row in self.rows]
        raw = self.buffer.samples(self.looked, stop)[self.rows, :: self.stride]
        values = raw * np.array([[channel.scale] for channel in channels]) + np.array(
            [[channel.offset] for channel in channels]
        )
        floor = SWELL_COUNTS * max(abs(channel.scale) for channel in channels)
        swells = []
        for size in np.sqrt(np.square(values).sum(axis=0)).tolist():
            block = self.looked // (self.stride * BLOCK_LOOKS)
            if len(self.head) < HEAD_LOOKS:
                self.head.append(size)
            elif size > SWELL_RATIO * self.largest.get(block - 2, max(self.head)) + floor:
                swells.append(self.looked)
            self.largest[block] = max(size, self.largest.get(block, 0.0))
            self.largest.pop(block - 3, None)
            self.looked += self.stride
        return swells

    def read(self, swell: int, stop: int) -> Detection | None:
        buffer = self.buffer
        low = max(swell - self.samples(BEFORE_S), buffer.start)
        capture = buffer.window(low, min(swell + self.samples(AFTER_S), stop), swell)
        quiet = min(self.samples(QUIET_S), swell - low)
        repaired = repair(capture, quiet)
        trace = outline(repaired.chunk, quiet, quiet, self.frequency_hz)
        changes = (
            np.array([trace.values[role] for role in AC_CURRENTS if role in trace.values]) if trace else None
        )
        if trace is None or changes is None or not changes.size:
            return None
        size = np.linalg.norm(changes, axis=0)
        level = np.linalg.norm(physical(capture)[self.rows, swell - low])
        # One wild sample also swells a look.
        if size[-3:].max() < level * (1 - 1 / SWELL_RATIO) / 2:
            return None
        least = max(ONSET_SHARE * size.max(), ONSET_SNR * float(quiet_noise(capture, quiet)[self.rows].max()))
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
