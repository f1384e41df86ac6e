"""The kernels of `differential`, compiled."""

import math

import numpy as np
from numpy.typing import NDArray

from processors.classification.differential import (
    ENDED_CYCLES,
    ENDED_SHARE,
    ONSET_SHARE,
    ONSET_SNR,
)
from processors.classification.waveforms import Floats
from processors.compiling.kernels import kernel

Marks = NDArray[np.bool_]


@kernel("f8[:,:], i8")
def peak_size(values: Floats, stop: int) -> float:
    most = 0.0
    for step in range(min(stop, values.shape[1])):
        squares = 0.0
        for phase in range(len(values)):
            squares += values[phase, step] ** 2
        most = max(most, squares)
    return math.sqrt(most)


@kernel("f8[:,:], f8[:,:], f8, f8, i8")
def passing(current: Floats, through: Floats, least_a: float, restraint: float, steps: int) -> Marks:
    found, counts = np.zeros(current.shape, np.bool_), np.zeros(current.shape[1] + 1)
    for phase in range(len(current)):
        has_passed = False
        for step in range(current.shape[1]):
            through_a = through[phase, step]
            counts[step + 1] = counts[step] + (
                through_a > least_a and abs(current[phase, step]) < restraint * through_a
            )
            has_passed |= (counts[step + 1] - counts[max(step + 1 - steps, 0)]) / steps > 0.99
            found[phase, step] = has_passed
    return found


@kernel("f8[:,:], f8[:,:], b1[:,:], f8, i8, f8")
def overcomes(
    near: Floats, far: Floats, may_saturate: Marks, restraint: float, steps: int, least_a: float
) -> Marks:
    count = near.shape[1]
    found, kept, passed = np.zeros(count, np.bool_), np.zeros(count + 1), np.zeros(count + 1)
    for phase in range(len(near)):
        for step in range(count):
            near_a, far_a = near[phase, step], far[phase, step]
            lesser_a, current_a = min(abs(near_a), abs(far_a)), near_a + far_a
            if may_saturate[phase, step]:
                current_a = 2 * math.copysign(lesser_a, near_a) * (near_a * far_a > 0)
            kept[step + 1], passed[step + 1] = (
                kept[step] + current_a,
                passed[step] + lesser_a * (near_a * far_a < 0),
            )
            start = max(step + 1 - steps, 0)
            restraint_a = restraint * ((passed[step + 1] - passed[start]) / steps)
            found[step] |= abs(kept[step + 1] - kept[start]) / steps > least_a + restraint_a
    return found


@kernel("f8[:,:], i8, i8, i8, i8, i8")
def last_lull(superimposed: Floats, step: int, low: int, quiet: int, cycle: int, lull: int) -> int:
    change = np.zeros(min(max(step + cycle // 4, quiet), superimposed.shape[1]))
    ordered, count, most = np.empty(quiet), 0, 0.0
    for at in range(max(quiet - cycle, 0), len(change)):
        for phase in range(len(superimposed)):
            change[at] += superimposed[phase, at] ** 2
        change[at] = math.sqrt(change[at])
        if low <= at < step + cycle // 4:
            most = max(most, change[at])
        if at < quiet:
            place = count
            while place and ordered[place - 1] > change[at]:
                ordered[place], place = ordered[place - 1], place - 1
            ordered[place], count = change[at], count + 1
    least = max(ONSET_SHARE * most, ONSET_SNR * (ordered[count // 2] + ordered[(count - 1) // 2]) / 2)
    onset = step
    for at in range(step - 1, low - 1, -1):
        if at >= onset - lull and change[at] > least:
            onset = at
    return onset


@kernel("f8[:,:], f8[:,:], i8, i8, f8")
def last_flowing(superimposed: Floats, current: Floats, first: int, step: int, cycle: float) -> int:
    sizes, peak_a = np.zeros(current.shape[1]), 0.0
    for at in range(min(first, step), len(sizes)):
        for phase in range(len(current)):
            sizes[at] = max(sizes[at], min(abs(superimposed[phase, at]), abs(current[phase, at])))
        if at < step + round(cycle):
            peak_a = max(peak_a, sizes[at])
    last = step
    for at in range(step + 1, len(sizes)):
        if sizes[at] > ENDED_SHARE * peak_a and at - last <= ENDED_CYCLES * cycle:
            last = at
    return last


@kernel("f8[:,:], f8[:,:], b1[:,:], i8")
def stays_uneven(rise: Floats, least: Floats, may_saturate: Marks, steps: int) -> Marks:
    count = rise.shape[1]
    found, counts = np.zeros(count, np.bool_), np.zeros((len(rise), count + 1))
    for step in range(count):
        common = rise[0, step]
        for phase in range(len(rise)):
            common = min(common, rise[phase, step])
        for phase in range(len(rise)):
            is_over = rise[phase, step] - 2 * max(common, 0.0) > least[phase, step]
            counts[phase, step + 1] = counts[phase, step] + (is_over and not may_saturate[phase, step])
            found[step] |= (counts[phase, step + 1] - counts[phase, max(step + 1 - steps, 0)]) / steps > 0.999
    return found
