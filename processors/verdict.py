"""Fault, disturbance or outside event."""

from dataclasses import dataclass

from processors.events import EventKind
from processors.grid import Place
from processors.lasting import LASTING_SHARE, drawn_between, passing
from processors.observation import Observation, likeness
from processors.surge import Surge

UNCONFIRMED = "unconfirmed"


@dataclass(frozen=True, slots=True)
class Verdict:
    kind: EventKind
    reason: str | None = None
    flags: tuple[str, ...] = ()


def judge(surge: Surge, place: Place | None, beyond: str | None) -> Verdict:
    """`beyond` is a bus that the pattern of reflections puts the surge outside of."""
    if bus := beyond or (surge.source and surge.source.outside):
        return Verdict("external", f"the surge came from bus {bus} or beyond it")
    pair = _enclosing(surge, place)
    if pair:
        near, far = pair
        if likeness(near, far) * near.current_direction * far.current_direction > 0:
            return Verdict(
                "external", f"the surge passed through {near.sensor.id} and {far.sensor.id} the same way"
            )
        lasting, front = drawn_between(surge.grid, near, far), _front_current([near, far])
    else:
        witness = max(
            surge.on_line(surge.line.id) or [surge.nearest], key=lambda one: one.first.amplitude or 0
        )
        lasting, front = passing(surge.grid, witness), _front_current([witness])
        # One end carries only its share of the fault's current.
        front = front and front / 2
    if lasting is None or not front:
        return Verdict("fault", flags=(UNCONFIRMED,))
    if lasting < LASTING_SHARE * front:
        return Verdict("disturbance", "no lasting current followed the surge")
    return Verdict("fault")


def _enclosing(surge: Surge, place: Place | None) -> tuple[Observation, Observation] | None:
    on_line = surge.on_line(place.line if place else surge.line.id)
    if len(on_line) < 2 or on_line[0].site == on_line[-1].site:
        return None
    if place and not on_line[0].sensor.at_km - 0.001 <= place.km <= on_line[-1].sensor.at_km + 0.001:
        return None
    return on_line[0], on_line[-1]


def _front_current(seen: list[Observation]) -> float | None:
    return max(
        (one.first.amplitude or 0.0 for one in seen if one.arrival.quantity == "current"), default=None
    )
