"""What the locator publishes. docs/events.md describes each field for users."""

from dataclasses import dataclass, field
from typing import Any, Literal

from processors.grid.towers import Site

EventKind = Literal["fault", "disturbance", "external", "retracted"]
Reclose = Literal["held", "failed"]
AnswerFrom = Literal[
    "first_arrivals",
    "first_arrivals_and_reflections",
    "reflections",
    "impedance",
    "dc_fit",
    "method",
    "earlier_fault",
]


@dataclass(frozen=True, slots=True)
class Estimate:
    """One method's answer. `uncertainty_km` is the half-width of the 95 % interval."""

    method: str
    line: str
    distance_km: float
    uncertainty_km: float
    sensors: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)  # the method's own figures, with units in the keys
    runners_up: tuple["Estimate", ...] = ()  # other places that this method's evidence allows


@dataclass(frozen=True, slots=True)
class Declined:
    method: str
    reason: str


@dataclass(frozen=True, slots=True)
class ArrivalFit:
    """How one sensor's first front fits the answer."""

    sensor: str
    time_ns: int
    residual_ns: int | None
    used: bool
    capture: str


@dataclass(frozen=True, slots=True)
class Event:
    id: str
    revision: int
    kind: EventKind
    time_ns: int
    line: str | None = None
    distance_km: float | None = None
    uncertainty_km: float | None = None
    method: str | None = None
    phases: str | None = None
    medium: str | None = None
    site: Site | None = None
    fault_ohm: float | None = None  # from the impedance methods, or the DC loop method
    clock_offset_us: float | None = None  # from the DC loop method
    fault_current_a: float | None = None
    cleared_after_ms: float | None = None
    reclose: Reclose | None = None
    follows: str | None = None  # until ids are given, the earlier event's `key`
    complete: bool = False
    reason: str | None = None  # why there is no place, or why this is no fault
    estimates: tuple[Estimate, ...] = ()
    alternatives: tuple[Estimate, ...] = ()
    declined: tuple[Declined, ...] = ()
    arrivals: tuple[ArrivalFit, ...] = ()
    oscillograms: tuple[str, ...] = ()  # ids of the captures that hold its line's power-frequency signal
    flags: tuple[str, ...] = ()
    missing_sensors: tuple[str, ...] = ()
    zone: str = ""
    grid_version: str = ""
    answer_from: AnswerFrom | None = None  # what gave the distance; `method` is only a credit

    @property
    def key(self) -> str:
        """Tells it from the other events of its episode, before it has an id."""
        return f"{self.line}@{self.time_ns}"
