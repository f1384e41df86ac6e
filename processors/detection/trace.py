"""The outline of what a surge changed, which tells a fault from a passing wave and names its phases."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from processors.compiling import fastest
from processors.detection.modes import Measured
from processors.detection.wavelets import Floats
from processors.model.records import AC_CURRENTS, AC_VOLTAGES, FRONT_ONLY, Trace
from processors.model.timebase import NS_PER_S

# The constants below are design choices, not fitted to data, unless marked with another source.

# Enough to follow power frequency over a capture, and few enough to keep an arrival small.
TRACE_STEPS = 24
MIN_QUIET_SAMPLES = 3

# Assumed of the equipment: no sound line's load is more unbalanced than this.
UNBALANCE_SHARE = 0.1

_PHASE_TURNS = [cmath.exp(-2j * math.pi / 3 * phase) for phase in range(3)]


class WaveFit(NamedTuple):
    """A power-frequency wave through one channel's quiet samples."""

    quadrature: float  # its value a quarter cycle after the first front
    # Harmonics do not average out: the stretch holds only a few independent errors.
    quadrature_sigma: float


def outline(measured: Measured, stop: int, first_sample: int, frequency_hz: float) -> Trace | None:
    """Take off what the quiet samples foretell, and average the rest from `first_sample` to `stop`."""
    capture, quiet = measured.chunk, min(measured.quiet_samples, stop)
    rows = {
        channel.role: row for row, channel in enumerate(capture.channels) if channel.role not in FRONT_ONLY
    }
    step = (min(stop, capture.count) - first_sample) // TRACE_STEPS
    if not rows or step < 1 or quiet < MIN_QUIET_SAMPLES:
        return None
    rate_hz = float(capture.rate_hz)
    turn = 2 * math.pi * frequency_hz / rate_hz
    levels = {role: measured.summaries[row].quiet_mean for role, row in rows.items()}
    middle = _mean_turn(turn, quiet) * cmath.exp(-1j * turn * first_sample)
    quadratures = dict.fromkeys(rows, 0.0)
    if turn:
        fits = fastest(fit_waves)(measured.values, quiet, first_sample, turn)
        quadratures = _quadratures({role: fits[row] for role, row in rows.items()}, levels, middle)
    before = {role: (levels[role] - quadratures[role] * middle.imag) / middle.real for role in rows}
    turns = _mean_turn(turn, step) * np.exp(1j * turn * step * np.arange(TRACE_STEPS))
    after = measured.values[:, first_sample : first_sample + step * TRACE_STEPS]
    means = after.reshape(len(after), TRACE_STEPS, step).sum(axis=2) / step
    phasors = [[complex(before[role], -quadratures[role])] for role in rows]
    changes = means[list(rows.values())] - (phasors * turns).real
    return Trace(
        start_ns=capture.time_ns(first_sample) + round((step - 1) / 2 / rate_hz * NS_PER_S),
        step_ns=step / rate_hz * NS_PER_S,
        values=dict(zip(rows, rounded_rows(changes), strict=True)),
        before={role: rounded(value) for role, value in before.items()},
        before_quadrature={role: rounded(value) for role, value in quadratures.items()},
    )


def _mean_turn(turn: float, count: int) -> complex:
    """The mean over `count` samples of a unit phasor that sets off from 1, by `turn` radians a sample."""
    shrunk = math.sin(turn * count / 2) / math.sin(turn / 2) / count if turn else 1.0
    return shrunk * cmath.exp(0.5j * turn * (count - 1))


def fit_waves(values: Floats, quiet_samples: int, first_sample: int, turn: float) -> list[WaveFit]:
    angle = turn * (np.arange(quiet_samples) - first_sample)
    basis, quiet = np.stack([np.cos(angle), np.sin(angle)]), values[:, :quiet_samples]
    phasors = np.linalg.lstsq(basis.T, quiet.T)[0].T
    sigmas = (quiet - phasors @ basis).std(axis=1) / basis[1].std() / 2
    return list(map(WaveFit, phasors[:, 1].tolist(), sigmas.tolist()))


def _quadratures(fits: dict[str, WaveFit], levels: dict[str, float], middle: complex) -> dict[str, float]:
    """Over a millisecond harmonics bend a wave's slope badly, but three balanced phases give it anyway.

    So the fitted slope is drawn toward theirs, the more so the worse a plain wave fits.
    """
    due, spreads = dict.fromkeys(fits, 0.0), dict.fromkeys(fits, 2 * max(map(abs, levels.values())) + 1e-12)
    for family in (AC_CURRENTS, AC_VOLTAGES):
        if set(family) <= fits.keys():
            turns = dict(zip(family, _PHASE_TURNS, strict=True))
            space_vector = 2 / 3 * sum(levels[role] / turns[role] for role in family)
            slopes = {role: -(space_vector * turns[role]).imag for role in family}
            agreement = sum(fits[role].quadrature * slopes[role] for role in family)
            doubt = math.hypot(*(fits[role].quadrature_sigma * slopes[role] for role in family))
            sequence = -1 if agreement < -2 * doubt else 1
            spread = UNBALANCE_SHARE * abs(space_vector) + abs(sum(levels[role] for role in family)) + 1e-12
            for role in family:
                due[role], spreads[role] = (
                    sequence * slopes[role] * middle.real + levels[role] * middle.imag,
                    spread,
                )
    return {
        role: fitted + (due[role] - fitted) * sigma**2 / (sigma**2 + spreads[role] ** 2)
        for role, (fitted, sigma) in fits.items()
    }


def rounded(value: float) -> float:
    """Five digits: more than any sensor gives, and short on the wire."""
    return float(f"{value:.5g}")


def rounded_rows(values: Floats) -> list[tuple[float, ...]]:
    """`rounded`, in bulk. Powers of ten are exact only upward, so one of the two factors is always 1."""
    places = 4 - np.floor(np.log10(np.abs(values) + 1e-300))
    up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
    return list(map(tuple, (np.rint(values * up / down) * down / up).tolist()))
