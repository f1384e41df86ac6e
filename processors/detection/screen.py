"""The cheap first step: which blocks of raw samples trigger, by standing out from the blocks before them.

The screen only saves work. It passes a block on a slight doubt, and wavelets decide. What it does set aside
is what they would: small pulses and keyed carrier, which leave no step behind, and the crests of harmonics.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from processors.compiling import fastest
from processors.detection.wavelets import Floats
from processors.model.records import FRONT_ONLY, Channel

Samples = NDArray[Any]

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

# A pulse of corona is over within this many samples of its peak. A block seldom has more than a few.
PULSE_REACH = 8
MAX_PULSES = 3
# In mean sizes of the sharp filter: 35 times white noise, a little under what makes a pulse a surge.
TALL_PULSE_RATIO = 9.0
# Means over this many samples cancel most of a carrier, and leave the slow filter this share of a step.
SMOOTHING = 16
SMOOTHED_SHARE = 0.75

# Harmonics add up to the same crests in every cycle. A slow peak is news if it is this many times what the
# last two cycles both showed at that moment. No crest excuses more than a few times the usual limit.
RECURRING_RATIO = 1.7
MAX_RECURRING_LIMITS = 3.0

# A block is judged with this many samples on either side.
BEFORE = 3 * LEAD
AFTER = 2 * LEAD
SPAN = BEFORE + BLOCK + AFTER
_BRIDGE_REACH = PULSE_REACH + SLOW_SUM


_SHARP_PEAK, _SHARP_MEAN, _SLOW_PEAK, _SLOW_MEAN = range(4)


class Screen:
    """Of one run. Its first `BEFORE` samples are followed by block 0."""

    def __init__(
        self, channels: tuple[Channel, ...], sample_type: np.dtype[Any], cycle_samples: float
    ) -> None:
        """`cycle_samples` is 0 where there is no power frequency."""
        self._cycle_blocks = cycle_samples / BLOCK
        self.history_blocks = max(HISTORY_BLOCKS, int(2 * self._cycle_blocks) + 1)
        # A ring of the last blocks' `filter_sizes`. A run's first blocks pass.
        self._history = np.full((len(channels), self.history_blocks, 4), -np.inf)
        self._shows_levels = np.array([channel.role not in FRONT_ONLY for channel in channels])
        self._floor = FLOOR_COUNTS * (sample_type.kind == "i")
        self._held = np.empty((len(channels), SPAN), sample_type)
        self._held_count = 0
        self.blocks = 0

    def triggered_blocks(self, samples: Samples) -> list[int]:
        """The numbers of those that these further samples complete."""
        flags = samples.flags
        if flags.writeable or not flags.c_contiguous:  # each kind of array would be compiled apart
            samples = np.ascontiguousarray(samples).view()
            samples.flags.writeable = False
        first, held_count = self.blocks, self._held_count
        found, self.blocks, self._held_count = fastest(screen)(
            self._held,
            held_count,
            samples,
            first,
            self._history,
            self._cycle_blocks,
            self._shows_levels,
            self._floor,
        )
        return found


def screen(
    held: Samples,
    held_count: int,
    samples: Samples,
    first_block: int,
    history: Floats,
    cycle_blocks: float,
    shows_levels: NDArray[np.bool_],
    floor: float,
) -> tuple[list[int], int, int]:
    """Of what is held and then `samples`: the triggered blocks, the next block, and the new `held_count`."""
    count, ring = held_count + samples.shape[1], history.shape[1]
    blocks = max(count - BEFORE - AFTER, 0) // BLOCK
    sizes = filter_sizes(held, held_count, samples, blocks)
    span, found = np.empty(SPAN), []
    for block in range(blocks):
        number, is_triggered = first_block + block, False
        for channel in range(len(held)):
            sharp = slow = np.inf
            for back in range(1, HISTORY_BLOCKS + 1):
                sharp = min(sharp, history[channel, (number - back) % ring, _SHARP_MEAN])
                slow = min(slow, history[channel, (number - back) % ring, _SLOW_MEAN])
            sharp_limit = SHARP_RATIO * sharp + floor
            slow_limit = SLOW_RATIO * max(slow, SLOW_PER_SHARP * sharp) + floor
            if not is_triggered and (
                sizes[channel, block, _SHARP_PEAK] > sharp_limit
                or sizes[channel, block, _SLOW_PEAK] > slow_limit
            ):
                join(span, held[channel, :held_count], samples[channel], block * BLOCK)
                recurring = RECURRING_RATIO * _recurring_peak(history[channel], number, cycle_blocks)
                slow_limit = min(
                    max(SMOOTHED_SHARE * slow_limit, recurring), MAX_RECURRING_LIMITS * slow_limit
                )
                is_triggered = not shows_levels[channel] or _is_more_than_pulses(
                    span, TALL_PULSE_RATIO * sharp, sharp_limit, slow_limit
                )
            for kind in range(4):
                history[channel, number % ring, kind] = sizes[channel, block, kind]
        if is_triggered:
            found.append(number)
    for channel in range(len(held)):
        rest = held[channel, : count - blocks * BLOCK]
        join(rest, held[channel, :held_count], samples[channel], blocks * BLOCK)
    return found, first_block + blocks, count - blocks * BLOCK


def _recurring_peak(history: Floats, number: int, cycle_blocks: float) -> float:
    """A moment one cycle before a block lies in one of two blocks."""
    least = np.inf if cycle_blocks >= 1 else 0.0
    for cycles in range(1, 3):
        later = (number - int(cycles * cycle_blocks)) % len(history)
        least = min(least, max(history[later, _SLOW_PEAK], history[later - 1, _SLOW_PEAK]))
    return least


def _is_more_than_pulses(span: Floats, tall: float, sharp_limit: float, slow_limit: float) -> bool:
    """Cuts the sharpest few pulses out of `span`, and asks the slow filter again. A step survives that."""
    for _ in range(MAX_PULSES):
        at, size = sharpest(span, _BRIDGE_REACH)
        if size <= sharp_limit:
            break
        before = span[at - _BRIDGE_REACH : at - PULSE_REACH].sum() / SLOW_SUM
        after = span[at + PULSE_REACH : at + _BRIDGE_REACH].sum() / SLOW_SUM
        for offset in range(-PULSE_REACH, PULSE_REACH):
            bridge = (before + after) / 2 + (after - before) * (offset + 0.5) / (2 * PULSE_REACH + SLOW_SUM)
            if abs(span[at + offset] - bridge) > tall:
                return True
            span[at + offset] = bridge
    return smoothed_slow_peak(span[LEAD:-LEAD]) > slow_limit


def join(target: Samples, earlier: Samples, later: Samples, start: int) -> None:
    """Fills `target` from the two, end to end."""
    target[:] = np.concatenate([earlier[start:], later[max(start - len(earlier), 0) :][: len(target)]])[
        : len(target)
    ]


def filter_sizes(held: Samples, held_count: int, samples: Samples, blocks: int) -> Floats:
    """By channel and block: the sharp filter's peak and mean size, and the slow one's.

    In the samples' own type. A front so large that it wraps passes on its flanks.
    """
    if not blocks:
        return np.empty((len(held), 0, 4))
    rows = np.concatenate([held[:, :held_count], samples], axis=1)[:, BEFORE - LEAD : BEFORE + blocks * BLOCK]
    with np.errstate(over="ignore", invalid="ignore"):
        sums = rows[:, :-3] + rows[:, 1:-2] + rows[:, 2:-1] + rows[:, 3:]
        groups = sums[:, ::SHARP_SUM].reshape(len(rows), -1, SLOW_SUM // SHARP_SUM).sum(2, sums.dtype)
        sharp = _bend(sums[:, LEAD + 1 - 3 * SHARP_SUM :], SHARP_SUM).reshape(len(rows), blocks, -1)
        slow = _bend(groups, 1).reshape(len(rows), blocks, -1)
    return np.stack([sharp.max(2), sharp.mean(2, float), slow.max(2), slow.mean(2, float)], axis=2)


def _bend(values: Samples, lag: int) -> Samples:
    slopes = values[..., lag:] - values[..., :-lag]
    return np.asarray(np.abs(slopes[..., lag:] - slopes[..., :-lag]))


def sharpest(span: Floats, margin: int) -> tuple[int, float]:
    """The middle and the size of the sharp filter's peak, at least `margin` from either end."""
    inner = span[margin - 3 * SHARP_SUM // 2 : 3 * SHARP_SUM // 2 - margin]
    sizes = _bend(inner[:-3] + inner[1:-2] + inner[2:-1] + inner[3:], SHARP_SUM)
    return margin + int(sizes.argmax()), float(sizes.max())


def smoothed_slow_peak(span: Floats) -> float:
    """At every `SMOOTHING`-th sample, so that no step falls between two looks."""
    twice_summed = np.cumsum(np.cumsum(span - span[0]))[SMOOTHING - 1 :: SMOOTHING]
    sums, lag = np.diff(twice_summed) / SMOOTHING, SLOW_SUM // SMOOTHING
    return float(_bend(sums[lag:] - sums[:-lag], lag).max())
