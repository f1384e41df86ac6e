"""From the Laplace domain to samples, and the filters that stand before the converter."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, next_fast_len

Spectrum = NDArray[np.complex128]
Signal = NDArray[np.float64]

# What outlasts the transform's period wraps round to its start, smaller by e to this power.
_DAMPING = 14.0
# Undoing the damping magnifies errors toward the period's end, so that part is not used.
_USABLE_SHARE = 0.85
# Frequencies that the anti-aliasing filter takes below this are not solved.
_NEGLIGIBLE_GAIN = 1e-6
_TRANSDUCER_DAMPING = 0.7


@dataclass(frozen=True, slots=True)
class Response:
    """A second-order transducer, then a Gaussian anti-aliasing filter. Both are given at -3 dB."""

    anti_alias_hz: float
    bandwidth_hz: float = math.inf

    @property
    def sigma_s(self) -> float:
        return math.sqrt(math.log(2)) / (2 * math.pi * self.anti_alias_hz)

    @property
    def highest_hz(self) -> float:
        return math.sqrt(-2 * math.log(_NEGLIGIBLE_GAIN)) / (2 * math.pi * self.sigma_s)

    @property
    def width_s(self) -> float:
        """Roughly how far it smears a front."""
        return self.sigma_s + 1 / (2 * math.pi * self.bandwidth_hz)

    def gain(self, s: Spectrum) -> Spectrum:
        relative = s * (1 / (2 * math.pi * self.bandwidth_hz))
        return np.exp((s * self.sigma_s) ** 2 / 2) / (1 + 2 * _TRANSDUCER_DAMPING * relative + relative**2)


@lru_cache(maxsize=16384)
def steepest_point_s(response: Response, loss_sqrt_s: float) -> float:
    """How late a step is steepest after skin-effect loss, exp(-loss·√s), and the response."""
    width_s = response.width_s + loss_sqrt_s**2 / 6
    period_s = 16 * width_s
    damping = 8 / period_s
    s = np.asarray(damping + 2j * np.pi * (np.arange(256) + 0.5) / period_s, np.complex128)
    slope = response.gain(s) * np.exp(-loss_sqrt_s * np.sqrt(s))
    low, high = -0.5 * width_s, 3 * width_s
    powers = np.arange(9)
    for _ in range(6):
        step_s = (high - low) / 8
        turned = np.empty((len(powers), len(s)), np.complex128)
        turned[0], turned[1:] = slope * np.exp(s * low), np.exp(s * step_s)
        best = low + step_s * int(np.argmax(np.cumprod(turned, axis=0).real.sum(axis=1)))
        low, high = best - step_s, best + step_s
    return best


class Transform:
    """The points `s` at which to solve for `count` samples, and the way back from them."""

    def __init__(self, rate_hz: float, count: int, highest_hz: float) -> None:
        self.rate_hz = rate_hz
        self.count = count
        self._size = next_fast_len(math.ceil(count / _USABLE_SHARE), real=True)
        period_s = self._size / rate_hz
        steps = np.arange(math.ceil(highest_hz * period_s), dtype=np.complex128)
        self.s: Spectrum = (_DAMPING + 2j * np.pi * steps) / period_s
        self._undamp = rate_hz * np.exp(_DAMPING * np.arange(count) / self._size)

    def samples(self, spectra: Spectrum, start_s: float) -> Signal:
        """Each row's signal from `start_s`, which is before it begins, and may lie between samples."""
        size, rows = self._size, len(spectra)
        padded = np.zeros((rows, -(-len(self.s) // size) * size), np.complex128)
        padded[:, : len(self.s)] = spectra * np.exp(self.s * start_s)
        padded[:, 0] /= 2
        # Sampling folds what lies above half the rate back into the band.
        folded = padded.reshape(rows, -1, size).sum(axis=1)
        band = np.arange(size // 2 + 1)
        signal: Signal = irfft(folded[:, band] + folded[:, -band].conj(), size)[:, : self.count]
        return signal * self._undamp
