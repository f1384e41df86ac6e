"""Turns a method's trials into its estimate."""

from collections.abc import Sequence

import numpy as np

from processors.classification.waveforms import Floats
from processors.grid import Line
from processors.impedance import reasons
from processors.impedance.measurement import End
from processors.impedance.reasons import CannotLocateError
from processors.impedance.trials import half_width
from processors.model.events import Estimate
from processors.model.flags import Flag

CT_SATURATED = "ct_saturated"

# Assumed of the grid file: a length, and how evenly the impedance is spread along it, are this good.
LENGTH_SHARE = 0.003


def interval_km(line: Line, roots_km: Floats, direction: int) -> float:
    """The half-width. `direction` is the way that the sensor looks, +1 toward the `to` end."""
    ahead = direction * (roots_km - line.length_km / 2)
    # Off the line is claimed only where nearly every trial agrees.
    for reason, side in ((reasons.BEYOND_FAR_END, 1), (reasons.BEHIND, -1)):
        if (side * ahead > line.length_km * (0.5 + 3 * LENGTH_SHARE)).mean() > 0.99:
            raise CannotLocateError(reason)
    if not np.isfinite(roots_km[0]):
        raise CannotLocateError(reasons.TOO_UNSURE)
    width_km = float(np.hypot(half_width(roots_km), LENGTH_SHARE * line.length_km))
    if width_km > line.length_km / 2 + abs(ahead[0]):
        raise CannotLocateError(reasons.TOO_UNSURE)
    return width_km


def estimate(
    method: str, line: Line, km: float, width_km: float, ends: Sequence[End], details: dict[str, float | str]
) -> Estimate:
    details = details | {"frequency_hz": ends[0].frequency_hz, "window_cycles": ends[0].cycles}
    return Estimate(
        method,
        line.id,
        min(max(km, 0.0), line.length_km),
        width_km,
        tuple(end.sensor for end in ends),
        tuple(str(Flag(CT_SATURATED, end.sensor)) for end in ends if end.is_saturated),
        {key: value if isinstance(value, str) else round(float(value), 2) for key, value in details.items()},
    )
