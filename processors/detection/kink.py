"""Times the kink that a fault at voltage zero sends along the line in place of a front.

The wave is the fault point's own voltage, so it sets off as a ramp. Traced back to where it is nothing, the
ramp gives the moment at which that voltage's zero reached the sensor, however the line has shrunk it.
"""

import math

import numpy as np

from processors.detection.wavelets import Floats
from processors.model.records import Kink
from processors.model.timebase import NS_PER_S, NS_PER_US

# The constants below are fitted to simulated records, unless marked with another source.

# Design choice: means over this long lose nothing of a ramp, and most of a line carrier.
STEP_S = 5e-6

# Windows, in steps: to notice a bend, to follow the signal before it, and to follow the ramp. Reflections
# bend a longer ramp, and noise spoils a shorter one. The two lengths' answers show how far it has been bent.
BEND_STEPS = 20
BEFORE_STEPS = 80
RAMP_STEPS = (16, 32)

# The line and the CT round off this many steps of the corner.
ROUNDED_STEPS = 1

# A bend stands this many times above the median one.
BEND_SNR = 8.0
MAX_BENDS = 4

# Physics: a ramp goes on, where a burst of corona does not. It keeps this share of its slope a while later.
KEPT_SHARE = 0.5

# A ramp that points this far from its corner began with a step, and is no kink.
LONGEST_LEAD_STEPS = 20


def find_kink(change: Floats, start_ns: int, rate_hz: float) -> Kink | None:
    """`change` is three phase currents less those of a cycle before, and begins in quiet at `start_ns`."""
    stride = max(round(STEP_S * rate_hz), 1)
    count = change.shape[1] // stride
    if rate_hz * STEP_S < 1 or count < BEFORE_STEPS + 4 * RAMP_STEPS[-1]:
        return None
    means = change[:, : count * stride].reshape(len(change), count, stride).mean(axis=2)
    aerial = means - means.mean(axis=0)  # the earth mode is slow
    for step in _bends(aerial):
        if found := _traced_back(aerial[:, step - BEFORE_STEPS - BEND_STEPS : step + 3 * RAMP_STEPS[-1]]):
            at, error, slopes = found
            step_ns = stride * NS_PER_S / rate_hz
            at_ns = (step - BEFORE_STEPS - BEND_STEPS + at + (stride - 1) / (2 * stride)) * step_ns
            per_us = tuple(float(f"{slope * NS_PER_US / step_ns:.3g}") for slope in slopes)
            return Kink(start_ns + round(at_ns), round(error * step_ns), per_us)
    return None


def _bends(aerial: Floats) -> list[int]:
    """The steps at which the slope has just changed, earliest first."""
    sums = np.cumsum(aerial, axis=1)
    means = (sums[:, BEND_STEPS:] - sums[:, :-BEND_STEPS]) / BEND_STEPS
    bends = means[:, 2 * BEND_STEPS :] - 2 * means[:, BEND_STEPS:-BEND_STEPS] + means[:, : -2 * BEND_STEPS]
    sizes = np.linalg.norm(bends, axis=0)
    over = sizes > BEND_SNR * np.median(sizes[: len(sizes) // 2])
    steps = 3 * BEND_STEPS + 1 + np.flatnonzero(over[1:] & ~over[:-1])
    fits = (steps >= BEFORE_STEPS + BEND_STEPS) & (steps + 3 * RAMP_STEPS[-1] <= aerial.shape[1])
    return [int(step) for step in steps[fits][:MAX_BENDS]]


def _traced_back(window: Floats) -> tuple[float, float, Floats] | None:
    """The step at which the ramp is nothing, that step's standard error, and each phase's slope."""
    steps = np.arange(window.shape[1], dtype=np.float64)
    before = np.polynomial.polynomial.polyfit(steps[:BEFORE_STEPS], window[:, :BEFORE_STEPS].T, 1)
    rise = window - before[0][:, None] - before[1][:, None] * steps
    early = rise[:, BEFORE_STEPS + BEND_STEPS :][:, : RAMP_STEPS[0]].mean(axis=1)
    direction = early / max(float(np.linalg.norm(early)), np.finfo(float).tiny)
    values, stop = direction @ window, BEFORE_STEPS + BEND_STEPS + RAMP_STEPS[0]
    corners = range(BEFORE_STEPS - BEND_STEPS, BEFORE_STEPS + BEND_STEPS + 1)
    corner = min(corners, key=lambda corner: _fit(values[:stop], corner, 0)[1])
    roots = []
    for length in RAMP_STEPS:
        (height, slope), squares, spread = _fit(values[: corner + length], corner, ROUNDED_STEPS)
        if slope <= 0 or abs(height) > LONGEST_LEAD_STEPS * slope:
            return None
        lead = -height / slope
        powers = np.array([1.0, lead])
        roots.append((corner + lead, math.sqrt(squares * float(powers @ spread @ powers)) / slope, slope))
    (at, error, _), (longer_at, longer_error, slope) = roots
    if direction @ rise[:, -BEND_STEPS:].mean(axis=1) < KEPT_SHARE * slope * (len(steps) - BEND_STEPS - at):
        return None
    return (
        (at + longer_at) / 2,
        math.hypot(error, longer_error, at - longer_at) / math.sqrt(2),
        direction * slope,
    )


def _fit(values: Floats, corner: int, skipped: int) -> tuple[Floats, float, Floats]:
    """A straight line throughout, and another from the corner on.

    Gives the second's height and slope, the residual's variance, and their covariance for a variance of one.
    """
    since = np.arange(len(values), dtype=np.float64) - corner
    kept = np.abs(since + 0.5) > skipped
    basis = np.stack(
        [np.ones(len(since)), since, *((since >= 0) * since**power for power in range(2))], axis=1
    )
    basis, values = basis[kept], values[kept]
    spread = np.linalg.inv(basis.T @ basis)
    terms = spread @ basis.T @ values
    variance = float(np.square(values - basis @ terms).sum()) / (len(values) - len(terms))
    return terms[2:], variance, spread[2:, 2:]
