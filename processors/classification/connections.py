"""Finds a line whose ends' CTs are connected unlike, in polarity or in phase order, and undoes that."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeVar

import numpy as np

from processors.classification.differential import Differential
from processors.classification.evidence import FIRST_LOOK_NS
from processors.classification.phasors import steady_state
from processors.classification.signals import Signals
from processors.classification.waveforms import Floats
from processors.grid import Grid, Line, Sensor
from processors.location.reflections.ranking import SURE_SCORE
from processors.location.surge import Surge, with_reflections
from processors.location.timing.source import GATE_SIGMAS
from processors.model.flags import PHASE_ORDER, REVERSED_CT_POLARITY, Flag
from processors.model.observation import heading_alike
from processors.model.records import AC_CURRENTS, DC_CURRENTS, Arrival

# The constants below are fitted to simulated records.

# Load enters a line at one end and leaves at the other. One reading must fit this many times better.
LOAD_RATIO = 1.5
LOAD_SNR = 20.0

# Two sources never feed a fault so alike that their currents differ by under this share throughout.
MIRRORED_SHARE = 0.1

# Assumed of the equipment: noise and offset are under this share of a fault's current.
OFFSET_SHARE = 0.0005

# Unbalance and harmonics change how fast a millisecond of load seems to turn by up to this share.
ROTATION_ERROR = 0.4

# Another order of phases must leave under this share of what the stated one does, of the load or the change.
BETTER_ORDER_SHARE = 0.25

# Changes whose phases line up less than this (a cosine) are not of one fault as connected.
ALIKE_CHANGES = 0.8

Value = TypeVar("Value", float, tuple[float, ...])
STATED_ORDER = (0, 1, 2)
SWAPS = ((1, 0, 2), (0, 2, 1), (2, 1, 0))
ROLLS = ((1, 2, 0), (2, 0, 1))


@dataclass(frozen=True, slots=True)
class Connection:
    """Phase `k` is really on channel `order[k]`, times `sign`."""

    sign: int = 1
    order: tuple[int, ...] = STATED_ORDER

    def flags(self, sensor: Sensor) -> list[Flag]:
        swapped = [Flag(PHASE_ORDER, sensor.id)] * (self.order != STATED_ORDER)
        return swapped + [Flag(REVERSED_CT_POLARITY, sensor.line)] * (self.sign < 0)


def load_direction(differential: Differential) -> int:
    """+1 where the pre-fault load shows correct CT polarity, -1 reversed, and 0 where it cannot tell."""
    quiet = differential.quiet_steps
    near, far = differential.near[:, :quiet], differential.far[:, :quiet]
    kept, passed = (_size(values) / quiet**0.5 for values in (near + far, near - far))
    noise = LOAD_SNR * _noise_a(differential)
    # An idle line keeps its charging current, which enters at both ends just as if one were reversed.
    least = max(noise, LOAD_RATIO * len(near) ** 0.5 * differential.ratings.charging_a)
    if passed > max(LOAD_RATIO * kept, noise):
        return 1
    return -1 if kept > max(LOAD_RATIO * passed, least) else 0


def misconnected(signals: Signals) -> dict[str, Connection]:
    """By each line's load and superimposed currents. Which of its ends is at fault may be unknown."""
    found = {}
    for differentials in signals.differentials.values():
        first = min(differentials, key=lambda differential: differential.times_ns[0])
        if reordered := _reordered(first, has_twin=_has_twin(signals.grid, first.line)):
            found.update(reordered)
        elif load_direction(first) < 0:
            found[first.ends[1].terminal.sensor.id] = Connection(-1)
    return found


def _aerial_changes(differential: Differential) -> list[Floats] | None:
    """Each end's, at unit length. A fault's current flows on the same phases at both, wherever it is."""
    quiet, changes = differential.quiet_steps, []
    stop = differential.step_at(max(end.trigger_ns for end in differential.ends) + FIRST_LOOK_NS)
    for end in (differential.near, differential.far):
        shown = end[:, : max(quiet, stop)]
        change = (shown - steady_state(shown, differential.cycle_steps, quiet))[:, quiet:]
        changes.append(change - change.sum(axis=0) / len(change))
    sizes = [_size(change) for change in changes]
    least_a = differential.ratings.charging_a + LOAD_SNR * _noise_a(differential)
    if stop <= quiet or min(sizes) < least_a * (stop - quiet) ** 0.5:
        return None
    return [change / size for change, size in zip(changes, sizes, strict=True)]


def _has_twin(grid: Grid, line: Line) -> bool:
    return any(
        other is not line and line.to_bus in (other.from_bus, other.to_bus)
        for other in grid.lines_at[line.from_bus]
    )


def _reordered(differential: Differential, has_twin: bool) -> dict[str, Connection]:
    """A twin circuit's fault induces other phases' currents, so there the load alone decides."""
    # With no step known to be before the disturbance, there is neither a load nor a change to compare.
    if differential.roles != AC_CURRENTS or differential.quiet_steps == 1:
        return {}
    changes = None if has_twin else _aerial_changes(differential)
    near, far = (end[:, : differential.quiet_steps] for end in (differential.near, differential.far))
    root_count = math.sqrt(near.shape[1])
    loads_a = [_size(end) / root_count for end in (near, far)]
    # A dead line shows offsets and harmonics, which turn either way. A live one's currents turn with
    # the mains.
    turns = [_rotation(end) * differential.cycle_steps for end in (near, far)]
    is_steady = all(abs(abs(turn) - 1) < ROTATION_ERROR for turn in turns)
    has_load = is_steady and min(loads_a) > LOAD_SNR * _noise_a(differential)
    # Charging current can turn one end's load by a third of a cycle, but cannot turn its phases backward.
    is_swap = (
        has_load and turns[0] * turns[1] < 0 and bool(changes or near.shape[1] > differential.cycle_steps / 2)
    )

    def left_a(way: Connection) -> float:
        return _size(near + way.sign * far.take(way.order, axis=0)) / root_count

    def unlike(way: Connection) -> float:
        return 1 - abs(float(np.vdot(changes[0], changes[1].take(way.order, axis=0)))) if changes else 0.0

    stated_a = min(left_a(Connection(1)), left_a(Connection(-1)))
    is_heavy = has_load and stated_a > LOAD_RATIO * 3**0.5 * differential.ratings.charging_a
    if not (is_swap or is_heavy or unlike(Connection()) > 1 - ALIKE_CHANGES):
        return {}
    ways = [
        Connection(sign, order)
        for order in (SWAPS if is_swap else ROLLS)
        for sign in ((1, -1) if is_heavy else (1,))
    ]
    ways += [Connection(1, order) for order in SWAPS if not has_load]
    best = min(ways, key=lambda way: unlike(way) + BETTER_ORDER_SHARE * left_a(way) / (sum(loads_a) or 1.0))
    by_load = is_heavy and left_a(best) < BETTER_ORDER_SHARE * stated_a
    by_fault = unlike(best) < BETTER_ORDER_SHARE * unlike(Connection()) and not is_heavy
    if not (by_load or by_fault or (is_swap and unlike(best) < 1 - ALIKE_CHANGES)):
        return {}
    near_id, far_id = (end.terminal.sensor.id for end in differential.ends)
    return {near_id if is_swap and turns[0] < 0 else far_id: best}


def _rotation(load: Floats) -> float:
    """Turns a step, positive where the phases follow as A, B, C."""
    (_, ab, ac), (ba, _, bc), (ca, cb, _) = (load[:, :-1] @ load[:, 1:].T).tolist()
    swept: float = (ab - ba + bc - cb + ca - ac) / 3**0.5
    return swept / (_size(load[:, 1:]) ** 2 or 1.0) / (2 * math.pi)


def _size(values: Floats) -> float:
    return math.sqrt(np.vdot(values, values))


@lru_cache(maxsize=1)  # each check of one line asks for it
def _noise_a(differential: Differential) -> float:
    """Of a front; or of an oscillogram, what is left in its quiet steps besides a smooth wave."""
    stated = [end.terminal.arrival.noise for end in differential.ends]
    if None not in stated:
        return max(noise or 0.0 for noise in stated)
    quiet = np.vstack([differential.near, differential.far])[:, : differential.quiet_steps]
    rough = float(np.abs(np.diff(quiet, n=4)).mean()) if quiet.shape[1] > 4 else math.inf
    return min(rough, OFFSET_SHARE * float(np.abs(differential.current).max()))


def reversed_by_fronts(surge: Surge, signals: Signals) -> str | None:
    """On an idle line: the far sensor, where the fronts' polarity contradicts where they came from."""
    ends, solution = surge.on_line(surge.line.id), surge.solution
    if len(ends) != 2 or not heading_alike(*ends):
        return None
    from_sensors_ns = solution and (
        solution.at_ns - surge.line.ns_at(ends[0].sensor.at_km),
        surge.line.ns_at(ends[1].sensor.at_km) - solution.at_ns,
    )
    is_inside = solution and from_sensors_ns and min(from_sensors_ns) > GATE_SIGMAS * solution.sigma_ns
    if bool(is_inside) == (heading_alike(*ends) < 0):
        return None
    differential = signals.differential_at(surge.line.id, surge.nearest.time_ns)
    if differential and load_direction(differential):
        return None
    if is_inside:
        best = with_reflections(surge).candidates[0]
        contradicts = best.uses_first_arrivals and best.reflection_score >= SURE_SCORE
    else:
        contradicts = bool(differential and _is_mirrored(differential))
    return ends[1].sensor.id if contradicts else None


def _is_mirrored(differential: Differential) -> bool:
    apart = np.linalg.norm(differential.near - differential.far)
    return bool(apart < MIRRORED_SHARE * np.linalg.norm(differential.current))


def reconnected(arrival: Arrival, connection: Connection) -> Arrival:
    """As it would have been recorded with its CTs connected as the grid file says."""
    if arrival.quantity == "current":
        order = connection.order if arrival.roles == AC_CURRENTS else range(len(arrival.roles))
        fronts = (
            replace(
                front,
                polarity=connection.sign * front.polarity,
                steps=tuple(connection.sign * front.steps[index] for index in order if front.steps),
            )
            for front in arrival.fronts
        )
        arrival = replace(arrival, fronts=tuple(fronts))
    if trace := arrival.trace:
        trace = replace(
            trace,
            values=_moved(trace.values, connection),
            before=_moved(trace.before, connection),
            before_quadrature=_moved(trace.before_quadrature, connection),
        )
    if oscillogram := arrival.oscillogram:
        oscillogram = replace(oscillogram, values=_moved(oscillogram.values, connection))
    return replace(arrival, trace=trace, oscillogram=oscillogram)


def _moved(by_role: dict[str, Value], connection: Connection) -> dict[str, Value]:
    def signed(value: Value) -> Value:
        return (
            tuple(connection.sign * item for item in value)
            if isinstance(value, tuple)
            else connection.sign * value
        )

    true_role = {
        AC_CURRENTS[channel]: role for role, channel in zip(AC_CURRENTS, connection.order, strict=True)
    }
    currents = AC_CURRENTS + DC_CURRENTS
    return {
        true_role.get(role, role): signed(value) if role in currents else value
        for role, value in by_role.items()
    }
