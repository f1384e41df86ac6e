"""The loop equation, fitted by generalised least squares for the place and the clock offset together.

Integrated over the time between two samples, the loop through both ends and the fault reads

    (Lm1 + l x) Δi1 + r x ∫i1 - (Lm2 + l (L - x)) Δi2 - r (L - x) ∫i2 = ∫(u1 - u2)

Nothing in it is differentiated, and it holds across the fault's first step, which no sampling resolves
and which tells most about a high resistance. A reactor's voltage adds ∫uL = Lm Δi, which steadies the
current. Each channel's gain and offset and the line's constants may be a little off, and are fitted
too: that is what takes off the pre-fault levels.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import cho_solve, cholesky, solve_triangular

from processors.dc.loop import Floats, Loop, LoopEnd
from processors.detection.wavelets import white_noise

# The constants below are fitted to simulated records, unless marked with another source.

# Assumed of the equipment. Standard deviations, as shares: of a measuring channel's gain, and of the
# constants in a grid file.
GAIN_SIGMA = 0.003
RESISTANCE_SIGMA = 0.03
INDUCTANCE_SIGMA = 0.01

# A channel's offset, in multiples of its noise.
OFFSET_NOISES = 10.0

# Samples this near the fault's step are bridged by one long interval: no curve through them is true.
STEP_SAMPLES = (-3, 5)


# A curve through samples misses the true signal by this share of its bend between them.
BEND_ERROR = 0.05
# Design choice: these bound the time that a fit takes.
ITERATIONS = 8
MAX_POINTS = 120


@dataclass(frozen=True, slots=True)
class LoopFit:
    distance_km: float
    sigma_km: float
    far_clock_ahead_s: float
    clock_sigma_s: float
    fault_ohm: float | None


@dataclass(frozen=True, slots=True)
class Alignment:
    """What is known of the far end's clock before the fit."""

    far_ahead_s: float
    sigma_s: float


class _Equations:
    """Operators that take an end's samples to the intervals of the fit."""

    def __init__(self, time_s: Floats, step: tuple[float, float] | None, clipped: np.ndarray) -> None:
        count = len(time_s)
        knots = np.arange(count)
        if step:
            knots = knots[(time_s <= step[0]) | (time_s >= step[1])]
        gap = np.diff(knots) > 1
        trapezoid = np.zeros((len(knots) - 1, count))
        change = np.zeros_like(trapezoid)
        for row, (start, stop) in enumerate(pairwise(knots)):
            trapezoid[row, start : stop + 1] = time_s[1] - time_s[0]
            trapezoid[row, [start, stop]] /= 2
            change[row, [start, stop]] = -1, 1
        clean = ~(trapezoid @ clipped > 0)
        self.integral, self.change, self.smooth = trapezoid[clean], change[clean], ~gap[clean]


def fit_loop(
    loop: Loop, span_s: tuple[float, float], onset_s: tuple[float, float] | None, alignment: Alignment
) -> LoopFit | None:
    """Times are on the near end's clock. `onset_s` brackets the fault's step, if the samples hold one.

    None where too few unclipped samples are left.
    """
    near, far = loop.near, loop.far
    step_s = float(near.time_s[1] - near.time_s[0])
    low, high = (
        far.time_s[0] - alignment.far_ahead_s + step_s,
        far.time_s[-1] - alignment.far_ahead_s - step_s,
    )
    inside = (near.time_s >= max(span_s[0], low)) & (near.time_s <= min(span_s[1], high))
    sample_s = near.time_s[inside]
    if len(sample_s) < 16:
        return None
    # The equations are linear, so they hold for means of a few samples, and there are fewer of those.
    run = math.ceil(len(sample_s) / MAX_POINTS)

    def means(values: Floats) -> Floats:
        whole = len(sample_s) // run * run
        return np.asarray(values[..., :whole].reshape(*values.shape[:-1], -1, run).mean(axis=-1))

    time_s = means(sample_s)
    margins = [(samples + math.copysign(run - 1, samples) / 2) * step_s for samples in STEP_SAMPLES]
    step = onset_s and (onset_s[0] + margins[0], onset_s[1] + margins[1])
    clipped = means(_clipped_at(near, sample_s) + _clipped_at(far, sample_s + alignment.far_ahead_s)) > 0
    equations = _Equations(time_s, step, clipped)
    after = ~clipped & (time_s > (step[1] if step else -math.inf))
    if len(equations.smooth) < 8 or after.sum() < 3:
        return None
    own = means(_channels(near)[:, inside])
    far_curves = CubicSpline(far.time_s, _channels(far), axis=1)
    noises = np.concatenate([_noises(end) for end in (near, far)]) / math.sqrt(run)
    place_km, ahead_s = loop.length_km / 2, alignment.far_ahead_s
    for _ in range(ITERATIONS):
        signals = np.concatenate([own, means(far_curves(sample_s + ahead_s))])
        operators, levers, _ = _model(loop, equations, signals, place_km)
        residual = np.einsum("cen,cn->e", operators, signals)
        bends = np.pad(np.diff(signals, n=2, axis=1), ((0, 0), (1, 1)))
        sigma = np.hypot(noises[:, None], BEND_ERROR * bends)
        whiten = cholesky(_covariance(operators, levers, signals, sigma, noises), lower=True)
        # Slopes taken on the noisy signals would pull the place toward the middle of the line.
        cleaned = signals - sigma**2 * np.einsum("cen,e->cn", operators, cho_solve((whiten, True), residual))
        by_place = _model(loop, equations, cleaned, place_km)[2]
        by_clock = np.einsum("cen,cn->e", operators[3:], np.gradient(cleaned[3:], time_s, axis=1))
        design = solve_triangular(whiten, np.stack([by_place, by_clock, residual], axis=1), lower=True)
        prior = [0.0, 1 / alignment.sigma_s, (ahead_s - alignment.far_ahead_s) / alignment.sigma_s]
        design = np.vstack([design, prior, [0.1 / loop.length_km, 0.0, 0.0]])
        covariance = np.linalg.inv(design[:, :2].T @ design[:, :2])
        move = -covariance @ design[:, :2].T @ design[:, 2]
        place_km, ahead_s = place_km + float(move[0]), ahead_s + float(move[1])
        if abs(move[0]) < 0.1 * math.sqrt(covariance[0, 0]):
            break
    # Whatever the model leaves out shows as misfit, and widens the interval with it.
    misfit = max(1.0, float(np.mean((design[:, :2] @ move + design[:, 2]) ** 2)))
    sigma_km, sigma_s = np.sqrt(np.diag(covariance) * misfit)
    return LoopFit(
        place_km, float(sigma_km), ahead_s, float(sigma_s), _fault_ohm(loop, time_s, signals, place_km, after)
    )


def _channels(end: LoopEnd) -> Floats:
    reactor = np.zeros_like(end.amperes) if end.reactor_volts is None else end.reactor_volts
    return np.stack([end.amperes, end.bus_volts, reactor])


def _noises(end: LoopEnd) -> Floats:
    channels = _channels(end)
    # No channel is better than a 16-bit converter that spans its signal.
    return np.asarray(
        np.maximum(
            white_noise(channels[:, : max(16, channels.shape[1] // 3)]),
            np.abs(channels).max(axis=1) * 2.0**-17 + 1e-6,
        )
    )


def _clipped_at(end: LoopEnd, time_s: Floats) -> Floats:
    if end.clipped is None:
        return np.zeros(len(time_s))
    # A curve through a clipped sample is bent for a sample or two on each side.
    return np.asarray(np.interp(time_s, end.time_s, np.convolve(end.clipped, np.ones(3), mode="same")))


def _model(
    loop: Loop, equations: _Equations, signals: Floats, place_km: float
) -> tuple[Floats, Floats, Floats]:
    """Each channel's part in each equation, as (channel, equation, sample); what errors of the constants
    would add to the equations; and what a km more would."""
    integral, change, smooth = equations.integral, equations.change, equations.smooth
    ends = loop.near, loop.far
    reactors = [index for index, end in enumerate(ends) if end.reactor_volts is not None and end.reactor_h]
    count, extra = len(integral), int(smooth.sum())
    operators = np.zeros((6, count + extra * len(reactors), signals.shape[1]))
    levers = np.zeros((4, operators.shape[1]))
    by_place = np.zeros(operators.shape[1])
    for index, (end, km, sign) in enumerate(
        zip(ends, (place_km, loop.length_km - place_km), (1, -1), strict=True)
    ):
        current, (flux, charge) = 3 * index, (change @ signals[3 * index], integral @ signals[3 * index])
        operators[current, :count] = sign * (
            (end.reactor_h + loop.h_per_km * km) * change + loop.ohm_per_km * km * integral
        )
        operators[current + 1, :count] = -sign * integral
        by_place[:count] += loop.h_per_km * flux + loop.ohm_per_km * charge
        levers[0, :count] += sign * loop.ohm_per_km * km * charge * RESISTANCE_SIGMA
        levers[1, :count] += sign * loop.h_per_km * km * flux * INDUCTANCE_SIGMA
        levers[2 + index, :count] = sign * end.reactor_h * flux * INDUCTANCE_SIGMA
        if index in reactors:
            rows = slice(count + extra * reactors.index(index), count + extra * (reactors.index(index) + 1))
            operators[current, rows] = end.reactor_h * change[smooth]
            operators[current + 2, rows] = -integral[smooth]
            levers[2 + index, rows] = end.reactor_h * flux[smooth] * INDUCTANCE_SIGMA
    return operators, levers, by_place


def _covariance(operators: Floats, levers: Floats, signals: Floats, sigma: Floats, noises: Floats) -> Floats:
    noisy = (operators * sigma[:, None, :]).transpose(1, 0, 2).reshape(operators.shape[1], -1)
    gains = np.einsum("cen,cn->ce", operators, signals) * GAIN_SIGMA
    offsets = operators.sum(axis=2) * (OFFSET_NOISES * noises)[:, None]
    shared = np.concatenate([levers, gains, offsets])
    covariance = noisy @ noisy.T + shared.T @ shared
    return np.asarray(covariance + np.diag(np.diag(covariance)) * 1e-12)


def _fault_ohm(
    loop: Loop, time_s: Floats, signals: Floats, place_km: float, after: np.ndarray
) -> float | None:
    """The voltage left at the fault over the current into it."""
    before = ~after & (np.arange(len(time_s)) < np.argmax(after) // 2)
    current = signals[0] + signals[3]
    current = current - (current[before].mean() if before.any() else 0.0)
    inductance_h = loop.near.reactor_h + loop.h_per_km * place_km
    volts = (
        signals[1] - inductance_h * np.gradient(signals[0], time_s) - loop.ohm_per_km * place_km * signals[0]
    )
    after = after & np.roll(after, -1)
    power = float(current[after] @ current[after])
    return max(0.0, float(volts[after] @ current[after]) / power) if power else None
