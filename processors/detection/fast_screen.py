"""`plain_screen.triggered_blocks` for 16-bit samples, compiled. Being exact, it may take over in mid-run."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from processors.compiling.jit import compiled
from processors.detection.plain_screen import (
    BLOCK,
    FLOOR_COUNTS,
    HISTORY_BLOCKS,
    LEAD,
    SHARP_RATIO,
    SHARP_SUM,
    SLOW_PER_SHARP,
    SLOW_RATIO,
    SLOW_SUM,
)

Counts = NDArray[np.int16]

_SLOW_VALUES = BLOCK // SLOW_SUM


@compiled
def _is_triggered(row: Counts, history: NDArray[np.float64], channel: int, sums: Counts) -> bool:
    """`row` is one channel's lead and block. The casts keep the arithmetic in 16-bit vector lanes."""
    for at in range(LEAD + BLOCK - SHARP_SUM + 1):
        sums[at] = np.int16(row[at] + row[at + 1] + row[at + 2] + row[at + 3])
    peak, total = np.uint16(0), np.uint32(0)
    first = LEAD + 1 - 3 * SHARP_SUM
    for at in range(first, first + BLOCK):
        size = np.uint16(abs(np.int16(sums[at] - 2 * sums[at + SHARP_SUM] + sums[at + 2 * SHARP_SUM])))
        peak, total = np.uint16(max(peak, size)), np.uint32(total + size)
    slow_peak = slow_total = earlier = before = np.int64(0)
    for block in range(_SLOW_VALUES + 2):
        part = sums[block * SLOW_SUM :]
        now = part[0] + part[4] + part[8] + part[12] + part[16] + part[20] + part[24] + part[28]
        if block >= 2:
            slow = abs(np.int64(np.int16(now - 2 * before + earlier)))
            slow_peak, slow_total = max(slow_peak, slow), slow_total + slow
        earlier, before = before, now
    sharp_level = slow_level = np.inf
    for back in range(HISTORY_BLOCKS):
        sharp_level = min(sharp_level, history[0, channel, back])
        slow_level = min(slow_level, history[1, channel, back])
        if back:
            history[0, channel, back - 1] = history[0, channel, back]
            history[1, channel, back - 1] = history[1, channel, back]
    history[0, channel, HISTORY_BLOCKS - 1] = total / BLOCK
    history[1, channel, HISTORY_BLOCKS - 1] = slow_total / _SLOW_VALUES
    return bool(
        peak > SHARP_RATIO * sharp_level + FLOOR_COUNTS
        or slow_peak > SLOW_RATIO * max(slow_level, SLOW_PER_SHARP * sharp_level) + FLOOR_COUNTS
    )


@compiled
def _screen(
    earlier: Counts,
    latest: Counts,
    start: int,
    stop: int,
    history: NDArray[np.float64],
    sums: Counts,
    joined: Counts,
    triggered: NDArray[np.uint8],
) -> int:
    held = earlier.shape[1]
    blocks = (held + stop - start - LEAD) // BLOCK
    triggered[:blocks] = 0
    count = 0
    for channel in range(latest.shape[0]):
        for block in range(blocks):
            at = block * BLOCK - held
            if at >= 0:
                found = _is_triggered(
                    latest[channel, start + at : start + at + LEAD + BLOCK], history, channel, sums
                )
            else:
                old = min(-at, LEAD + BLOCK)
                own, rest = earlier[channel, block * BLOCK :], latest[channel, start:]
                for index in range(old):
                    joined[index] = own[index]
                tail = joined[old:]
                for index in range(LEAD + BLOCK - old):
                    tail[index] = rest[index]
                found = _is_triggered(joined, history, channel, sums)
            triggered[block] |= found
            count += found
    return count


class FastScreen:
    def __init__(self, history: NDArray[np.float64]) -> None:
        self._history = history
        self._sums = np.empty(LEAD + BLOCK, np.int16)
        self._joined = np.empty(LEAD + BLOCK, np.int16)
        self._triggered = np.empty(0, np.uint8)

    def triggered_blocks(self, earlier: Sequence[Counts], latest: Counts, start: int, stop: int) -> list[int]:
        head = (
            earlier[0].copy()
            if len(earlier) == 1
            else np.ascontiguousarray(np.concatenate([latest[:, :0], *earlier], axis=1))
        )
        if not latest.flags.c_contiguous:
            latest, start, stop = latest[:, start:stop].copy(), 0, stop - start
        blocks = (head.shape[1] + stop - start - LEAD) // BLOCK
        if blocks > len(self._triggered):
            self._triggered = np.empty(blocks, np.uint8)
        if not _screen(
            head,
            latest,
            start,
            stop,
            self._history,
            self._sums,
            self._joined,
            self._triggered,
        ):
            return []
        return [int(block) for block in np.flatnonzero(self._triggered[:blocks])]
