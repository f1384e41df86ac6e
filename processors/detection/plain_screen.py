"""The cheap first step: which blocks of raw samples trigger, by standing out from the blocks before them.

The screen only saves work. It passes a block on a slight doubt, and wavelets decide. This is its
plain form. `fast_screen` is the same thing compiled, and a test holds the two equal.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The constants below are fitted to simulated records, unless marked with another source.

# Design choice: the samples that are screened together.
BLOCK = 1024

# A block is held against the quietest of this many before it, so that one burst hides nothing.
HISTORY_BLOCKS = 3

# Second differences of sums of this many samples: blind to load current, and to most white noise.
SHARP_SUM = 4
SLOW_SUM = 32
LEAD = 2 * SLOW_SUM

# Statistics: a block passes if a filter peaks at this many times its usual mean size. White noise does so on
# one block in some ten thousand, and a step of five times the noise nearly always.
SHARP_RATIO = 7.6
SLOW_RATIO = 6.0

# Statistics: a block holds too few slow values to measure their noise, so it is at least what the sharp ones
# imply.
SLOW_PER_SHARP = (SLOW_SUM / SHARP_SUM) ** 0.5

# With no noise at all, rounding alone moves the filters by a few counts.
FLOOR_COUNTS = 4.0


def new_history(channels: int) -> NDArray[np.float64]:
    """Each filter's mean size on the last blocks, as (filter, channel, block). A run's first blocks pass."""
    return np.full((2, channels, HISTORY_BLOCKS), -np.inf)


def triggered_blocks(samples: NDArray[Any], history: NDArray[np.float64]) -> list[int]:
    """`samples` is `LEAD` samples followed by whole blocks. Moves `history` on."""
    channels = samples.shape[0]
    sums = np.zeros((channels, samples.shape[1] + 1))
    np.cumsum(samples, axis=1, dtype=np.float64, out=sums[:, 1:])
    sharp = sums[:, LEAD + 1 - 3 * SHARP_SUM :]
    for _ in range(3):
        sharp = sharp[:, SHARP_SUM:] - sharp[:, :-SHARP_SUM]
    slow = np.diff(sums[:, ::SLOW_SUM], n=3, axis=1)
    if samples.dtype == np.int16:
        # In 16 bits, as the compiled form works. A front so large that it wraps passes on its flanks.
        sharp, slow = ((values + 2**15) % 2**16 - 2**15 for values in (sharp, slow))
    sizes = [
        np.abs(sharp).reshape(channels, -1, BLOCK),
        np.abs(slow).reshape(channels, -1, BLOCK // SLOW_SUM),
    ]
    means = np.concatenate([history, [size.mean(axis=2) for size in sizes]], axis=2)
    history[:] = means[:, :, -HISTORY_BLOCKS:]
    quietest = np.lib.stride_tricks.sliding_window_view(means[:, :, :-1], HISTORY_BLOCKS, axis=2).min(axis=3)
    floor = FLOOR_COUNTS * (samples.dtype.kind == "i")
    triggered = sizes[0].max(axis=2) > SHARP_RATIO * quietest[0] + floor
    triggered |= (
        sizes[1].max(axis=2) > SLOW_RATIO * np.maximum(quietest[1], SLOW_PER_SHARP * quietest[0]) + floor
    )
    return [int(block) for block in np.flatnonzero(triggered.any(axis=0))]
