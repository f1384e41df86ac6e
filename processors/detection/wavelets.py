"""The wavelet transform that fronts are read from: the first derivative of a Gaussian, at octave scales.

After Mallat and Hwang, a front is a modulus maximum. Each scale is normalised so that an ideal step
gives its own height.

S. Mallat and W. L. Hwang, "Singularity detection and processing with wavelets", IEEE Transactions on
Information Theory 38(2), 1992.
"""

import math
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pywt
from numpy.typing import NDArray
from scipy.ndimage import correlate1d, median_filter

from processors.compiling import fastest

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

# The constants below are fitted to simulated records, unless marked with another source.

# The Gaussian's width at the finest scale, in samples: any finer, and aliasing moves the maximum.
FINEST_SIGMA = 0.8
# Design choice: the Gaussian is negligible beyond this.
KERNEL_SIGMAS = 4.5

# The running median that takes out load and fault current spans this many coefficients.
BASELINE_LENGTH = 63

# Statistics: from median absolute deviation to standard deviation, for normal noise.
MAD_TO_SIGMA = 1.4826

# Coloured noise is measured on the quiet stretch if that holds this many coefficients. At a record's
# start it does not, and the quietest quarter of the whole stretch serves.
MIN_NOISE_COEFFICIENTS = 24
# Statistics: one over the lower quartile of |x|, for unit normal x.
QUARTILE_TO_SIGMA = 3.138


class Scales(NamedTuple):
    """Every level's coefficients, end to end. A level's coefficient k belongs to sample k * stride."""

    raw: Floats  # (modes, coefficients)
    baseline: Floats
    starts: Indices  # each level's first column, and then the end
    noise: Floats  # of one coefficient, by level


def sigma_at(level: int) -> float:
    """In samples."""
    return FINEST_SIGMA * (1 << level)


def stride_at(level: int) -> int:
    """Coarse scales keep fewer coefficients."""
    return 1 << max(level - 1, 0)


def _kernel(level: int) -> Floats:
    sigma = sigma_at(level)
    shape, positions = pywt.ContinuousWavelet("gaus1").wavefun(length=20_001)
    half = math.ceil(KERNEL_SIGMAS * sigma)
    offsets = np.arange(-half, half + 1)
    kernel = np.interp(offsets / (sigma * math.sqrt(2)), positions, shape)
    kernel = kernel - kernel[::-1]  # exactly odd, so that a constant gives zero
    return np.asarray(kernel * sigma * math.sqrt(2 * math.pi) / (kernel @ offsets))


@cache
def _kernels(levels: int) -> tuple[Floats, Indices, Floats]:
    """End to end, with where each starts, and the noise that each makes of white noise of 1."""
    kernels = [_kernel(level) for level in range(levels)]
    gains = np.array([np.linalg.norm(kernel) for kernel in kernels])
    return np.concatenate(kernels), np.cumsum([0, *map(len, kernels)]), gains


def transform(modes: Floats, levels: int, white: float, quiet_samples: int) -> Scales:
    """`modes` is (modes, samples), with `white` noise on each sample."""
    taps, tap_starts, gains = _kernels(levels)
    counts = [-(-modes.shape[1] // stride_at(level)) for level in range(levels)]
    starts = np.array([0, *accumulate(counts)])
    # Mirroring about the end point keeps the slope, so the edge of a record is no front.
    padded = _mirrored(modes, int(tap_starts[-1] - tap_starts[-2]) // 2)
    raw = fastest(correlated)(padded, taps, tap_starts, starts)
    scales = Scales(raw, fastest(running_medians)(raw, starts), starts, white * gains)
    fastest(raise_to_coloured_noise)(scales, quiet_samples)
    return scales


def correlated(padded: Floats, taps: Floats, tap_starts: Indices, starts: Indices) -> Floats:
    """Rounded to single precision, so that the order of adding does not show."""
    kernels, levels = np.split(taps, tap_starts[1:-1]), []
    for level, kernel in enumerate(kernels):
        half, spare = len(kernel) // 2, (len(kernels[-1]) - len(kernel)) // 2
        own = padded[:, spare : padded.shape[1] - spare]
        if stride_at(level) == 1:
            levels.append(correlate1d(own, kernel, axis=1)[:, half:-half])
        else:
            windows = np.lib.stride_tricks.sliding_window_view(own, len(kernel), axis=1)
            levels.append(windows[:, :: stride_at(level)] @ kernel)
    return np.concatenate(levels, axis=1).astype(np.float32).astype(np.float64, order="C")


def running_medians(raw: Floats, starts: Indices) -> Floats:
    half, levels = BASELINE_LENGTH // 2, []
    for level in np.split(raw, starts[1:-1], axis=1):
        padded = np.pad(level, ((0, 0), (half, half)), mode="symmetric")
        levels.append(median_filter(padded.ravel(), BASELINE_LENGTH).reshape(padded.shape)[:, half:-half])
    return np.concatenate(levels, axis=1)


def raise_to_coloured_noise(scales: Scales, quiet_samples: int) -> None:
    """Carrier, ripple and harmonics are louder at some scales than white noise would be."""
    for level in range(len(scales.noise)):
        start, count = scales.starts[level], scales.starts[level + 1] - scales.starts[level]
        quiet = min(max(0, int(quiet_samples - 3 * sigma_at(level))) // stride_at(level), count)
        used, share, to_sigma = quiet, 0.5, MAD_TO_SIGMA
        if quiet < MIN_NOISE_COEFFICIENTS:
            used, share, to_sigma = count, 0.25, QUARTILE_TO_SIGMA
        for mode in range(len(scales.raw) if used >= MIN_NOISE_COEFFICIENTS else 0):
            sizes = distances(
                scales.raw[mode, start : start + used], scales.baseline[mode, start : start + used]
            )
            scales.noise[level] = max(scales.noise[level], to_sigma * quantile(sizes, share))


def distances(values: Floats, others: Floats) -> Floats:
    return np.asarray(np.abs(values - others))


def quantile(values: Floats, share: float) -> float:
    place = share * (len(values) - 1)
    below, above = ranked(values, int(place))
    return below + (above - below) * (place - int(place))


def ranked(values: Floats, rank: int) -> tuple[float, float]:
    """The value with `rank` smaller ones, and the next."""
    after = min(rank + 1, len(values) - 1)
    parted = np.partition(values, (rank, after))
    return float(parted[rank]), float(parted[after])


def _mirrored(signal: Floats, count: int) -> Floats:
    if count >= signal.shape[1]:
        return np.pad(signal, ((0, 0), (count, count)), mode="reflect", reflect_type="odd")
    before, after = (
        2 * signal[:, :1] - signal[:, count:0:-1],
        2 * signal[:, -1:] - signal[:, -2 : -count - 2 : -1],
    )
    return np.concatenate([before, signal, after], axis=1)


def white_noise(signal: Floats) -> Floats:
    """Each row's noise per sample, from second differences, unmoved by a few fronts or pulses."""
    size = np.abs(np.diff(signal, n=2, axis=1))
    # Coarsely quantised noise makes a median jump, so average what lies under a generous cap.
    quartile = 3 * size.shape[1] // 4
    cap = 5 * MAD_TO_SIGMA * np.partition(size, quartile, axis=1)[:, quartile, None]
    return np.asarray(np.minimum(size, cap).mean(axis=1) * math.sqrt(math.pi / 2 / 6))
