"""Finds a line whose two ends have opposite CT polarity, and inverts the currents of one end."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from processors.classification.differential import Differential
from processors.classification.signals import Signals
from processors.location.reflections.ranking import SURE_SCORE
from processors.location.surge import Surge, with_reflections
from processors.location.timing.source import GATE_SIGMAS
from processors.model.observation import heading_alike
from processors.model.records import AC_CURRENTS, DC_CURRENTS, Arrival

# The constants below are fitted to simulated records.

# Load enters a line at one end and leaves at the other. One reading must fit this many times better.
LOAD_RATIO = 1.5
LOAD_SNR = 20.0

# Two sources never feed a fault so alike that their currents differ by under this share throughout.
MIRRORED_SHARE = 0.1

Value = TypeVar("Value", float, tuple[float, ...])


def load_direction(differential: Differential) -> int:
    """+1 where the pre-fault load shows correct CT polarity, -1 reversed, and 0 where it cannot tell."""
    quiet = differential.quiet_steps
    near, far = differential.near[:, :quiet], differential.far[:, :quiet]
    kept, passed = (float(np.linalg.norm(values)) / quiet**0.5 for values in (near + far, near - far))
    noise = LOAD_SNR * max(end.terminal.arrival.noise or 0.0 for end in differential.ends)
    # An idle line keeps its charging current, which enters at both ends just as if one were reversed.
    least = max(noise, LOAD_RATIO * len(near) ** 0.5 * differential.ratings.charging_a)
    if passed > max(LOAD_RATIO * kept, noise):
        return 1
    return -1 if kept > max(LOAD_RATIO * passed, least) else 0


def reversed_by_load(signals: Signals) -> set[str]:
    """The far sensor of each such line. Which of the two ends is really backward is unknown."""
    found = set()
    for differentials in signals.differentials.values():
        first = min(differentials, key=lambda differential: differential.times_ns[0])
        if load_direction(first) < 0:
            found.add(first.ends[1].terminal.sensor.id)
    return found


def reversed_by_fronts(surge: Surge, signals: Signals) -> str | None:
    """On an idle line: the far sensor, where the fronts' polarity contradicts where they came from."""
    ends, solution = surge.on_line(surge.line.id), surge.solution
    if len(ends) != 2 or not heading_alike(*ends):
        return None
    differential = signals.differential_at(surge.line.id, surge.nearest.time_ns)
    if differential and load_direction(differential):
        return None
    from_sensors_ns = solution and (
        solution.at_ns - surge.line.ns_at(ends[0].sensor.at_km),
        surge.line.ns_at(ends[1].sensor.at_km) - solution.at_ns,
    )
    is_inside = solution and from_sensors_ns and min(from_sensors_ns) > GATE_SIGMAS * solution.sigma_ns
    if heading_alike(*ends) < 0:
        contradicts = bool(not is_inside and differential and _is_mirrored(differential))
    else:
        best = with_reflections(surge).candidates[0] if is_inside else None
        contradicts = bool(best and best.uses_first_arrivals and best.reflection_score >= SURE_SCORE)
    return ends[1].sensor.id if contradicts else None


def _is_mirrored(differential: Differential) -> bool:
    apart = np.linalg.norm(differential.near - differential.far)
    return bool(apart < MIRRORED_SHARE * np.linalg.norm(differential.current))


def with_ct_polarity_reversed(arrival: Arrival) -> Arrival:
    """As it would have been recorded with the opposite CT polarity."""
    if arrival.quantity == "current":
        fronts = (
            replace(front, polarity=-front.polarity, steps=tuple(-step for step in front.steps))
            for front in arrival.fronts
        )
        arrival = replace(arrival, fronts=tuple(fronts))
    if trace := arrival.trace:
        before, quadrature = _negated(trace.before), _negated(trace.before_quadrature)
        trace = replace(trace, values=_negated(trace.values), before=before, before_quadrature=quadrature)
    if oscillogram := arrival.oscillogram:
        oscillogram = replace(oscillogram, values=_negated(oscillogram.values))
    return replace(arrival, trace=trace, oscillogram=oscillogram)


def _negated(by_role: dict[str, Value]) -> dict[str, Value]:
    def negative(value: Value) -> Value:
        return tuple(-item for item in value) if isinstance(value, tuple) else -value

    currents = AC_CURRENTS + DC_CURRENTS
    return {role: negative(value) if role in currents else value for role, value in by_role.items()}
