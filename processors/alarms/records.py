"""An alarm, and what the rules remember in order to keep it up to date."""

from dataclasses import dataclass
from typing import Literal

from processors.grid.towers import Site

Action = Literal["raise", "update", "clear"]
Severity = Literal["critical", "major", "minor"]
Cable = Literal["yes", "possible", "no"]


@dataclass(frozen=True, slots=True)
class Spot:
    """A place, as far as it is known. `uncertainty_km` is the half-width of the 95 % interval."""

    line: str | None = None
    distance_km: float | None = None
    uncertainty_km: float | None = None


@dataclass(frozen=True, slots=True)
class Alarm:
    """Whole in every message, so that a reader needs only the highest revision of an id."""

    id: str  # of the event that raised it
    revision: int
    action: Action
    severity: Severity
    text: str
    time_ns: int  # of its first fault
    line: str | None
    distance_km: float | None
    uncertainty_km: float | None
    phases: str | None
    cable: Cable
    doubts: tuple[str, ...]
    alternatives: tuple[Spot, ...]
    events: tuple[str, ...]  # its faults, in time order
    located_by: str  # the one of them that gave the place
    grid_version: str = ""
    site: Site | None = None
    permanent: bool = False  # a breaker closed onto the fault

    @property
    def spot(self) -> Spot:
        return Spot(self.line, self.distance_km, self.uncertainty_km)


@dataclass(frozen=True, slots=True)
class AlarmedFault:
    """As much of an event as an alarm needs."""

    time_ns: int
    spot: Spot
    phases: str | None
    cable: Cable
    doubts: tuple[str, ...]
    alternatives: tuple[Spot, ...]
    grid_version: str
    follows: str | None = None


@dataclass(frozen=True, slots=True)
class Tracked:
    """An event that is a fault, or once was."""

    id: str
    revision: int
    seen_ns: int  # by the log's clock, so a recorder's wrong date evicts nothing
    fault: AlarmedFault | None
    alarm_id: str | None = None  # its own id, or that of the fault which it repeats
    told: Alarm | None = None  # the last message of the alarm that has this event's id


@dataclass(frozen=True, slots=True)
class AlarmStep:
    """Publish `alarms`, and then store the rest."""

    alarms: tuple[Alarm, ...] = ()
    saved: tuple[Tracked, ...] = ()
    dropped: tuple[str, ...] = ()
