"""Solves an episode so that a failure costs one arrival or one surge's place, and nothing else."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from processors.dc.differential import LoopFault
from processors.grid import Grid
from processors.grid.surroundings import bounding_terminals
from processors.incidents.grouping import Cause, group
from processors.incidents.publishing import loop_event
from processors.incidents.solve import Incident, Passed, concluded, solve
from processors.location.first_fronts import PRELIMINARY
from processors.location.timing.trials import RIVAL_COST
from processors.model.events import ArrivalFit, Event
from processors.model.flags import LEFT_OUT
from processors.model.records import Arrival
from processors.model.timebase import NS_PER_S

# The constants below are design choices, not fitted to data.

# No surge begins this long before or after its arrivals: an answer that says so is a numerical failure.
MAX_ONSET_NS = 3600 * NS_PER_S
# Looking for the arrival that breaks a solution takes one solution an arrival.
MAX_SUSPECTS = 32

UNSOLVED = "unsolved"


@dataclass(frozen=True, slots=True)
class Solved:
    events: list[Event]
    failure: str | None = None
    is_partial: bool = False  # causes were passed over, or placed in haste


def solve_contained(
    grid: Grid,
    arrivals: Sequence[Arrival],
    shown: Collection[str],
    may_wait: bool = False,
    in_haste: bool = False,
) -> Solved:
    """Solving is pure, so an error would recur at each restart, and stop the partition for good.

    `shown` are the ids of arrivals that published events hold. With `may_wait`, it passes over whatever
    more signal, or a sensor that has yet to report, could still turn into something else. With
    `in_haste`, a fault that its first fronts place is only `preliminary`.
    """
    with np.errstate(all="ignore"):
        try:
            causes = group(grid, arrivals) if arrivals else []
            if may_wait and any(map(_awaits_a_bounding_terminal, causes)):
                causes = [cause for cause in causes if isinstance(cause, Cause) and cause.is_differential]
                return replace(_solve_each(grid, causes, may_wait, in_haste), is_partial=True)
        except Exception as error:
            fresh = [arrival for arrival in arrivals if arrival.id not in shown] or arrivals
            reason = _failure(arrivals, error)
            return Solved(_without_culprit(grid, arrivals) or [_unsolved(grid, fresh, reason)], reason)
        return _solve_each(grid, causes, may_wait, in_haste)


def _solve_each(
    grid: Grid,
    causes: Sequence[Cause | LoopFault],
    only_sure: bool,
    in_haste: bool = False,
    contains: bool = True,
) -> Solved:
    incidents: list[Incident] = []
    others, failure, is_partial = [], None, False
    for cause in causes:
        try:
            if isinstance(cause, LoopFault):
                others.append(_checked(loop_event(grid, cause)))
            # Until an undecided cause is settled, later fronts may belong to it.
            elif is_partial and not cause.is_differential:
                continue
            elif isinstance(incident := solve(cause, incidents, only_sure, in_haste), Incident):
                _checked(incident.event)
                incidents.append(incident)
            else:
                is_partial |= incident is Passed.UNDECIDED
        except Exception as error:
            if not contains:
                raise
            own = [terminal.arrival for terminal in (cause.surge if isinstance(cause, Cause) else cause).seen]
            failure = _failure(own, error)
            others += _without_culprit(grid, own) or [_unsolved(grid, own, failure)]
    is_partial |= any(PRELIMINARY in incident.event.flags for incident in incidents)
    return Solved(concluded(incidents) + others, failure, is_partial)


def _awaits_a_bounding_terminal(cause: Cause | LoopFault) -> bool:
    """Searching whole lines by reflections is the slowest step, and its answer could not go out yet."""
    if isinstance(cause, LoopFault) or not cause.surge.sources or cause.surge.solution:
        return False
    surge = cause.surge
    seen = {terminal.sensor.id for terminal in surge.seen}
    rivals = (source for source in surge.sources if source.cost < surge.sources[0].cost + RIVAL_COST)
    return any(not bounding_terminals(surge.grid, source.place.line) <= seen for source in rivals)


def _checked(event: Event) -> Event:
    figures = [event.distance_km, event.uncertainty_km, event.fault_ohm, event.clock_offset_us]
    if not all(math.isfinite(figure or 0) for figure in figures):
        raise ArithmeticError("the answer is not a finite number")
    # The nearest arrival, as the others may be stamped a GPS rollover behind.
    apart_ns = [
        min(abs(fit.time_ns - event.time_ns) for fit in event.arrivals),
        *(abs(fit.residual_ns or 0) for fit in event.arrivals),
    ]
    if max(apart_ns) > MAX_ONSET_NS:
        raise ArithmeticError("the answer's time is far from its arrivals")
    return event


def _without_culprit(grid: Grid, arrivals: Sequence[Arrival]) -> list[Event]:
    """The events of the others, where the removal of one arrival, and of no other, cures a failure."""
    cures = []
    for suspect in arrivals if 1 < len(arrivals) <= MAX_SUSPECTS else ():
        try:
            rest = [arrival for arrival in arrivals if arrival is not suspect]
            events = _solve_each(grid, group(grid, rest), only_sure=False, contains=False).events
        except Exception:
            continue
        cures.append([replace(e, flags=(*e.flags, f"{LEFT_OUT}:{suspect.sensor}")) for e in events])
    return cures[0] if len(cures) == 1 else []


def _failure(arrivals: Sequence[Arrival], error: Exception) -> str:
    return f"solving failed for {len(arrivals)} arrivals from {arrivals[0].id} on: {error!r:.200}"


def _unsolved(grid: Grid, arrivals: Sequence[Arrival], reason: str) -> Event:
    """All that can still be said: these sensors saw something."""
    return Event(
        id="",
        revision=0,
        kind="fault",
        time_ns=arrivals[0].time_ns,
        reason=reason,
        arrivals=tuple(
            ArrivalFit(arrival.sensor, arrival.time_ns, None, False, arrival.id) for arrival in arrivals
        ),
        flags=("unconfirmed", UNSOLVED),
        zone=grid.zone_of[grid.sensors[arrivals[0].sensor].line],
        grid_version=grid.version,
    )
