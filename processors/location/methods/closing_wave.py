"""Type E: a breaker closes onto the fault, and its own wave comes back from there.

    x = v (t2 - t1) / 2

Poles close milliseconds apart and each sends a wave, so any large front may be `t1`. The fault sends a
current wave back with its sign kept, where the open far end would turn it.
"""

import math
from collections.abc import Iterator

import numpy as np

from processors.grid import Line
from processors.location.methods.round_trips import delay_sigma_ns, round_trip_interval_km
from processors.location.surge import Surge
from processors.model.events import Declined, Estimate
from processors.model.observation import Observation
from processors.model.records import Front

NAME = "closing_wave"

# A fault sends back a third or more of a wave on its own phases, and its bus doubles that at most.
REFLECTED_SHARES = (0.25, 2.5)

# As a cosine: a fault between two phases turns one phase's wave by 30 degrees.
ALIGNMENT = 0.75

# A CT's wiring rings at even steps too, for up to this long.
RINGING_NS = 25_000

# A front under this share of the largest is no pole's own.
CLOSING_SHARE = 0.2


def closing_wave(
    surge: Surge, earlier_km: float | None, earlier_interval_km: float | None
) -> Estimate | Declined:
    """A reflection counts if it comes from the earlier fault's place, or else if it comes again."""
    line = surge.line
    ends = [end for end in surge.on_line(line.id) if end.current_direction and line.bus_at(end.sensor.at_km)]
    found = [pair for end in ends for pair in _reflections(line, end)]
    if earlier_km is not None:
        for estimate, _ in found:
            if abs(estimate.distance_km - earlier_km) < math.hypot(
                estimate.uncertainty_km, earlier_interval_km or 0.0
            ):
                return estimate
    elif repeated := [estimate for estimate, repeats in found if repeats]:
        return repeated[0]
    return Declined(NAME, "no front is the closing wave's reflection from the fault")


def _reflections(line: Line, end: Observation) -> Iterator[tuple[Estimate, bool]]:
    """Places in order of time, each with whether its reflection came a second time."""
    fronts = [front for front in end.arrival.fronts if front.amplitude and front.steps]
    largest = max((front.amplitude or 0.0 for front in fronts), default=0.0)
    for index, closing in enumerate(fronts):
        if (closing.amplitude or 0.0) < CLOSING_SHARE * largest:
            continue
        for back in fronts[index + 1 :]:
            delay_ns = back.time_ns - closing.time_ns
            if delay_ns < 2 * line.travel_ns and _reflects(closing, back):
                at_start = line.bus_at(end.sensor.at_km) == line.from_bus
                km = line.km_at(delay_ns / 2 if at_start else line.travel_ns - delay_ns / 2)
                sigma_ns = delay_sigma_ns(end, back)
                interval_km = round_trip_interval_km(line.section_at(km), delay_ns, sigma_ns, closing, back)
                repeats = any(
                    abs(again.time_ns - back.time_ns - delay_ns) < 4 * sigma_ns + delay_ns / 100
                    and _reflects(back, again)
                    for again in fronts
                )
                repeats &= delay_ns > RINGING_NS
                yield (
                    Estimate(
                        NAME,
                        line.id,
                        km,
                        interval_km,
                        (end.sensor.id,),
                        details={"delay_us": delay_ns / 1000},
                    ),
                    repeats,
                )


def _reflects(closing: Front, back: Front) -> bool:
    sizes = float(np.linalg.norm(closing.steps)), float(np.linalg.norm(back.steps))
    is_like = float(np.dot(closing.steps, back.steps)) > ALIGNMENT * sizes[0] * sizes[1]
    return is_like and REFLECTED_SHARES[0] * sizes[0] < sizes[1] < REFLECTED_SHARES[1] * sizes[0]
