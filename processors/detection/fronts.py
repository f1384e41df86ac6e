"""Finds the fronts in a stretch of signal, and times each at its steepest point, between samples.

All but `front_search` is compiled as it stands, and so keeps to numbers, tuples and lists.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from processors.detection.modes import Family
from processors.detection.wavelets import (
    KERNEL_SIGMAS,
    Floats,
    Indices,
    Scales,
    sigma_at,
    stride_at,
    transform,
)
from processors.model.records import FRONT_ONLY

Vector = tuple[float, float, float]  # over the modes, with zero for those that a family lacks

# The constants below are fitted to simulated records, unless marked with another source.

# A maximum is timed at the finest scale where its curvature stands this far above the noise.
# Finer scales scatter; coarser ones drift toward the front's tail.
SHARP_MAXIMUM_SNR = 9.0

# A sharp front gains √2 an octave and is timed worse for it. Only a larger gain means a broad front.
COARSER_GAIN = 1.6

# Statistics: for Gaussian smoothing, the noise of a coefficient's slope and curvature, in units of its own.
SLOPE_NOISE = math.sqrt(3 / 2)
CURVATURE_NOISE = math.sqrt(15 / 4)

# A maximum this many widths from one at a finer scale is the same front.
SAME_FRONT_SIGMAS = 2.5

# The steepest point of a lopsided front moves with the scale that it is read at, by about this
# share of the smoothed front's width.
SHAPE_ERROR = 0.06

# Exact: the 10-90 % rise time of a step whose slope is a Gaussian, in its sigmas.
RISE_SIGMAS = 2.563

# Physics: on an untransposed line the aerial modes part. The one that leads is, near enough, the middle phase
# against the outer two. B is usually the middle one, so it is tried first.
_MIDDLE_PHASE_AXES = ((-0.5, 0.75**0.5), (1.0, 0.0), (-0.5, -(0.75**0.5)))

# A mode with less of the front than this may be only the channels' unequal gains.
MIN_MODE_SHARE = 0.05

# Modes have parted when their maxima differ by this many standard deviations of noise.
PARTED_ERRORS = 2.0

# The drift from no smoothing to one scale, as a share of that from this scale to the next.
DRIFT_SHARE = 0.65

# A maximum is looked for within this many coefficients of where it is expected.
_CLIMB = 4


class FrontSearch(NamedTuple):
    """One family's modes, and their transform."""

    scales: Scales
    modes: Floats
    is_aerial: bool  # they are Clarke's two
    is_front_only: bool


class Peak(NamedTuple):
    """A local peak of the modulus, at the finest scale that shows it."""

    sample: int
    level: int
    size: float


class Maximum(NamedTuple):
    """A timed front. Positions and widths are in samples."""

    position: float
    noise_error: float
    width: float  # of the front itself, as the sigma of its slope
    smoothed_width: float  # with the wavelet's own width
    height: float  # of the whole step, as a modulus over the modes; 0 where none was found
    direction: Vector  # of unit length
    level: int
    snr: float
    sharpness: float  # its curvature over that of the noise
    leading: bool  # timed on the leading aerial mode alone

    @property
    def error(self) -> float:
        return math.hypot(self.noise_error, SHAPE_ERROR * self.smoothed_width)


def _nothing() -> Maximum:
    return Maximum(0.0, 0.0, 0.0, 0.0, 0.0, (0.0, 0.0, 0.0), 0, 0.0, 0.0, False)


def retimed(old: Maximum, position: float, noise_error: float, leading: bool) -> Maximum:
    return Maximum(
        position,
        noise_error,
        old.width,
        old.smoothed_width,
        old.height,
        old.direction,
        old.level,
        old.snr,
        old.sharpness,
        leading,
    )


def front_search(family: Family, quiet_samples: int, levels: int) -> FrontSearch:
    scales = transform(family.modes, levels, family.noise, quiet_samples)
    return FrontSearch(scales, family.modes, family.to_modes.shape == (2, 3), family.roles[0] in FRONT_ONLY)


def along(rows: Floats, column: int, direction: Vector) -> float:
    total = 0.0
    for mode in range(len(rows)):
        total += direction[mode] * rows[mode, column]
    return float(total)


def _detail(scales: Scales, column: int, length: float) -> Vector:
    """A coefficient less its baseline, over `length`."""
    raw, baseline = scales.raw, scales.baseline
    return (
        float(raw[0, column] - baseline[0, column]) / length,
        float(raw[1, column] - baseline[1, column]) / length if len(raw) > 1 else 0.0,
        float(raw[2, column] - baseline[2, column]) / length if len(raw) > 2 else 0.0,
    )


def _dot(vector: Vector, other: Vector) -> float:
    return vector[0] * other[0] + vector[1] * other[1] + vector[2] * other[2]


def peaks(scales: Scales, snr: float, levels: int) -> list[Peak]:
    """Maxima `snr` times the noise at the first `levels` scales, in time order."""
    found: list[Peak] = []
    for level in range(min(levels, len(scales.noise))):
        slot = 0
        for peak in _prominent_peaks(scales, level, snr * float(scales.noise[level])):
            while slot < len(found) and found[slot].sample <= peak.sample:
                slot += 1
            reach = SAME_FRONT_SIGMAS * sigma_at(level)
            if (slot == 0 or peak.sample - found[slot - 1].sample > reach) and (
                slot == len(found) or found[slot].sample - peak.sample > reach
            ):
                found.append(peak)
                move_last_to(found, slot)
    return found


def move_last_to(items: list[Any], slot: int) -> None:
    """numba learns a list's type from `append`, and not from `insert`."""
    for at in range(len(items) - 1, slot, -1):
        items[at], items[at - 1] = items[at - 1], items[at]


def _prominent_peaks(scales: Scales, level: int, threshold: float) -> list[Peak]:
    """Those over `threshold` that are parted from a higher one by a dip that noise cannot make."""
    stride = stride_at(level)
    indices, sizes, dips = tops(scales, level, threshold, round(KERNEL_SIGMAS * sigma_at(level) / stride))
    kept: list[Peak] = []
    lowest = 0.0
    for top in range(len(indices)):
        peak, dip_after = Peak(int(indices[top]) * stride, level, float(sizes[top])), float(dips[top])
        if len(kept) == 0 or min(kept[-1].size, peak.size) - lowest > 0.8 * threshold:
            kept.append(peak)
            lowest = dip_after
        elif peak.size > kept[-1].size:
            kept[-1], lowest = peak, dip_after
        else:
            lowest = min(lowest, dip_after)
    return kept


def tops(scales: Scales, level: int, threshold: float, margin: int) -> tuple[Indices, Floats, Floats]:
    """Where the modulus has a maximum over `threshold`, its size, and its least from there to the next."""
    own = slice(scales.starts[level], scales.starts[level + 1])
    modulus = np.sqrt(np.square(scales.raw[:, own] - scales.baseline[:, own]).sum(axis=0))
    inner = modulus[1:-1]
    found = np.flatnonzero((inner > threshold) & (inner >= modulus[:-2]) & (inner > modulus[2:])) + 1
    found = found[(found >= margin) & (found < len(modulus) - margin)]
    return found, modulus[found], np.minimum.reduceat(modulus, found)


def maximum_of(scales: Scales, peak: Peak) -> Maximum:
    """Follow a peak to coarser scales until its modulus maximum is sharp against the noise."""
    column = int(scales.starts[peak.level]) + peak.sample // stride_at(peak.level)
    best, position, direction = _nothing(), float(peak.sample), _detail(scales, column, peak.size)
    for level in range(peak.level, len(scales.noise)):
        found = _maximum_at(scales, level, position, direction)
        if not found.height:
            continue
        if level > peak.level and not _accounts_for(found, peak, float(scales.noise[peak.level])):
            break
        if (
            best.sharpness > SHARP_MAXIMUM_SNR / 2
            and abs(found.position - position) > 1.5 * best.smoothed_width
        ):
            break  # the first stair of several, which a coarser scale would blend
        if found.sharpness > COARSER_GAIN * best.sharpness:
            best, position, direction = found, found.position, found.direction
        if found.sharpness >= SHARP_MAXIMUM_SNR:
            break
    return best


def _accounts_for(maximum: Maximum, peak: Peak, noise: float) -> bool:
    """Whether a coarse maximum is the front that a finer peak lies on, and not a neighbour or a blend."""
    sigma, apart = sigma_at(peak.level), abs(peak.sample - maximum.position)
    width = math.hypot(maximum.width, sigma)
    due = maximum.height * sigma / width * math.exp(-((apart / width) ** 2) / 2)
    return peak.size - 4 * noise < 1.5 * due and apart < 2 * width + stride_at(peak.level)


def on_fastest_mode(scales: Scales, maximum: Maximum) -> Maximum:
    """Time a front on its leading aerial mode: the one that a line's stated velocity belongs to."""
    early = maximum.position - maximum.smoothed_width / 2
    column = int(scales.starts[maximum.level]) + max(round(early / stride_at(maximum.level)), 0)
    vector = _detail(scales, column, 1.0)
    for alpha, beta in _MIDDLE_PHASE_AXES:
        sign = 1.0 if alpha * vector[0] + beta * vector[1] > 0 else -1.0
        mode = _maximum_at(scales, maximum.level, early, (sign * alpha, sign * beta, 0.0))
        if mode.height < MIN_MODE_SHARE * maximum.height:
            break
        lead = maximum.position - mode.position
        if not PARTED_ERRORS * mode.noise_error < abs(lead) < 4 * maximum.smoothed_width:
            break
        if lead > 0:
            return retimed(maximum, mode.position, mode.noise_error, True)
    return maximum


def unsmoothed(scales: Scales, maximum: Maximum) -> Maximum:
    """Smoothing drags a lopsided maximum toward its tail. The next scale shows how far."""
    level = maximum.level
    if maximum.leading or not 0 < level < len(scales.noise) - 1 or maximum.width < sigma_at(level):
        return maximum
    found = _maximum_at(scales, level + 1, maximum.position, maximum.direction)
    drift = found.position - maximum.position if found.height else 0.0
    if not 0 < drift < maximum.smoothed_width / 2:
        return maximum
    return retimed(maximum, maximum.position - DRIFT_SHARE * drift, maximum.noise_error, maximum.leading)


def _maximum_at(scales: Scales, level: int, near: float, direction: Vector) -> Maximum:
    sigma, stride, noise, raw = sigma_at(level), stride_at(level), float(scales.noise[level]), scales.raw
    start, stop = int(scales.starts[level]), int(scales.starts[level + 1])
    centre = start + round(near / stride)
    low, high = max(centre - _CLIMB, start), min(centre + _CLIMB, stop - 1)
    at = min(centre, high)
    if not low < at < high:
        return _nothing()
    base = along(scales.baseline, at, direction)
    before, top, after = (
        along(raw, at - 1, direction),
        along(raw, at, direction),
        along(raw, at + 1, direction),
    )
    while max(before, after) > top:
        at += 1 if after > before else -1
        if not low < at < high:
            return _nothing()
        before, top, after = along(raw, at - 1, direction), max(before, after), along(raw, at + 1, direction)
    top -= base
    if not top > noise:  # nor a number, after absurd samples
        return _nothing()
    # A Gaussian maximum is a parabola in the logarithm. No step falls off faster than the wavelet.
    floor = top * 0.5 * math.exp(-((stride / sigma) ** 2))
    before, after = math.log(max(before - base, floor) / top), math.log(max(after - base, floor) / top)
    bend = -(before + after)
    if not bend > 0:
        return _nothing()
    offset = (after - before) / (2 * bend)
    top *= math.exp(bend * offset**2 / 2)
    smoothed = max(stride / math.sqrt(bend), sigma)
    curvature = top / smoothed**2
    vector = _detail(scales, at, 1.0)
    if _dot(vector, direction) > noise:
        direction = _detail(scales, at, math.sqrt(_dot(vector, vector)))
    return Maximum(
        (at - start + offset) * stride,
        SLOPE_NOISE * noise / sigma / curvature,
        math.sqrt(smoothed**2 - sigma**2),
        smoothed,
        top * smoothed / sigma,
        direction,
        level,
        top / noise,
        curvature * sigma**2 / (CURVATURE_NOISE * noise),
        False,
    )
