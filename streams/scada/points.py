"""The points of a line and of the gateway, and what an event puts in them."""

from collections.abc import Mapping
from typing import NamedTuple

from processors.alarms.content import fault_of
from processors.grid import Grid
from processors.model.events import Event

BLOCK_SIZE = 10
# DNP3's indices have 16 bits. Block 0 is the gateway's own.
LAST_BLOCK = 2**16 // BLOCK_SIZE - 1
GATEWAY = ""  # in place of a line's id, which is never empty

FAULT_COUNT = "fault_count"
SENSORS_HEALTHY = "sensors_healthy"
KAFKA_READ = "kafka_read"
QUEUE_OVERFLOWED = "queue_overflowed"

# IEC 104's floats hold every whole number below this.
EXACT_BELOW = 2**24
_CONDUCTOR_BITS = {"A": 1, "B": 2, "C": 4, "G": 8, "P": 16, "N": 32}

Values = Mapping[str, int | None]  # by point; None is invalid


class Point(NamedTuple):
    offset: int
    is_binary: bool
    unit: str
    meaning: str


# In the order of sending. The counter goes last, so that a master which acts on it has the rest already.
LINE_POINTS = {
    "distance_from": Point(0, False, "m", "Distance of the last fault from {from_bus}"),
    "distance_to": Point(1, False, "m", "Distance of the last fault from {to_bus}"),
    "uncertainty": Point(2, False, "m", "Half-width of the 95 % interval"),
    "phases": Point(3, False, "", "Sum of A 1, B 2, C 4, ground 8, positive pole 16, negative pole 32"),
    "in_cable": Point(4, True, "", "The fault is or may be in cable: do not reclose"),
    "permanent": Point(5, True, "", "A breaker closed onto the fault"),
    "doubtful": Point(6, True, "", "The fault or its place is in doubt: see the console first"),
    "preliminary": Point(7, True, "", "A first answer: a revision follows"),
    SENSORS_HEALTHY: Point(8, True, "", "No trouble is known with the line's sensors"),
    FAULT_COUNT: Point(9, False, "", "Rises by one with each fault"),
}
GATEWAY_POINTS = {
    KAFKA_READ: Point(1, True, "", "Kafka answers, and has been read to its end"),
    QUEUE_OVERFLOWED: Point(2, True, "", "Changes were dropped before this master confirmed them"),
    FAULT_COUNT: Point(9, False, "", "Rises by one with each fault on no known line"),
}
NO_FAULT: Values = dict.fromkeys(name for name in LINE_POINTS if name not in (SENSORS_HEALTHY, FAULT_COUNT))


class Reading(NamedTuple):
    address: int
    is_binary: bool
    value: int | None  # None is invalid
    time_ns: int
    is_stale: bool = False  # Kafka may hold something newer


def points_of(line: str) -> Mapping[str, Point]:
    return GATEWAY_POINTS if line == GATEWAY else LINE_POINTS


def values_of(event: Event, grid: Grid) -> Values:
    """Of a fault on one of the grid's lines."""
    fault = fault_of(event, grid)
    from_km, to_km, reach_km = event.distance_km, None, event.uncertainty_km
    if from_km is None:
        reach_km = None
    else:
        to_km = event.site.to_km if event.site else grid.lines[event.line or ""].length_km - from_km
    return {
        "distance_from": _metres(from_km, reach_km),
        "distance_to": _metres(to_km, reach_km),
        "uncertainty": _metres(reach_km, None),
        "phases": sum(_CONDUCTOR_BITS.get(letter, 0) for letter in set(event.phases or "")) or None,
        "in_cable": int(fault.cable != "no"),
        "permanent": int(event.follows is not None or event.reclose == "failed"),
        "doubtful": int(bool(fault.doubts or fault.alternatives)),
        "preliminary": int("preliminary" in event.flags),
    }


def _metres(km: float | None, reach_km: float | None) -> int | None:
    """A place beyond the line's end is at that end if its interval reaches it, and otherwise unknown."""
    if km is None or km < -(reach_km or 0.0) or km * 1000 >= EXACT_BELOW:
        return None
    return max(round(km * 1000), 0)
