"""A first answer from the first fronts of a line's two ends, before any lattice is traced.

A wrong clock or a wrong length moves that place, and only reflections can show it. So each end must have
seen a large front just when the reflection of the fault, or of the far end, was due.
"""

import math
from dataclasses import replace

from processors.location.methods import METHODS
from processors.location.methods.single_ended import single_ended
from processors.location.methods.velocity_free import velocity_free
from processors.location.reflections.later_fronts import MIXED_MODES_ERROR, reflection_sigma_ns
from processors.location.reflections.ranking import SEED_FRONTS, by_clocks_alone
from processors.location.surge import Surge, rival_sources
from processors.location.timing.first_arrivals import FirstArrivalSolution
from processors.location.timing.source import GATE_SIGMAS
from processors.model.events import Declined, Estimate
from processors.model.observation import SIGMAS_95, Observation, front_sigma_ns, heading_alike

PRELIMINARY = "preliminary"
NOT_YET = "later fronts are matched in the next revision"


def by_first_fronts(surge: Surge) -> tuple[Surge, list[Estimate | Declined]] | None:
    """None where first arrivals cannot be trusted alone."""
    line, solution, ends = surge.line, surge.solution, surge.on_line(surge.line.id)
    # Beside a joint, reflections decide whether the line may be reclosed.
    if solution is None or len(ends) < 2 or len({section.medium for section in line.sections}) > 1:
        return None
    near, far = ends[0], ends[-1]
    if (
        (line.bus_at(near.sensor.at_km), line.bus_at(far.sensor.at_km)) != (line.from_bus, line.to_bus)
        or heading_alike(near, far) >= 0
        or rival_sources(surge)
        or not all(end in surge.explained and _bears_out(end, solution) for end in (near, far))
    ):
        return None
    surge = replace(surge, candidates=(by_clocks_alone(solution),), flags=(*surge.flags, PRELIMINARY))
    return surge, [
        Declined(method.__name__, NOT_YET) if method in (single_ended, velocity_free) else method(surge)
        for method in METHODS
    ]


def _bears_out(end: Observation, solution: FirstArrivalSolution) -> bool:
    round_trips_ns = 2 * solution.at_ns, 2 * (solution.line.travel_ns - solution.at_ns)
    sigma_ns = math.hypot(2 * solution.sigma_ns, reflection_sigma_ns(end), front_sigma_ns(end.first))
    # Near a bus, the line's own round trip would pass for the reflection.
    if end.arrival.is_all_faint or min(round_trips_ns) < 2 * GATE_SIGMAS * sigma_ns:
        return False
    largest = sorted(end.arrival.fronts[1:], key=lambda front: -(front.amplitude or 0.0))[:SEED_FRONTS]
    return any(
        abs(end.delay_ns(front) - due_ns) < SIGMAS_95 * math.hypot(sigma_ns, MIXED_MODES_ERROR * due_ns)
        for due_ns in round_trips_ns
        for front in largest
    )
