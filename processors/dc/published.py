"""The two-terminal loop method of Wu, Ye, Ma, Li, Wu and Xu, as published.

    Dk = r ik + l uLk / Lmk        x = (L D2 + (u1 - uL1) - (u2 - uL2)) / (D1 + D2)

The fault's resistance cancels, and the reactor's voltage stands in for the current's derivative.
The ends are aligned by the whole-sample shift that makes `x` steadiest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from processors.dc.loop import Floats, Loop, LoopEnd

# From the paper: where |D1 + D2| is under this share of its largest, the ratio is unstable and the sample is
# dropped.
STABLE_SHARE = 0.3


@dataclass(frozen=True, slots=True)
class LoopWindow:
    """The paper's settings, as times after the fault. At 10 kHz they are its `w1`, `w2` and 60 samples."""

    start_s: float
    stop_s: float
    slide_s: float  # the far end's samples stop this short of each end of the window
    mean_s: float


# From the paper: its two data windows, in seconds.
LOW_RESISTANCE = LoopWindow(0.0005, 0.0025, 0.0005, 0.0)
HIGH_RESISTANCE = LoopWindow(0.010, 0.020, 0.001, 0.006)


@dataclass(frozen=True, slots=True)
class LoopAnswer:
    distance_km: float
    scatter_km: float  # standard deviation of the samples' own answers
    shift_km: float  # how far half a sample's shift would move the answer
    far_clock_ahead_s: float


def published_loop(
    loop: Loop, onset_s: float, window: LoopWindow = LOW_RESISTANCE, align: bool = True
) -> LoopAnswer | None:
    """None where the samples do not cover the window. `onset_s` is on the near end's clock."""
    step_s = float(loop.near.time_s[1] - loop.near.time_s[0])
    count, slide = (round(span_s / step_s) for span_s in (window.stop_s - window.start_s, window.slide_s))
    first = int(np.searchsorted(loop.near.time_s, onset_s + window.start_s - step_s / 2))
    if first + count >= len(loop.near.time_s):
        return None
    middle_s = loop.near.time_s[first + slide : first + count - slide + 1]
    if middle_s[0] < loop.far.time_s[0] or middle_s[-1] > loop.far.time_s[-1]:
        return None
    near_volts, near_drop = _terms(loop, loop.near, window)
    far_volts, far_drop = (
        np.interp(middle_s, loop.far.time_s, term) for term in _terms(loop, loop.far, window)
    )
    means, scatters = [], []
    for shift in range(2 * slide + 1):
        own = slice(first + shift, first + shift + len(middle_s))
        drops = near_drop[own] + far_drop
        stable = np.abs(drops) > STABLE_SHARE * np.abs(drops).max()
        places = (loop.length_km * far_drop + near_volts[own] - far_volts)[stable] / drops[stable]
        means.append(float(places.mean()) if places.size else np.nan)
        scatters.append(float(places.std()) if places.size > 2 else np.inf)
    best = int(np.argmin(scatters)) if align else slide
    if not np.isfinite(scatters[best]):
        return None
    shift_km = float(np.nanmax(np.abs(np.array(means[max(best - 1, 0) : best + 2]) - means[best]))) / 2
    return LoopAnswer(means[best], scatters[best], shift_km, (slide - best) * step_s)


def _terms(loop: Loop, end: LoopEnd, window: LoopWindow) -> tuple[Floats, Floats]:
    """The voltage on the line's side of the reactor, and `D`, the drop along one km."""
    if end.reactor_volts is not None and end.reactor_h:
        slope = end.reactor_volts / end.reactor_h
    else:
        slope = np.gradient(end.amperes, end.time_s)
    size = max(1, round(window.mean_s / (end.time_s[1] - end.time_s[0])))
    line_volts = end.bus_volts - end.reactor_h * slope
    drop = loop.ohm_per_km * end.amperes + loop.h_per_km * slope
    return uniform_filter1d(line_volts, size), uniform_filter1d(drop, size)
