"""The change that outlasts the waves: a fault keeps drawing current, and a surge does not."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from processors.grid import Grid, Line
from processors.location.reflections.lattice import SURGE_OHMS
from processors.model.observation import Observation
from processors.model.records import AC_CURRENTS, AC_VOLTAGES, DC_CURRENTS, DC_VOLTAGES
from processors.model.timebase import NS_PER_MS, NS_PER_S

Floats = NDArray[np.float64]

# Lightning has died away by then. A capture must run at least twice as long to tell.
SETTLED_NS = 0.6 * NS_PER_MS

# A fault's current settles at about its first front's size or far more; what a surge leaves
# ringing, averaged over a round trip, is under a tenth of it.
LASTING_SHARE = 0.2

# Load enters a line at one end and leaves at the other. One reading must fit this many times better.
LOAD_RATIO = 1.5
LOAD_SNR = 20.0

# Stands in where a line states none, so that its charging current is not underrated.
HIGHEST_USUAL_KV = 800.0


def current_roles(one: Observation) -> tuple[str, ...]:
    trace = one.arrival.trace
    return tuple(filter(trace.values.__contains__, AC_CURRENTS + DC_CURRENTS)) if trace else ()


def change(one: Observation, roles: tuple[str, ...]) -> tuple[Floats, Floats]:
    """Times since the first front, and the trace as (role, step)."""
    trace = one.arrival.trace
    assert trace is not None
    values = np.array([trace.values[role] for role in roles])
    return trace.start_ns - one.arrival.time_ns + trace.step_ns * np.arange(values.shape[1]), values


def current_between(grid: Grid, near: Observation, far: Observation) -> tuple[Floats, Floats] | None:
    """The current that leaves a line between two of its sensors, `near` being nearer `from`.

    Each end is counted from its own first front, so no clock is in this.
    """
    roles = current_roles(near)
    roles = tuple(role for role in roles if role in current_roles(far))
    if not roles:
        return None
    (times, entering), (far_times, leaving) = change(near, roles), change(far, roles)
    shared = times <= far_times[-1] + (times[1] - times[0])
    leaving = np.array([np.interp(times[shared], far_times, row) for row in leaving])
    directions = [grid.current_direction(one.sensor) * one.wiring for one in (near, far)]
    return times[shared], entering[:, shared] * directions[0] - leaving * directions[1]


def settled_size(times_ns: Floats, values: Floats, round_trip_ns: float) -> float | None:
    """The size of what remains once the line's ringing is averaged out; None if the capture is too short."""
    settled = values[:, times_ns > SETTLED_NS]
    if settled.shape[1] < 2 or times_ns[-1] < 2 * SETTLED_NS:
        return None
    span = min(max(round(round_trip_ns / (times_ns[1] - times_ns[0])), 2), settled.shape[1])
    means = np.array([np.correlate(row, np.full(span, 1 / span)) for row in settled])
    return float(np.sqrt(np.square(means).sum(axis=0).mean()))


def drawn_between(grid: Grid, near: Observation, far: Observation) -> float | None:
    """The lasting current drawn between two sensors of one line, in amperes."""
    between = current_between(grid, near, far)
    if between is None or len(between[0]) < 2:
        return None
    return settled_size(*between, 2 * grid.lines[near.sensor.line].travel_ns)


def voltage_change(grid: Grid, one: Observation) -> float | None:
    """The lasting change of voltage at one sensor."""
    trace = one.arrival.trace
    roles = tuple(role for role in AC_VOLTAGES + DC_VOLTAGES if trace and role in trace.values)
    return settled_size(*change(one, roles), 2 * grid.lines[one.sensor.line].travel_ns) if roles else None


def charging_amperes(grid: Grid, line: Line) -> float:
    """The crest of the current that a sound line's own capacitance draws."""
    farads = sum(section.travel_ns / NS_PER_S / SURGE_OHMS[section.medium] for section in line.sections)
    crest_volts = (line.kv or HIGHEST_USUAL_KV) * 1000 * math.sqrt(2 / 3)
    return 2 * math.pi * grid.frequency_hz * farads * crest_volts * (line.system == "ac")


def passing(grid: Grid, one: Observation) -> float | None:
    """The lasting change of current at one sensor, in amperes."""
    roles = current_roles(one)
    if not roles:
        return None
    return settled_size(*change(one, roles), 2 * grid.lines[one.sensor.line].travel_ns)


def peak_amperes(one: Observation) -> float:
    """Quick, and no less than `passing` or than this end's share of `drawn_between`."""
    trace = one.arrival.trace
    rows = [trace.values[role] for role in current_roles(one)] if trace else []
    return math.hypot(*(max(max(row), -min(row)) for row in rows if row))


def load_direction(grid: Grid, near: Observation, far: Observation) -> int:
    """+1 where the load before the surge shows sound wiring, -1 reversed, and 0 where it cannot tell."""
    roles = [role for role in current_roles(near) if role in current_roles(far)]
    if not roles:
        return 0
    entering, leaving = (_load(grid, one, roles, near.timed and far.timed) for one in (near, far))
    kept = math.hypot(*(abs(one - other) for one, other in zip(entering, leaving, strict=True)))
    passed = math.hypot(*(abs(one + other) for one, other in zip(entering, leaving, strict=True)))
    noise = LOAD_SNR * max(near.arrival.noise or 0.0, far.arrival.noise or 0.0)
    if passed > LOAD_RATIO * kept and passed > noise:
        return 1
    # An idle line keeps its charging current, which enters at both ends just as if one were reversed.
    charging = LOAD_RATIO * math.sqrt(len(roles)) * charging_amperes(grid, grid.lines[near.sensor.line])
    return -1 if kept > max(LOAD_RATIO * passed, noise, charging) else 0


def _load(grid: Grid, one: Observation, roles: list[str], by_clock: bool) -> list[complex]:
    """Phasors of the current toward `to` before the surge, at the base time or else at the front."""
    trace = one.arrival.trace
    assert trace is not None
    at_ns = one.time_ns + trace.start_ns - trace.step_ns / 2 - one.arrival.time_ns if by_clock else 0.0
    frequency_hz = grid.frequency_hz * (one.system == "ac")
    phasors = [
        complex(trace.before.get(role, 0.0), -trace.before_quadrature.get(role, 0.0)) for role in roles
    ]
    turn = grid.current_direction(one.sensor) * cmath.exp(-2j * math.pi * frequency_hz * at_ns / NS_PER_S)
    return [phasor * turn for phasor in phasors]
