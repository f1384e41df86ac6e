"""The outline of what a surge changed, which tells a fault from a passing wave and names its phases."""

import numpy as np

from processors.detection.modes import physical
from processors.model.records import FRONT_ONLY, Chunk, Trace
from processors.model.timebase import NS_PER_S

# Enough to follow power frequency over a capture, and few enough to keep an arrival small.
TRACE_STEPS = 24
MIN_QUIET_SAMPLES = 8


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
    phasors = np.linalg.lstsq(basis[:, :quiet_samples].T, values[:, :quiet_samples].T)[0].T
    change = (values - phasors @ basis)[:, first_sample : first_sample + step * TRACE_STEPS]
    means = change.reshape(len(rows), TRACE_STEPS, step).mean(axis=2)
    roles = [capture.channels[row].role for row in rows]
    return Trace(
        start_ns=capture.time_ns(first_sample) + round((step - 1) / 2 / rate_hz * NS_PER_S),
        step_ns=step / rate_hz * NS_PER_S,
        values={role: tuple(map(rounded, row)) for role, row in zip(roles, means.tolist(), strict=True)},
        before=dict(zip(roles, map(rounded, phasors[:, 0].tolist()), strict=True)),
        before_quadrature=dict(zip(roles, map(rounded, phasors[:, 1].tolist()), strict=True)),
    )


def rounded(value: float) -> float:
    """Five digits: more than any sensor gives, and short on the wire."""
    return float(f"{value:.5g}")
