"""The outline of what a surge changed, which tells a fault from a passing wave and names its phases."""

import numpy as np

from processors.detection.modes import physical
from processors.detection.wavelets import Floats
from processors.model.records import AC_CURRENTS, AC_VOLTAGES, FRONT_ONLY, Chunk, Trace
from processors.model.timebase import NS_PER_S

# The constants below are design choices, not fitted to data, unless marked with another source.

# Enough to follow power frequency over a capture, and few enough to keep an arrival small.
TRACE_STEPS = 24
MIN_QUIET_SAMPLES = 3

# Assumed of the equipment: no sound line's load is more unbalanced than this.
UNBALANCE_SHARE = 0.1

_PHASE_TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))


def outline(capture: Chunk, quiet_samples: int, first_sample: int, frequency_hz: float) -> Trace | None:
    """Take off what the quiet samples foretell, and average the rest from `first_sample` on."""
    rows = [row for row, channel in enumerate(capture.channels) if channel.role not in FRONT_ONLY]
    step = (capture.count - first_sample) // TRACE_STEPS
    if not rows or step < 1 or quiet_samples < MIN_QUIET_SAMPLES:
        return None
    rate_hz = float(capture.rate_hz)
    values = physical(capture)[rows]
    angle = 2 * np.pi * frequency_hz / rate_hz * (np.arange(capture.count) - first_sample)
    basis = np.stack([np.cos(angle), np.sin(angle)])
    roles = [capture.channels[row].role for row in rows]
    phasors = _foretold(roles, values[:, :quiet_samples], basis[:, :quiet_samples])
    change = (values - phasors @ basis)[:, first_sample : first_sample + step * TRACE_STEPS]
    means = change.reshape(len(rows), TRACE_STEPS, step).mean(axis=2)
    return Trace(
        start_ns=capture.time_ns(first_sample) + round((step - 1) / 2 / rate_hz * NS_PER_S),
        step_ns=step / rate_hz * NS_PER_S,
        values={role: tuple(map(rounded, row)) for role, row in zip(roles, means.tolist(), strict=True)},
        before=dict(zip(roles, map(rounded, phasors[:, 0].tolist()), strict=True)),
        before_quadrature=dict(zip(roles, map(rounded, phasors[:, 1].tolist()), strict=True)),
    )


def _foretold(roles: list[str], quiet: Floats, basis: Floats) -> Floats:
    """Each channel's value and quadrature value.

    Over a millisecond harmonics bend a wave's slope badly, but three balanced phases give it anyway. So
    the fitted slope is drawn toward theirs, the more so the worse a plain wave fits.
    """
    phasors = np.asarray(np.linalg.lstsq(basis.T, quiet.T)[0].T, np.float64)
    if not basis[1].any():
        return phasors
    # Harmonics do not average out: the stretch holds only a few independent errors.
    slope_sigma = (quiet - phasors @ basis).std(axis=1) / basis[1].std() / 2
    levels, middle = quiet.mean(axis=1), basis.mean(axis=1)
    due, spread = np.zeros(len(roles)), np.full(len(roles), 2 * np.abs(levels).max() + 1e-12)
    for family in (AC_CURRENTS, AC_VOLTAGES):
        if set(family) <= set(roles):
            rows = [roles.index(role) for role in family]
            space_vector = 2 / 3 * levels[rows] @ _PHASE_TURNS.conj()
            slopes = -(space_vector * _PHASE_TURNS).imag
            turns_backward = (phasors[rows, 1] @ slopes) < -2 * np.linalg.norm(slopes * slope_sigma[rows])
            due[rows] = (-slopes if turns_backward else slopes) * middle[0] + levels[rows] * middle[1]
            spread[rows] = UNBALANCE_SHARE * abs(space_vector) + abs(levels[rows].sum()) + 1e-12
    phasors[:, 1] += (due - phasors[:, 1]) * slope_sigma**2 / (slope_sigma**2 + spread**2)
    phasors[:, 0] = (levels - phasors[:, 1] * middle[1]) / middle[0]
    return phasors


def rounded(value: float) -> float:
    """Five digits: more than any sensor gives, and short on the wire."""
    return float(f"{value:.5g}")
