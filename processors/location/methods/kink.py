"""Double-ended location on the kinks that a fault at voltage zero sends to the line's two ends.

x = (L + v (tM - tN)) / 2
"""

import math
from collections.abc import Sequence

import numpy as np

from processors.grid import Grid, Line
from processors.model.events import Declined, Estimate
from processors.model.observation import SIGMAS_95, Observation
from processors.model.records import Kink
from processors.model.timebase import NS_PER_US

NAME = "kink"

# Physics: as a cosine. One wave reaches both ends on the same phases, and draws current in from both.
ALIGNMENT = 0.8

# Fitted to simulated records: a ramp lags a front by this share of its travel time, through the line's
# losses.
LAG_SHARE = 0.005


def kink(grid: Grid, line: Line, recordings: Sequence[Observation]) -> Estimate | Declined:
    """`recordings` are the first parts of the ends' oscillograms, in order from the line's `from` end."""
    ends = [(end, own) for end in recordings if end.timed and (own := _kink_of(end))]
    if len(ends) < 2:
        return Declined(NAME, "it needs a timed kink in the currents at two ends")
    (near, near_kink), (far, far_kink) = ends[0], ends[-1]
    entering = np.array(near_kink.slopes_a_per_us) * grid.current_direction(near.sensor)
    leaving = np.array(far_kink.slopes_a_per_us) * grid.current_direction(far.sensor)
    if -(entering @ leaving) <= ALIGNMENT * np.linalg.norm(entering) * np.linalg.norm(leaving):
        return Declined(NAME, "the two ends' kinks are not of one wave from between them")
    near_ns, far_ns = (end.time_ns + own.time_ns - end.arrival.time_ns for end, own in (ends[0], ends[-1]))
    low_ns, high_ns = line.ns_at(near.sensor.at_km), line.ns_at(far.sensor.at_km)
    at_ns = (low_ns + high_ns + near_ns - far_ns) / 2
    speed_share = math.hypot(line.bound_ns / line.travel_ns, LAG_SHARE)
    errors_ns = near_kink.error_ns, far_kink.error_ns, near.clock_sigma_ns, far.clock_sigma_ns
    interval_ns = SIGMAS_95 * math.hypot(*errors_ns, speed_share * (near_ns - far_ns)) / 2
    if not low_ns - interval_ns < at_ns < high_ns + interval_ns:
        return Declined(NAME, "the kinks came further apart than the line is long")
    km = line.km_at(min(max(at_ns, low_ns), high_ns))
    details = {"difference_us": (near_ns - far_ns) / NS_PER_US}
    sensors = near.sensor.id, far.sensor.id
    return Estimate(NAME, line.id, km, interval_ns * line.section_at(km).km_per_ns, sensors, details=details)


def _kink_of(end: Observation) -> Kink | None:
    return end.arrival.oscillogram.kink if end.arrival.oscillogram else None
