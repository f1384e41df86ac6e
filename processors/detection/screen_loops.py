"""The array operations of `screen` as loops, for numba. Slices keep them in vector lanes."""

from typing import Any

import numpy as np

from processors.detection import screen
from processors.detection.screen import BEFORE, BLOCK, LEAD, SHARP_SUM, SLOW_SUM, SMOOTHING, Samples
from processors.detection.wavelets import Floats

_SLOW_VALUES = BLOCK // SLOW_SUM


def join(target: Samples, earlier: Samples, later: Samples, start: int) -> None:
    head = earlier[start:][: len(target)]
    for at in range(len(head)):
        target[at] = head[at]
    tail, source = target[len(head) :], later[max(start - len(earlier), 0) :]
    for at in range(len(tail)):
        tail[at] = source[at]


def filter_sizes(held: Samples, held_count: int, samples: Samples, blocks: int) -> Floats:
    sizes = np.empty((len(held), blocks, 4))
    joined, sums = np.empty(LEAD + BLOCK, held.dtype), np.empty(LEAD + BLOCK, held.dtype)
    groups = np.empty(_SLOW_VALUES + 2, held.dtype)
    own: Any = held.dtype.type  # casts keep the arithmetic in the samples' own width
    for channel in range(len(held)):
        for block in range(blocks):
            start = BEFORE - LEAD + block * BLOCK
            if start < held_count:
                screen.join(joined, held[channel, :held_count], samples[channel], start)
                row = joined
            else:
                row = samples[channel, start - held_count :]
            for at in range(LEAD + BLOCK - SHARP_SUM + 1):
                sums[at] = row[at] + row[at + 1] + row[at + 2] + row[at + 3]
            # Only integers take a maximum in lanes, so floats lend their bits. A 16-bit total fits in 32.
            peak, total, peak_bits, narrow_total = own(0), own(0) + own(0), np.int32(0), np.int32(0)
            for at in range(LEAD + 1 - 3 * SHARP_SUM, LEAD + 1 - 3 * SHARP_SUM + BLOCK):
                middle = sums[at + SHARP_SUM]
                size = own(abs(own((sums[at + 2 * SHARP_SUM] - middle) - (middle - sums[at]))))
                if own(0.5):
                    peak_bits = np.int32(max(peak_bits, np.float32(size).view(np.int32)))
                else:
                    peak = max(peak, size)
                if own(1 << 16):
                    total += size
                else:
                    narrow_total = np.int32(narrow_total + np.int32(size))
            if own(0.5):
                peak = own(np.int32(peak_bits).view(np.float32))
            sizes[channel, block, 0], sizes[channel, block, 1] = peak, (total + narrow_total) / BLOCK
            for group in range(_SLOW_VALUES + 2):
                total = own(0) + own(0)
                for at in range(SLOW_SUM // SHARP_SUM):
                    total += sums[group * SLOW_SUM + at * SHARP_SUM]
                groups[group] = total
            peak, total = own(0), own(0) + own(0)
            for at in range(_SLOW_VALUES):
                size = own(abs(own((groups[at + 2] - groups[at + 1]) - (groups[at + 1] - groups[at]))))
                peak, total = max(peak, size), total + size
            sizes[channel, block, 2], sizes[channel, block, 3] = peak, total / _SLOW_VALUES
    return sizes


def sharpest(span: Floats, margin: int) -> tuple[int, float]:
    inner = span[margin - 3 * SHARP_SUM // 2 : 3 * SHARP_SUM // 2 - margin]
    sums = np.empty(len(inner) - SHARP_SUM + 1)
    for at in range(len(sums)):
        sums[at] = inner[at] + inner[at + 1] + inner[at + 2] + inner[at + 3]
    sizes = np.empty(len(sums) - 2 * SHARP_SUM)
    for at in range(len(sizes)):
        sizes[at] = abs(sums[at + 2 * SHARP_SUM] - 2 * sums[at + SHARP_SUM] + sums[at])
    bits, found, peak_bits = sizes.view(np.int64), 0, 0
    for at in range(len(bits)):
        peak_bits = max(peak_bits, bits[at])
    while found < len(bits) - 1 and bits[found] < peak_bits:
        found += 1
    return margin + found, sizes[found]


def smoothed_slow_peak(span: Floats) -> float:
    sums, lag = np.empty(len(span) // SMOOTHING), SLOW_SUM // SMOOTHING
    once = 0.0
    for group in range(len(sums)):
        own, total, weighted = span[group * SMOOTHING :], 0.0, 0.0
        for at in range(SMOOTHING):
            total, weighted = total + (own[at] - span[0]), weighted + (own[at] - span[0]) * (SMOOTHING - at)
        sums[group], once = once + weighted / SMOOTHING, once + total
    peak = 0.0
    for at in range(1, len(sums) - 3 * lag):
        peak = max(peak, abs(sums[at + 3 * lag] - 3 * (sums[at + 2 * lag] - sums[at + lag]) - sums[at]))
    return peak


LOOPS: dict[Any, Any] = {
    screen.join: join,
    screen.filter_sizes: filter_sizes,
    screen.sharpest: sharpest,
    screen.smoothed_slow_peak: smoothed_slow_peak,
}
