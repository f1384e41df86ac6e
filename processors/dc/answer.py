"""The event's own answer for a DC fault, from every pair of windows that shows it."""

import math
from dataclasses import dataclass

from processors.dc.differential import LoopDifferential, LoopFault
from processors.dc.fit import LoopFit, fit_loop
from processors.model.events import Estimate
from processors.model.observation import SIGMAS_95

AFTER_INJECTION = "after_injection"

# The constants below are fitted to simulated records, unless marked with another source.

# Relay practice. A fault that draws more than this share of rated current trips a breaker: only its first 3
# ms are used.
HEAVY_SHARE = 1.0
# The samples that are fitted, in seconds from the onset.
HEAVY_SPAN_S = (-0.008, 0.003)
LIGHT_SPAN_S = (-0.013, 0.022)

# Assumed of the equipment: with no rating to go by, a fault of this many amperes is heavy.
DEFAULT_RATED_A = 600.0

# A fit this many of its own half-widths off the line means that the line's constants are wrong.
OFF_LINE_INTERVALS = 3.0


@dataclass(frozen=True, slots=True)
class LoopLocation:
    estimate: Estimate
    clock_offset_us: float  # how far the `to` end's clock is ahead
    fault_ohm: float | None


def is_heavy(differential: LoopDifferential) -> bool:
    return differential.amperes > HEAVY_SHARE * (differential.near.sensor.rated_a or DEFAULT_RATED_A)


def onset_s(differential: LoopDifferential) -> float:
    """On the near end's clock. For a standing fault, when the converter's disturbance began."""
    return (
        sum(differential.onset_s) / 2
        if differential.onset_s
        else min(differential.near.time_ns, differential.far.time_ns) / 1e9
    )


def _fit(differential: LoopDifferential) -> LoopFit | None:
    if differential.loop is None:
        return None
    before_s, after_s = HEAVY_SPAN_S if is_heavy(differential) else LIGHT_SPAN_S
    fit = fit_loop(
        differential.loop,
        (onset_s(differential) + before_s, onset_s(differential) + after_s),
        differential.onset_s,
        differential.alignment,
    )
    if fit is None:
        return None
    off_km = max(-fit.distance_km, fit.distance_km - differential.loop.length_km)
    return (
        fit
        if off_km < OFF_LINE_INTERVALS * SIGMAS_95 * fit.sigma_km + 0.02 * differential.loop.length_km
        else None
    )


def loop_answer(fault: LoopFault) -> LoopLocation | None:
    """The windows hold different samples, so their fits are weighed by their errors alone."""
    fits = [(differential, fit) for differential in fault.differentials if (fit := _fit(differential))]
    if not fits:
        return None
    weight = sum(fit.sigma_km**-2 for _, fit in fits)
    km = sum(fit.distance_km * fit.sigma_km**-2 for _, fit in fits) / weight
    differential, fit = fits[0]
    near, far = differential.near.sensor, differential.far.sensor
    estimate = Estimate(
        "dc_loop",
        near.line,
        min(max(near.at_km + km, near.at_km), far.at_km),
        SIGMAS_95 / math.sqrt(weight),
        (near.id, far.id),
        (AFTER_INJECTION,) if any(not differential.onset_s for differential, _ in fits) else (),
    )
    # Between the poles, each pole's loop sees half the fault.
    ohm = fit.fault_ohm and fit.fault_ohm * (2 if differential.poles == "PN" else 1)
    return LoopLocation(estimate, fit.far_clock_ahead_s * 1e6, ohm)
