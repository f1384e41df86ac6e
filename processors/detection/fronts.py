"""Finds the fronts in a stretch of signal, and times each at its steepest point, between samples."""

import math
from bisect import bisect
from dataclasses import dataclass, replace

import numpy as np

from processors.detection.modes import Family
from processors.detection.wavelets import KERNEL_SIGMAS, MAD_TO_SIGMA, Floats, Scale, transform
from processors.model.records import FRONT_ONLY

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

# Coloured noise is measured on the quiet stretch if that holds this many coefficients. At a record's
# start it does not, and the quietest quarter of the whole stretch serves.
MIN_NOISE_COEFFICIENTS = 24
# Statistics: one over the lower quartile of |x|, for unit normal x.
QUARTILE_TO_SIGMA = 3.138

# The steepest point of a lopsided front moves with the scale that it is read at, by about this
# share of the smoothed front's width.
SHAPE_ERROR = 0.06

# Exact: the 10-90 % rise time of a step whose slope is a Gaussian, in its sigmas.
RISE_SIGMAS = 2.563

# A front has begun to rise within this many sigmas before its maximum.
FOOT_SIGMAS = 4.0
# A front must stand above the earlier trend by this share of its height.
RISEN_SHARE = 0.3

# A front sets in where its slope is this many sigmas down its flank: a seventh of the steepest.
LEAD_SIGMAS = 2.0

# Physics: on an untransposed line the aerial modes part. The one that leads is, near enough, the middle phase
# against the outer two. B is usually the middle one, so it is tried first.
_MIDDLE_PHASE_AXES = np.array([[-0.5, 0.75**0.5], [1.0, 0.0], [-0.5, -(0.75**0.5)]])

# A mode with less of the front than this may be only the channels' unequal gains.
MIN_MODE_SHARE = 0.05

# Modes have parted when their maxima differ by this many standard deviations of noise.
PARTED_ERRORS = 2.0

# Over a few coefficients, noise alone can have this many times its mean power.
MIXED_NOISE = 4.0

# The drift from no smoothing to one scale, as a share of that from this scale to the next.
DRIFT_SHARE = 0.65

# A front lasts if the signal is still this share of its height away, over this span of widths later.
SUSTAINED_SHARE = 0.2
SUSTAINED_SPAN_WIDTHS = (6, 30)


@dataclass(frozen=True, slots=True)
class Peak:
    """A local peak of the modulus, at the finest scale that shows it."""

    sample: int
    level: int
    size: float


@dataclass(frozen=True, slots=True)
class Maximum:
    """A timed front. Positions and widths are in samples."""

    position: float
    noise_error: float
    width: float  # of the front itself, as the sigma of its slope
    smoothed_width: float  # with the wavelet's own width
    height: float  # of the whole step, as a modulus over the modes
    direction: Floats  # unit vector over the modes
    level: int
    snr: float
    leading: bool = False  # timed on the leading aerial mode alone

    @property
    def error(self) -> float:
        return math.hypot(self.noise_error, SHAPE_ERROR * self.smoothed_width)


class FrontSearch:
    """The transform of one family's modes, computed scale by scale as needed."""

    def __init__(self, family: Family, quiet_samples: int, levels: int) -> None:
        self.family = family
        self.levels = levels
        self._quiet_samples = quiet_samples
        self._scales: dict[int, tuple[Scale, float]] = {}

    def scale(self, level: int) -> tuple[Scale, float]:
        """A scale and the noise of its coefficients."""
        if level not in self._scales:
            scale = transform(self.family.modes, level)
            noise = self.family.noise * scale.noise_gain
            quiet = scale.detail[:, : max(0, int(self._quiet_samples - 3 * scale.sigma)) // scale.stride]
            # Carrier, ripple and harmonics are louder at some scales than white noise would be.
            if quiet.shape[1] >= MIN_NOISE_COEFFICIENTS:
                noise = max(noise, MAD_TO_SIGMA * float(np.median(np.abs(quiet), axis=1).max()))
            elif scale.detail.shape[1] >= MIN_NOISE_COEFFICIENTS:
                quartile = float(np.quantile(np.abs(scale.detail), 0.25, axis=1).max())
                noise = max(noise, QUARTILE_TO_SIGMA * quartile)
            self._scales[level] = scale, noise
        return self._scales[level]

    def peaks(self, snr: float, levels: int) -> list[Peak]:
        """Maxima `snr` times the noise at the first `levels` scales, in time order."""
        samples: list[int] = []
        found: list[Peak] = []
        for level in range(min(levels, self.levels)):
            scale, noise = self.scale(level)
            modulus = np.sqrt(np.square(scale.detail).sum(axis=0))
            for index in _prominent_maxima(
                modulus, snr * noise, round(KERNEL_SIGMAS * scale.sigma / scale.stride)
            ):
                sample = index * scale.stride
                slot = bisect(samples, sample)
                nearest = min(
                    (abs(sample - other) for other in samples[max(slot - 1, 0) : slot + 1]), default=math.inf
                )
                if nearest > SAME_FRONT_SIGMAS * scale.sigma:
                    samples.insert(slot, sample)
                    found.insert(slot, Peak(sample, level, float(modulus[index])))
        return found

    def maximum(self, peak: Peak) -> Maximum | None:
        """Follow a peak to coarser scales until its modulus maximum is sharp against the noise."""
        scale, _ = self.scale(peak.level)
        direction = scale.detail[:, peak.sample // scale.stride] / peak.size
        best: tuple[float, Maximum] | None = None
        position = float(peak.sample)
        for level in range(peak.level, self.levels):
            found = self._maximum_at(level, position, direction)
            if found is None:
                continue
            if level > peak.level and not self._accounts_for(found[1], peak):
                break
            if (
                best
                and best[0] > SHARP_MAXIMUM_SNR / 2
                and abs(found[1].position - position) > 1.5 * best[1].smoothed_width
            ):
                break  # the first stair of several, which a coarser scale would blend
            if best is None or found[0] > COARSER_GAIN * best[0]:
                best = found
                position, direction = found[1].position, found[1].direction
            if found[0] >= SHARP_MAXIMUM_SNR:
                break
        return best[1] if best else None

    def _accounts_for(self, maximum: Maximum, peak: Peak) -> bool:
        """Whether a coarse maximum is the front that a finer peak lies on, and not a neighbour or a blend."""
        scale, noise = self.scale(peak.level)
        width = math.hypot(maximum.width, scale.sigma)
        due = (
            maximum.height
            * scale.sigma
            / width
            * math.exp(-(((peak.sample - maximum.position) / width) ** 2) / 2)
        )
        return (
            peak.size - 4 * noise < 1.5 * due
            and abs(peak.sample - maximum.position) < 2 * width + scale.stride
        )

    def fastest_mode(self, maximum: Maximum) -> Maximum:
        """Time a front on its leading aerial mode: the one that a line's stated velocity belongs to."""
        if self.family.to_modes.shape != (2, 3):
            return maximum
        scale, _ = self.scale(maximum.level)
        early = maximum.position - maximum.smoothed_width / 2
        vector = scale.detail[:, max(round(early / scale.stride), 0)]
        for axis in _MIDDLE_PHASE_AXES:
            found = self._maximum_at(maximum.level, early, axis if axis @ vector > 0 else -axis)
            if not found or found[1].height < MIN_MODE_SHARE * maximum.height:
                break
            mode = found[1]
            lead = maximum.position - mode.position
            if not PARTED_ERRORS * mode.noise_error < abs(lead) < 4 * maximum.smoothed_width:
                break
            if lead > 0:
                return replace(maximum, position=mode.position, noise_error=mode.noise_error, leading=True)
        return maximum

    def unsmoothed(self, maximum: Maximum) -> Maximum:
        """Smoothing drags a lopsided maximum toward its tail. The next scale shows how far."""
        if (
            maximum.leading
            or not 0 < maximum.level < self.levels - 1
            or maximum.width < self.scale(maximum.level)[0].sigma
        ):
            return maximum
        found = self._maximum_at(maximum.level + 1, maximum.position, maximum.direction)
        drift = found[1].position - maximum.position if found else 0.0
        return (
            replace(maximum, position=maximum.position - DRIFT_SHARE * drift)
            if 0 < drift < maximum.smoothed_width / 2
            else maximum
        )

    def lead(self, maximum: Maximum) -> float:
        """Samples from the front's foot to its maximum. Unlike the width, this ignores what follows."""
        scale, _ = self.scale(maximum.level)
        index = round(maximum.position / scale.stride)
        low = max(index - math.ceil(FOOT_SIGMAS * maximum.smoothed_width / scale.stride) - 1, 0)
        profile = maximum.direction @ (scale.raw[:, low : index + 1] - scale.baseline[:, low, None])
        top = maximum.height * scale.sigma / maximum.smoothed_width
        # On a Gaussian flank, this depth is the distance from the maximum in sigmas.
        depth = np.sqrt(-2 * np.log(np.clip(profile / top, 1e-3, 1.0)))
        outside = np.flatnonzero(depth[:-1] > LEAD_SIGMAS)
        if not outside.size or depth[outside[-1] + 1] > LEAD_SIGMAS:
            return 0.0
        last = int(outside[-1])
        foot = (low + last + (depth[last] - LEAD_SIGMAS) / (depth[last] - depth[last + 1])) * scale.stride
        return math.sqrt(max((maximum.position - foot) ** 2 - (LEAD_SIGMAS * scale.sigma) ** 2, 0.0))

    def rises(self, maximum: Maximum) -> bool:
        """Whether the maximum stands above the trend before it. The baseline alone can lead a front."""
        scale, _ = self.scale(maximum.level)
        index = round(maximum.position / scale.stride)
        back = min(math.ceil(FOOT_SIGMAS * maximum.smoothed_width / scale.stride), index // 2)
        top, foot, earlier = maximum.direction @ scale.raw[:, [index, index - back, index - 2 * back]]
        height = maximum.height * scale.sigma / maximum.smoothed_width
        return bool(min(top - foot, top - 2 * foot + earlier) > RISEN_SHARE * height)

    def _maximum_at(self, level: int, near: float, direction: Floats) -> tuple[float, Maximum] | None:
        scale, noise = self.scale(level)
        centre = round(near / scale.stride)
        low, high = max(centre - 4, 0), min(centre + 5, scale.raw.shape[1])
        profile = (
            direction @ (scale.raw[:, low:high] - scale.baseline[:, min(centre, high - 1), None])
        ).tolist()
        index = min(centre, high - 1) - low
        while 0 < index < len(profile) - 1 and max(profile[index - 1], profile[index + 1]) > profile[index]:
            index += 1 if profile[index + 1] > profile[index - 1] else -1
        if not 0 < index < len(profile) - 1 or profile[index] <= noise:
            return None
        top = profile[index]
        # A Gaussian maximum is a parabola in the logarithm. No step falls off faster than the wavelet.
        floor = top * 0.5 * math.exp(-((scale.stride / scale.sigma) ** 2))
        before, after = (math.log(max(profile[index + side], floor) / top) for side in (-1, 1))
        bend = -(before + after)
        if bend <= 0:
            return None
        offset = (after - before) / (2 * bend)
        top *= math.exp(bend * offset**2 / 2)
        smoothed = max(scale.stride / math.sqrt(bend), scale.sigma)
        curvature = top / smoothed**2
        vector = scale.detail[:, low + index]
        length = math.sqrt(vector @ vector)
        maximum = Maximum(
            position=(low + index + offset) * scale.stride,
            noise_error=SLOPE_NOISE * noise / scale.sigma / curvature,
            width=math.sqrt(smoothed**2 - scale.sigma**2),
            smoothed_width=smoothed,
            height=top * smoothed / scale.sigma,
            direction=vector / length if vector @ direction > noise else direction,
            level=level,
            snr=top / noise,
        )
        return curvature * scale.sigma**2 / (CURVATURE_NOISE * noise), maximum

    def mixed_share(self, maximum: Maximum) -> float:
        """How far the modes rise out of step, from the front's foot to just past its steepest point."""
        scale, noise = self.scale(max(maximum.level - 1, 0))
        low = max(math.floor((maximum.position - FOOT_SIGMAS * maximum.smoothed_width) / scale.stride), 0)
        high = math.ceil((maximum.position + maximum.smoothed_width) / scale.stride) + 1
        rise = scale.raw[:, low:high] - scale.baseline[:, low, None]
        if self.family.to_modes.shape != (2, 3) or rise.shape[1] < 2:
            return 0.0
        across, along = np.linalg.eigvalsh(rise @ rise.T).tolist()
        return (
            math.sqrt(max(across - MIXED_NOISE * rise.shape[1] * noise**2, 0.0) / along) if along > 0 else 0.0
        )

    def lasts(self, maximum: Maximum) -> bool:
        """Whether the signal stays moved. After corona or a burst it falls straight back."""
        return abs(self.kept_share(maximum)) > SUSTAINED_SHARE

    def kept_share(self, maximum: Maximum) -> float:
        if self.family.roles[0] in FRONT_ONLY:
            return 1.0  # such channels pass nothing that lasts, so they cannot tell
        modes = self.family.modes

        near, far = (round(span * maximum.smoothed_width) for span in SUSTAINED_SPAN_WIDTHS)
        at = round(maximum.position)
        before, after = modes[:, max(at - 2 * far, 0) : max(at - near, 0)], modes[:, at + near : at + far]
        if min(before.shape[1], after.shape[1]) < 4:
            return 1.0
        half = before.shape[1] // 2
        early, late = np.median(before[:, :half], axis=1), np.median(before[:, -half:], axis=1)
        ahead = (half + after.shape[1]) / 2 + 2 * near
        moved = np.median(after, axis=1) - late - (late - early) * ahead / (before.shape[1] - half)
        return float(moved @ maximum.direction) / maximum.height


def _prominent_maxima(modulus: Floats, threshold: float, margin: int) -> list[int]:
    """Maxima over `threshold` that are parted from a higher one by a dip that noise cannot make."""
    inner = modulus[1:-1]
    tops = np.flatnonzero((inner > threshold) & (inner >= modulus[:-2]) & (inner > modulus[2:])) + 1
    tops = tops[(tops >= margin) & (tops < len(modulus) - margin)]
    if not tops.size:
        return []
    dips = np.minimum.reduceat(modulus, tops).tolist()
    kept: list[int] = []
    lowest = 0.0
    for top, dip_after in zip(tops.tolist(), dips, strict=True):
        if not kept or min(modulus[kept[-1]], modulus[top]) - lowest > 0.8 * threshold:
            kept.append(top)
            lowest = dip_after
        elif modulus[top] > modulus[kept[-1]]:
            kept[-1], lowest = top, dip_after
        else:
            lowest = min(lowest, dip_after)
    return kept
