"""Holds events against the simulated faults that caused them."""

from collections.abc import Sequence
from dataclasses import dataclass

from processors.grid import Grid, Place
from processors.grid.travel import travel_times
from processors.model.events import Event
from processors.model.timebase import NS_PER_S
from streams.simulator.faults import Fault

# A free-running clock puts an event this far from its fault.
MATCH_NS = NS_PER_S // 5


@dataclass(frozen=True, slots=True)
class Outcome:
    fault: Fault
    event: Event | None
    error_km: float | None  # along the network; None where the event has no place


def outcome(grid: Grid, fault: Fault, events: Sequence[Event]) -> Outcome:
    near = [
        event for event in events if event.kind == "fault" and abs(event.time_ns - fault.time_ns) < MATCH_NS
    ]
    event = min(near, key=lambda event: abs(event.time_ns - fault.time_ns), default=None)
    if event is None or event.line is None or event.distance_km is None:
        return Outcome(fault, event, None)
    return Outcome(
        fault,
        event,
        travel_times(grid).between_km(Place(fault.line, fault.km), Place(event.line, event.distance_km)),
    )
