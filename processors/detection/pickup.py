"""Notices a change of the power-frequency currents or voltages, whether or not a front came with it.

The phases' root sum of squares is steady under a balanced load, so a few samples a millisecond are
enough to see it leave the range that it lately kept to.
"""

import numpy as np
from numpy.typing import NDArray

from processors.detection.modes import measure
from processors.detection.run_buffer import RunBuffer
from processors.detection.wavelets import Floats
from processors.model.records import AC_CURRENTS, AC_VOLTAGES

# The constants below are fitted to simulated records, unless marked with another source.

# Design choice: each reading is compared with the block before the last, so that a slow rise cannot raise its
# own pickup. A block is a cycle, over which an offset swings the sum once.
BLOCK_LOOKS = 40
WARM_UP_LOOKS = 4 * BLOCK_LOOKS

# Relay practice. Usual settings of a disturbance recorder: load and tap changers move current and voltage by
# less in a cycle.
PICKUP_RATIOS: dict[tuple[str, ...], float] = {AC_CURRENTS: 1.15, AC_VOLTAGES: 1.06}

# At a run's head the range is not known yet. Harmonics and unbalance move the sum by a third at most.
HEAD_RATIO = 1.5
HEAD_NOISE_SAMPLES = 64
HEAD_SNR = 25.0


class _Element:
    """Watches one kind of channel."""

    def __init__(self, buffer: RunBuffer, roles: tuple[str, ...], begins_quietly: bool) -> None:
        self._begins_quietly = begins_quietly
        self._buffer = buffer
        self._rows = [row for row, channel in enumerate(buffer.channels) if channel.role in roles]
        self._scales = np.array([[buffer.channels[row].scale] for row in self._rows])
        self._offsets = np.array([[buffer.channels[row].offset] for row in self._rows])
        self._ratio = PICKUP_RATIOS[roles]
        self._head_range: tuple[float, float] | None = None
        self._sizes = np.empty(0)  # from the start of the block before the last
        self._was_outside = False

    def picked_up(self, looks: Floats, first: int) -> NDArray[np.intp]:
        """Numbers of those looks that, like the one before, lie outside the range.

        A spike moves one alone.
        """
        sizes = np.sqrt(np.square(looks[self._rows] * self._scales + self._offsets).sum(axis=0))
        if self._head_range is None:
            self._head_range = self._range_at_head(sizes)
            self._sizes = np.full(2 * BLOCK_LOOKS + first % BLOCK_LOOKS, np.nan)
        known = np.concatenate([self._sizes, sizes])
        count = len(known) // BLOCK_LOOKS
        blocks = known[: count * BLOCK_LOOKS].reshape(count, BLOCK_LOOKS)
        low, high = self._ranges(blocks)
        low[np.isnan(low)], high[np.isnan(high)] = self._head_range
        earlier = np.arange(len(self._sizes), len(known)) // BLOCK_LOOKS - 2
        outside = np.concatenate([[self._was_outside], (sizes < low[earlier]) | (sizes > high[earlier])])
        self._sizes, self._was_outside = known[(count - 2) * BLOCK_LOOKS :], bool(outside[-1])
        return first + np.flatnonzero(outside[1:] & outside[:-1])

    def _ranges(self, blocks: Floats) -> tuple[Floats, Floats]:
        roughness = np.abs(np.diff(blocks, axis=1)).max(axis=1)
        return blocks.min(axis=1) / self._ratio - roughness, blocks.max(axis=1) * self._ratio + roughness

    def _range_at_head(self, sizes: Floats) -> tuple[float, float]:
        if self._begins_quietly:
            low, high = self._ranges(sizes[None, :BLOCK_LOOKS]) if len(sizes) > 1 else ([0.0], [np.inf])
            return float(low[0]), float(high[0])
        buffer, size = self._buffer, float(sizes[0])
        stop = min(buffer.start + HEAD_NOISE_SAMPLES, buffer.stop)
        if len(self._rows) < len(AC_CURRENTS) or stop - buffer.start < HEAD_NOISE_SAMPLES:
            return 0.0, np.inf  # with a phase missing, the sum swings with the cycle
        noise = measure(buffer.window(buffer.start, stop, buffer.start), HEAD_NOISE_SAMPLES).noise
        floor = HEAD_SNR * max(noise[row] for row in self._rows)
        return size / HEAD_RATIO - floor, size * HEAD_RATIO + floor


class OvercurrentPickup:
    def __init__(self, buffer: RunBuffer, stride: int, begins_quietly: bool) -> None:
        """`begins_quietly`: the run's first cycle is load, as in a relay's record, and gives the range."""
        self._buffer = buffer
        self._stride = stride
        present = {channel.role for channel in buffer.channels}
        self._elements = [
            _Element(buffer, roles, begins_quietly) for roles in PICKUP_RATIOS if present.intersection(roles)
        ]
        self.next_look = -(-buffer.start // stride) * stride
        self.warm_up_samples = WARM_UP_LOOKS * stride

    def samples_picked_up(self, stop: int) -> list[int]:
        """Looks on as far as sample `stop`."""
        if self.next_look >= stop:
            return []
        looks = self._buffer.every(self._stride, self.next_look, stop)
        first = self.next_look // self._stride
        self.next_look += looks.shape[1] * self._stride
        numbers = {int(number) for element in self._elements for number in element.picked_up(looks, first)}
        return [number * self._stride for number in sorted(numbers)]
