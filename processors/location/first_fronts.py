"""A first answer from the first fronts of a line's two ends, before any lattice is traced.

A wrong clock or a wrong length moves that place, and only reflections can show it. So each end must have
seen a large front just when the fault's reflection was due there.
"""

import math
from dataclasses import replace

from processors.location.methods import METHODS
from processors.location.methods.single_ended import single_ended
from processors.location.methods.velocity_free import velocity_free
from processors.location.reflections.later_fronts import MIXED_MODES_ERROR, reflection_sigma_ns
from processors.location.reflections.ranking import by_clocks_alone
from processors.location.surge import Surge, rival_sources
from processors.location.timing.first_arrivals import FirstArrivalSolution
from processors.location.timing.source import GATE_SIGMAS
from processors.model.events import Declined, Estimate
from processors.model.observation import SIGMAS_95, Observation, front_sigma_ns, heading_alike

PRELIMINARY = "preliminary"
NOT_YET = "later fronts are matched in the next revision"

# Fitted to simulated records: among more fronts than these, some come at any time by chance.
LARGEST_FRONTS = 4


def by_first_fronts(surge: Surge) -> tuple[Surge, list[Estimate | Declined]] | None:
    """None where first arrivals cannot be trusted alone."""
    line, solution, ends = surge.line, surge.solution, surge.on_line(surge.line.id)
    # Beside a joint, reflections decide whether the line may be reclosed.
    if solution is None or len(ends) < 2 or len({section.medium for section in line.sections}) > 1:
        return None
    near, far = ends[0], ends[-1]
    # Voltage fronts have no heading, so there a differential current must have named the line.
    is_inside = heading_alike(near, far) < (1 if surge.faulted_line else 0)
    if (
        (line.bus_at(near.sensor.at_km), line.bus_at(far.sensor.at_km)) != (line.from_bus, line.to_bus)
        or not is_inside
        or rival_sources(surge)
        or not all(end in surge.explained for end in (near, far))
        or not _saw_reflection(near, solution, solution.at_ns)
        or not _saw_reflection(far, solution, line.travel_ns - solution.at_ns)
    ):
        return None
    surge = replace(surge, candidates=(by_clocks_alone(solution),), flags=(*surge.flags, PRELIMINARY))
    return surge, [
        Declined(method.__name__, NOT_YET) if method in (single_ended, velocity_free) else method(surge)
        for method in METHODS
    ]


def _saw_reflection(end: Observation, solution: FirstArrivalSolution, to_fault_ns: float) -> bool:
    due_ns = 2 * to_fault_ns
    sigma_ns = math.hypot(2 * solution.sigma_ns, reflection_sigma_ns(end), front_sigma_ns(end.first))
    # Near a bus, the line's own round trip would pass for the other end's reflection.
    if end.arrival.is_all_faint or to_fault_ns < GATE_SIGMAS * sigma_ns:
        return False
    within_ns = SIGMAS_95 * math.hypot(sigma_ns, MIXED_MODES_ERROR * due_ns)
    by_size = sorted(end.arrival.fronts[1:], key=lambda front: -(front.amplitude or 0.0))
    return any(abs(end.delay_ns(front) - due_ns) < within_ns for front in by_size[:LARGEST_FRONTS])
