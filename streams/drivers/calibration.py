"""Runs records through the locator and gathers what they say about the grid."""

from collections.abc import Iterable, Sequence

from processors.calibration import Confirmed, Timing, timings_from
from processors.grid import Grid
from processors.model.advice import advice
from processors.model.flags import LENGTH_MISMATCH, Flag
from processors.model.records import Arrival, Chunk
from processors.model.timebase import NS_PER_S, format_time
from streams.drivers.runner import Report, locate_all
from streams.problems import Problem

# A crew's report gives the time of the trip, to a second or so.
MATCH_NS = 2 * NS_PER_S


def gather_timings(
    grid: Grid, records: Iterable[Chunk | Arrival], confirmed: Sequence[Confirmed], report: Report
) -> list[Timing]:
    arrivals: dict[str, Arrival] = {}

    def noted(record: Chunk | Arrival) -> Chunk | Arrival:
        if isinstance(record, Arrival):
            arrivals[record.id] = record
        return record

    events = locate_all(
        grid, map(noted, records), report, lambda found: arrivals.update({found.arrival.id: found.arrival})
    )
    flagged = {Flag.parse(text): event for event in events for text in event.flags}
    for flag, event in flagged.items():
        if cause := advice(flag):
            measured = f" ({event.reason})" if flag.name == LENGTH_MISMATCH and event.reason else ""
            report(Problem("event", format_time(event.time_ns), cause + measured, is_warning=True))
    places: dict[str, Confirmed] = {}
    for place in confirmed:
        near = [
            event
            for event in events
            if abs(event.time_ns - place.time_ns) < MATCH_NS
            and any(grid.sensors[fit.sensor].line == place.place.line for fit in event.arrivals)
        ]
        if near:
            places[min(near, key=lambda event: abs(event.time_ns - place.time_ns)).id] = place
        else:
            cause = f"no record from {place.place.line} lies within 2 s of it, so it is not used"
            report(Problem("confirmed place", format_time(place.time_ns), cause, is_warning=True))
    return [
        timing for event in events for timing in timings_from(grid, event, arrivals, places.get(event.id))
    ]
