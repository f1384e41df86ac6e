"""The wavelet transform that fronts are read from: the first derivative of a Gaussian, at octave scales.

After Mallat and Hwang, a front is a modulus maximum. Each scale is normalised so that an ideal step
gives its own height.

S. Mallat and W. L. Hwang, "Singularity detection and processing with wavelets", IEEE Transactions on
Information Theory 38(2), 1992.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pywt
from numpy.typing import NDArray
from scipy.ndimage import correlate1d, median_filter

Floats = NDArray[np.float64]

# The constants below are fitted to simulated records, unless marked with another source.

# The Gaussian's width at the finest scale, in samples: any finer, and aliasing moves the maximum.
FINEST_SIGMA = 0.8
# Design choice: the Gaussian is negligible beyond this.
KERNEL_SIGMAS = 4.5

# The running median that takes out load and fault current spans this many coefficients.
BASELINE_LENGTH = 63

# Statistics: from median absolute deviation to standard deviation, for normal noise.
MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True, slots=True)
class Scale:
    sigma: float  # in samples
    stride: int  # coefficient k belongs to sample k * stride
    raw: Floats  # (rows, coefficients)
    baseline: Floats
    detail: Floats  # raw less baseline
    noise_gain: float  # noise of a coefficient, for white noise of 1


@cache
def _kernel(level: int) -> Floats:
    sigma = FINEST_SIGMA * 2**level
    shape, positions = pywt.ContinuousWavelet("gaus1").wavefun(length=20_001)
    half = math.ceil(KERNEL_SIGMAS * sigma)
    offsets = np.arange(-half, half + 1)
    kernel = np.interp(offsets / (sigma * math.sqrt(2)), positions, shape)
    kernel = kernel - kernel[::-1]  # exactly odd, so that a constant gives zero
    return np.asarray(kernel * sigma * math.sqrt(2 * math.pi) / (kernel @ offsets))


def transform(signal: Floats, level: int) -> Scale:
    """One scale of `signal`, given as (rows, samples). Coarse scales keep fewer coefficients."""
    kernel = _kernel(level)
    half = len(kernel) // 2
    stride = 2 ** max(level - 1, 0)
    # Mirroring about the end point keeps the slope, so the edge of a record is no front.
    padded = _mirrored(signal, half)
    if stride == 1:
        raw = correlate1d(padded, kernel, axis=1)[:, half:-half]
    else:
        raw = np.lib.stride_tricks.sliding_window_view(padded, len(kernel), axis=1)[:, ::stride] @ kernel
    length = min(BASELINE_LENGTH, raw.shape[1] - 1 | 1)
    baseline = np.stack([median_filter(row, size=length, mode="reflect") for row in raw])
    return Scale(
        FINEST_SIGMA * 2**level, stride, raw, baseline, raw - baseline, float(np.linalg.norm(kernel))
    )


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
