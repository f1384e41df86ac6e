"""What engineers add to an event: corrected fronts, and the place that the crew found."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from faultwave.console.store import Filter, Store
from faultwave.console.views import CORRECTION, FINDING
from processors.calibration import Confirmed
from processors.grid import Grid, Place
from processors.grid.towers import nearest_tower
from processors.model.events import Event
from processors.model.records import Arrival
from streams.drivers.runner import locate_all
from streams.files.names import folded, hint, quoted
from streams.wire.acknowledgements import MAX_COUNT, MAX_NAME_LENGTH
from streams.wire.events import decode_event, event_to_dict

# No capture is longer.
LONGEST_SHIFT_NS = 100_000_000

# Of surges from outside, the latest this many of each kind are plenty to calibrate with.
MOST_SURGES = 2000


class Refused(ValueError):
    """The message is for the person who asked."""


class Signed(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    by: Annotated[str, Field(max_length=MAX_NAME_LENGTH)] = ""


class Acknowledgement(Signed):
    revision: Annotated[int, Field(ge=1, le=MAX_COUNT)]


class FrontEdit(BaseModel):
    model_config = ConfigDict(extra="forbid")
    capture: Annotated[str, Field(max_length=300)]
    front: Annotated[int, Field(ge=0)]
    shift_ns: Annotated[int, Field(ge=-LONGEST_SHIFT_NS, le=LONGEST_SHIFT_NS)]


class Correction(Signed):
    edits: Annotated[list[FrontEdit], Field(min_length=1, max_length=200)]
    note: Annotated[str, Field(max_length=2000)] = ""


class Finding(Signed):
    line: Annotated[str, Field(max_length=200)]
    distance_km: float | None = None
    tower: Annotated[str, Field(max_length=200)] | None = None
    note: Annotated[str, Field(max_length=2000)] = ""


def correct(grid: Grid, store: Store, event: Event, correction: Correction) -> None:
    """Locate again with the fronts moved. The published event and its alarm stay as they are."""
    arrivals = _evidence(grid, store, [event])
    own = {fit.capture for fit in event.arrivals}
    shifts: dict[str, dict[int, int]] = {}
    for edit in correction.edits:
        if edit.capture not in own & arrivals.keys() or edit.front >= len(arrivals[edit.capture].fronts):
            raise Refused(f"this event has no front {edit.front + 1} in capture {quoted(edit.capture)}")
        if arrivals[edit.capture].window:
            raise Refused("the DC loop method times no fronts")
        if arrivals[edit.capture].oscillogram:
            raise Refused("an oscillogram has no front to move")
        shifts.setdefault(edit.capture, {})[edit.front] = edit.shift_ns
    edited = [_shifted(arrival, shifts.get(name, {})) for name, arrival in arrivals.items()]
    found = locate_all(grid, edited, lambda _: None)
    shares = [(len(own & {fit.capture for fit in other.arrivals}), other) for other in found]
    shared, result = max(shares, key=lambda share: (share[0], share[1].kind == "fault"), default=(0, event))
    if not shared:
        raise Refused("with those times the arrivals make no event")
    edits = [{**edit.model_dump(), "sensor": arrivals[edit.capture].sensor} for edit in correction.edits]
    store.add_note(
        event.id,
        CORRECTION,
        {
            **correction.model_dump(),
            "edits": edits,
            "revision": event.revision,
            "result": event_to_dict(result),
        },
    )


def _evidence(grid: Grid, store: Store, events: Iterable[Event]) -> dict[str, Arrival]:
    """All that their verdicts rest on. A closing wave is known for one only by the fault before it."""
    waiting, met = list(events), set()
    captures: list[str] = []
    while waiting:
        event = waiting.pop()
        captures += [*(fit.capture for fit in event.arrivals), *event.oscillograms]
        if event.follows and event.follows not in met:
            met.add(event.follows)
            waiting += map(decode_event, store.revisions(event.follows)[:1])
    stored = sorted(store.arrivals(captures).values(), key=lambda arrival: arrival.time_ns)
    return {arrival.id: arrival for arrival in stored if arrival.sensor in grid.sensors}


def _shifted(arrival: Arrival, shifts_ns: dict[int, int]) -> Arrival:
    fronts = (
        replace(front, time_ns=front.time_ns + shifts_ns.get(index, 0))
        for index, front in enumerate(arrival.fronts)
    )
    return replace(arrival, fronts=tuple(sorted(fronts, key=lambda front: front.time_ns)), capture=arrival.id)


def record_finding(grid: Grid, store: Store, event: Event, finding: Finding) -> None:
    line = grid.lines.get(finding.line)
    if line is None:
        raise Refused(f"the grid has no line {quoted(finding.line)}{hint(finding.line, grid.lines)}")
    if (finding.tower is None) == (finding.distance_km is None):
        raise Refused("give either a tower or a distance")
    towers = grid.towers.get(line.id, ())
    km = finding.distance_km
    if finding.tower is not None:
        named = [tower for tower in towers if folded(tower.id) == folded(finding.tower)]
        if not named:
            advice = hint(finding.tower, (tower.id for tower in towers))
            raise Refused(f"{line.id} has no tower {quoted(finding.tower)}{advice}")
        km = min(named[0].km, line.length_km)
    if km is None or not 0 <= km <= line.length_km:
        raise Refused(f"the distance must lie on {line.id}, which is {line.length_km:g} km long")
    place: dict[str, Any] = {"distance_km": km, "tower": nearest_tower(towers, km).id if towers else None}
    store.add_note(event.id, FINDING, {**finding.model_dump(), **place})


def calibration_input(grid: Grid, store: Store) -> tuple[list[Arrival], list[Confirmed]]:
    """The places that crews found, and the arrivals of those faults and of surges from outside."""
    found = [
        (decode_event(event), note)
        for event, note in store.latest_notes(FINDING)
        if note["line"] in grid.lines
    ]
    events = [event for event, _ in found]
    for kind in ("external", "disturbance"):
        events += map(decode_event, store.events(Filter(kind=kind), MOST_SURGES))
    arrivals = _evidence(grid, store, events)
    places = [Confirmed(event.time_ns, Place(note["line"], note["distance_km"])) for event, note in found]
    return list(arrivals.values()), places
