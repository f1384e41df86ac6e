"""Passes over the blocks in which `dc_start.first_start`, its plain twin, would find nothing.

It makes the same tests, compiled, and each leans toward a start. The twin then searches every block that is
not passed over, so the screen may take over in mid-run and changes no result.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from processors.compiling.jit import compiled
from processors.detection.dc_start import (
    ABRUPT_SHARE,
    BLOCK,
    CREEP_LOAD_SHARE,
    CREEP_RATED_SHARE,
    CREEP_SAMPLES,
    DIP_SHARE,
    HISTORY,
    MIN_REACTOR_SHARE,
    MIN_STEP_SHARE,
    OVERCURRENT_RATIO,
    SETTLE,
    SPAN,
    STEP_SNR,
    WINDOW,
    rows_by_kind,
)
from processors.detection.modes import QUANTISATION_NOISE
from processors.detection.wavelets import MAD_TO_SIGMA, Floats
from processors.model.records import Channel

# Arithmetic: a share of the window's summed sizes, far over what rounding can part the twins' sums by.
_SLACK_SHARE = 1e-12

_FIRST = 2 * SPAN  # the step filter looks back this far
_STOP = HISTORY + BLOCK
_BENDS = HISTORY - 3  # second differences that give the white noise


def screen_for(
    channels: tuple[Channel, ...], is_counts: bool, run: int, rated_a: float, watch_dips: bool
) -> Callable[[Floats], bool]:
    """Tells whether a start may lie in a block, from its window's samples as they were sent."""
    currents, volts, reactors = (np.array(rows, np.int64) for rows in rows_by_kind(channels))
    units = np.array(
        [(one.scale, one.offset, abs(one.scale) * QUANTISATION_NOISE * is_counts) for one in channels], float
    )
    return lambda raw: _may_start(raw, units, currents, volts, reactors, run, rated_a, watch_dips)


@compiled
def _least_white_noise(values: Floats) -> float:
    """No more than `white_noise` of the history. A bound on its quartile saves sorting."""
    sizes = np.empty(_BENDS)
    bound = 0.0
    for at in range(_BENDS):
        sizes[at] = abs(values[at] - 2 * values[at + 1] + values[at + 2])
        bound += sizes[at] / _BENDS
    for _ in range(4):
        under = 0
        for at in range(_BENDS):
            under += sizes[at] < bound
        if under <= 3 * _BENDS // 4:
            total = 0.0
            for at in range(_BENDS):
                total += min(sizes[at], 5 * MAD_TO_SIGMA * bound)
            return total / _BENDS * math.sqrt(math.pi / 2 / 6)
        bound /= 2
    return 0.0


@compiled
def _is_over_noise(size: float, values: Floats, rounding: float) -> bool:
    return size > STEP_SNR * rounding and size > STEP_SNR * _least_white_noise(values)


@compiled
def _stands_out(size: float, sizes: Floats, values: Floats, rounding: float) -> bool:
    """To be well over the median of the history's `sizes`, it must be well over half of them."""
    under = 0
    for at in range(_FIRST, HISTORY):
        under += STEP_SNR * MAD_TO_SIGMA * sizes[at] < size
    return 2 * under >= HISTORY - _FIRST and _is_over_noise(size, values, rounding)


@compiled
def _may_start(
    raw: Floats,
    units: Floats,
    currents: NDArray[np.int64],
    volts: NDArray[np.int64],
    reactors: NDArray[np.int64],
    run: int,
    rated_a: float,
    watch_dips: bool,
) -> bool:
    """`units` holds each channel's scale, offset and noise of rounding."""
    values = np.zeros((len(raw), WINDOW))
    means = np.empty((len(raw), WINDOW - SPAN + 1))  # of the span that begins there
    for row in range(len(raw)):
        scale, offset = units[row, 0] / run, units[row, 1]
        for part in range(run):
            for at in range(WINDOW):
                values[row, at] += raw[row, at * run + part]
        for at in range(WINDOW):
            values[row, at] = values[row, at] * scale + offset
        for at in range(WINDOW - SPAN + 1):
            total = 0.0
            for lag in range(SPAN):
                total += values[row, at + lag]
            means[row, at] = total / SPAN
    slack = 0.0
    for at in range(WINDOW):
        column = 0.0
        for row in range(len(raw)):
            column += abs(values[row, at]) + abs(units[row, 1])
        slack += _SLACK_SHARE * column
    pole_volts = 0.0
    for row in volts:
        pole_volts = max(pole_volts, abs(values[row, 0]))
    sizes = np.empty(_STOP)

    limit_a = OVERCURRENT_RATIO * rated_a if rated_a else math.inf
    for row in currents:
        value, mean, peak = values[row], means[row], 0.0
        for at in range(_FIRST, _STOP):
            slope = (mean[at - SPAN] - mean[at - 2 * SPAN]) / SPAN
            sizes[at] = abs(mean[at + SETTLE] - mean[at - SPAN] - slope * (SPAN + SETTLE))
        for at in range(HISTORY, _STOP):
            if abs(value[at]) + slack > limit_a >= abs(value[at - 1]) - slack:
                return True
            slope = (mean[at - SPAN] - mean[at - 2 * SPAN]) / SPAN
            jump = value[at + SETTLE] - value[at - 1] - slope * (SETTLE + 1)
            if abs(jump) + slack > ABRUPT_SHARE * sizes[at]:
                peak = max(peak, sizes[at] + slack)
        if peak > MIN_STEP_SHARE * rated_a and _stands_out(peak, sizes, value, units[row, 2]):
            return True

    for row in reactors:
        value, mean, peak = values[row], means[row], 0.0
        for at in range(_FIRST, _STOP):
            slope = (mean[at - SPAN] - mean[at - 2 * SPAN]) / SPAN
            sizes[at] = abs(value[at] - mean[at - SPAN] - slope * (SPAN + 1) / 2)
        for at in range(HISTORY, _STOP):
            peak = max(peak, sizes[at] + slack)
        if peak > MIN_REACTOR_SHARE * pole_volts and _stands_out(peak, sizes, value, units[row, 2]):
            return True

    for row in volts[: len(volts) * watch_dips]:
        fall = 0.0
        for at in range(HISTORY, _STOP):
            fall = max(fall, abs(means[row, at - 2 * SPAN] - means[row, at + SETTLE]) + slack)
        if fall > DIP_SHARE * pole_volts and _is_over_noise(fall, values[row], units[row, 2]):
            return True

    if len(currents) < 2:
        return False
    positive, negative, creep = currents[0], currents[1], 0.0
    for at in range(HISTORY, _STOP):
        one = means[positive, at + SETTLE] - means[positive, at - CREEP_SAMPLES - SPAN]
        other = means[negative, at + SETTLE] - means[negative, at - CREEP_SAMPLES - SPAN]
        creep = max(creep, abs(one + other) + slack - CREEP_LOAD_SHARE * min(abs(one), abs(other)))
    return (
        creep > CREEP_RATED_SHARE * rated_a
        and _is_over_noise(creep, values[positive], units[positive, 2])
        and _is_over_noise(creep, values[negative], units[negative, 2])
    )
