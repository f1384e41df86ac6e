"""The stream of incidents: a few are simulated, and then sent in turn with new time stamps."""

import random
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import count
from threading import Event as Signal

from benchmarks.resilience.cluster import GRID
from processors.alarms.rules import REPEAT_WINDOW_NS
from processors.model.records import Chunk
from processors.model.timebase import NS_PER_S
from streams.simulator import Conditions, Fault, Trip, simulate_records
from streams.simulator.faults import RECLOSES, with_trip

PERIOD_S = 2.0
START_NS = 1_767_225_600 * NS_PER_S
# By their stamps incidents lie so far apart that none counts as a repeat, and each has an alarm of its own.
SPACING_NS = 2 * REPEAT_WINDOW_NS

# A low rate and a short dead time leave the cores to the brokers.
_CONDITIONS = Conditions(rate_hz=Fraction(200_000), field_noise=True, whole_records=True)
_DEAD_MS = 150.0


@dataclass(frozen=True, slots=True)
class Place:
    line: str
    distance_km: float


@dataclass(frozen=True, slots=True)
class Incident:
    place: Place
    faults: int  # two where a breaker closes onto it
    records: tuple[Chunk, ...] = ()


def simulate_incidents(seed: int) -> list[Incident]:
    """Each kind of reclose on each line. Neighbours differ in line, and so in zone."""
    draw = random.Random(seed)
    incidents = []
    for reclose in RECLOSES:
        for line in GRID.lines.values():
            place = Place(line.id, draw.uniform(0.1, 0.9) * line.length_km)
            fault = with_trip(Fault(line.id, place.distance_km, START_NS), Trip(reclose, dead_ms=_DEAD_MS))
            records = simulate_records(GRID, [fault], replace(_CONDITIONS, seed=draw.getrandbits(32)))
            incidents.append(Incident(place, 1 + (reclose == "failed"), tuple(records)))
    return incidents


def number_at(time_ns: int) -> int:
    """Which incident of the stream a time stamp belongs to."""
    return round((time_ns - START_NS) / SPACING_NS)


class Stream:
    """Keeps to its timetable, so a publisher that is held up counts against the recovery."""

    def __init__(self, incidents: list[Incident]) -> None:
        self._incidents = incidents
        self._began_s = time.monotonic()
        self.sent: list[Incident] = []
        self.ended = Signal()

    def due_s(self, number: int) -> float:
        return self._began_s + number * PERIOD_S

    def next_number(self) -> int:
        """Of the first incident that is not yet due."""
        return int((time.monotonic() - self._began_s) / PERIOD_S) + 1

    def __iter__(self) -> Iterator[Chunk]:
        for number in count():
            if self.ended.wait(self.due_s(number) - time.monotonic()):
                return
            incident = self._incidents[number % len(self._incidents)]
            self.sent.append(incident)
            for record in incident.records:
                yield replace(record, origin_ns=record.origin_ns + number * SPACING_NS)
