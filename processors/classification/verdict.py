"""Fault, disturbance or outside event.

A fault goes on drawing current once the waves have died away, and a surge does not. Where the data
cannot show that either way, a lost fault is the worse mistake: it is a fault, but unconfirmed.
"""

import math
from dataclasses import dataclass

from processors.classification.superimposed import (
    LASTING_SHARE,
    current_roles,
    drawn_between,
    load_direction,
    passing,
    voltage_change,
)
from processors.grid import Place
from processors.location.surge import Surge
from processors.model.events import Estimate, EventKind
from processors.model.observation import Observation, heading_alike
from processors.model.records import AC_CURRENTS, DC_CURRENTS, IMPULSE
from processors.model.timebase import NS_PER_S

UNCONFIRMED = "unconfirmed"
PRECURSOR = "precursor"
SWITCHED_ON = "switched_on"

# A strong bus holds its voltage up, so only next to no lasting change rules a fault out.
NO_VOLTAGE_SHARE = 0.03

# Only a fault's current grows to this many times its front.
KEPT_FRONTS = 3.0

# The load is extrapolated from noisy samples, so it seems to drift by a few times the noise. After a
# faint front, such as corona's, that is no lasting current unless it reaches this share of the front.
DRIFT_SNR = 3.0
DRIFT_SHARE = 0.6

# An answer within this many half-widths of a sensor may lie beyond it.
END_INTERVALS = 1.3

# A line that carried under this many times the noise was dead.
DEAD_LINE_SNR = 6.0

# A line's charging current is ωT times its closing front, and more behind a weak source.
CHARGING_MARGIN = 3.0


@dataclass(frozen=True, slots=True)
class Verdict:
    kind: EventKind
    reason: str | None = None
    flags: tuple[str, ...] = ()


def judge(surge: Surge, best: Estimate | None, beyond: str | None) -> Verdict:
    """`beyond` is a bus that the pattern of reflections puts the surge outside of."""
    if _was_switched_on(surge):
        return Verdict("disturbance", f"{surge.line.id} was switched on", (SWITCHED_ON,))
    if bus := beyond or (surge.source and surge.source.outside):
        return Verdict("external", f"the surge came from bus {bus} or beyond it")
    pair = _enclosing(surge, Place(best.line, best.distance_km) if best else None)
    if pair and heading_alike(*pair) > 0 and not _keeps_current(surge, pair):
        return Verdict(
            "external", f"the surge passed through {pair[0].sensor.id} and {pair[1].sensor.id} the same way"
        )
    if bus := _undecided_end(surge, best):
        return Verdict(
            "external",
            f"the surge came from bus {bus}, or from too near it to tell with no current's polarity",
        )
    lasts = _lasts(surge, pair)
    if lasts:
        return Verdict("fault")
    if lasts is not None:
        return Verdict("disturbance", "nothing lasting followed the surge")
    if PRECURSOR in surge.flags:
        return Verdict("disturbance", "a far larger surge followed it at once")
    if all(IMPULSE in one.arrival.flags for one in surge.seen):
        return Verdict("disturbance", "every sensor's signal fell straight back")
    return Verdict("fault", flags=(UNCONFIRMED,))


def _keeps_current(surge: Surge, pair: tuple[Observation, Observation]) -> bool:
    """Whether a soundly wired line draws most of what flows at its ends, whatever two weak fronts say."""
    drawn = drawn_between(surge.grid, *pair) if load_direction(surge.grid, *pair) > 0 else None
    flows = [passing(surge.grid, one) or 0.0 for one in pair]
    return drawn is not None and drawn > max(*flows, *(KEPT_FRONTS * _front_amperes(one) for one in pair))


def _undecided_end(surge: Surge, best: Estimate | None) -> str | None:
    """The bus, where the answer is at a sensor beyond which other lines go on.

    Whatever happens on those lines shows here, and that is far more than happens on these few metres.
    """
    if best is None or any(one.current_direction and one.first.polarity for one in surge.seen):
        return None
    line = surge.grid.lines[best.line]
    for one in surge.on_line(line.id):
        bus = line.bus_at(one.sensor.at_km)
        at_sensor = abs(best.distance_km - one.sensor.at_km) < END_INTERVALS * best.uncertainty_km
        if bus and at_sensor and surge.anchor and surge.grid.line_count(bus) > 1 and _is_edge(surge, bus):
            return bus
    return None


def _is_edge(surge: Surge, bus: str) -> bool:
    """Whether some line on the bus has no sensor of its own to claim the surge."""
    grid = surge.grid
    return bool(grid.buses[bus].other_lines) or any(not surge.on_line(line.id) for line in grid.lines_at[bus])


def _lasts(surge: Surge, pair: tuple[Observation, Observation] | None) -> bool | None:
    """None where the channels cannot tell."""
    grid = surge.grid
    if pair and all(map(_has_all_currents, pair)):
        drawn, front = drawn_between(grid, *pair), max(map(_front_amperes, pair))
        if drawn is not None and front:
            return drawn > LASTING_SHARE * front
    verdicts = []
    for one in surge.on_line(surge.line.id) or [surge.nearest]:
        # One end carries only its share of the fault's current.
        if (flow := passing(grid, one)) is not None and _front_amperes(one):
            lasts = flow > _least_lasting_amperes(one)
            # The missing phase may be the faulted one.
            verdicts.append(lasts if lasts or _has_all_currents(one) else None)
        elif (
            one.arrival.quantity == "voltage"
            and (volts := voltage_change(grid, one)) is not None
            and one.first.amplitude
        ):
            share = volts / one.first.amplitude
            verdicts.append(False if share < NO_VOLTAGE_SHARE else share > LASTING_SHARE or None)
    return True if any(verdicts) else False if verdicts and None not in verdicts else None


def _least_lasting_amperes(one: Observation) -> float:
    front = _front_amperes(one)
    drift = min(DRIFT_SNR * (one.arrival.noise or 0.0), DRIFT_SHARE * front)
    return max(LASTING_SHARE / 2 * front, drift)


def _has_all_currents(one: Observation) -> bool:
    return current_roles(one) in (AC_CURRENTS, DC_CURRENTS)


def _front_amperes(one: Observation) -> float:
    """The largest front: the first may be a small mode, or the foot of a staircase."""
    return max(front.amplitude or 0.0 for front in one.arrival.fronts[:3]) * (
        one.arrival.quantity == "current"
    )


def _was_dead(one: Observation) -> bool:
    """Whether the channels that its fronts are on showed nothing before them."""
    trace = one.arrival.trace
    if trace is None or not one.arrival.noise or not set(one.arrival.roles) <= trace.before.keys():
        return False
    return math.hypot(*(trace.before[role] for role in one.arrival.roles)) < DEAD_LINE_SNR * one.arrival.noise


def _was_switched_on(surge: Surge) -> bool:
    """A dead line came alive from one end, and then drew no more than its own capacitance does."""
    grid, line = surge.grid, surge.line
    on_line = surge.on_line(line.id)
    currents = [one for one in on_line if one.arrival.quantity == "current"]
    if currents:
        first = min(currents, key=lambda one: one.time_ns)
        flow, front = passing(grid, first), _front_amperes(first)
        charging = CHARGING_MARGIN * 2 * math.pi * grid.frequency_hz * line.travel_ns / NS_PER_S
        # With no load to show that a line is live, a surge that arrives from inside it is no closing.
        from_end = len(currents) == 1 or heading_alike(*currents[:2]) >= 0
        return (
            all(map(_was_dead, currents))
            and from_end
            and flow is not None
            and flow < (LASTING_SHARE + charging) * front
        )
    return any(
        _was_dead(one)
        and (voltage_change(grid, one) or 0.0) > LASTING_SHARE * (one.first.amplitude or math.inf)
        for one in on_line
    )


def _enclosing(surge: Surge, place: Place | None) -> tuple[Observation, Observation] | None:
    on_line = surge.on_line(place.line if place else surge.line.id)
    if len(on_line) < 2 or on_line[0].site == on_line[-1].site:
        return None
    if place and not on_line[0].sensor.at_km - 0.001 <= place.km <= on_line[-1].sensor.at_km + 0.001:
        return None
    return on_line[0], on_line[-1]
