"""The change that outlasts the waves: a fault keeps drawing current, and a surge does not."""

import numpy as np
from numpy.typing import NDArray

from processors.grid import Grid
from processors.observation import Observation
from processors.records import AC_CURRENTS, DC_CURRENTS
from processors.timebase import NS_PER_MS

Floats = NDArray[np.float64]

# Lightning has died away by then. A capture must run at least twice as long to tell.
SETTLED_NS = 0.6 * NS_PER_MS

# A fault's current settles at about its first front's size or far more; what a surge leaves
# ringing, averaged over a round trip, is under a tenth of it.
LASTING_SHARE = 0.2


def current_roles(one: Observation) -> tuple[str, ...]:
    trace = one.arrival.trace
    return tuple(role for role in AC_CURRENTS + DC_CURRENTS if trace and role in trace.values)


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
    directions = grid.current_direction(near.sensor), grid.current_direction(far.sensor)
    return times[shared], entering[:, shared] * directions[0] - leaving * directions[1]


def settled_size(times_ns: Floats, values: Floats, round_trip_ns: float) -> float | None:
    """The size of what remains once the line's ringing is averaged out; None if the capture is too short."""
    settled = values[:, times_ns > SETTLED_NS]
    if settled.shape[1] < 2 or times_ns[-1] < 2 * SETTLED_NS:
        return None
    span = int(np.clip(round(round_trip_ns / (times_ns[1] - times_ns[0])), 2, settled.shape[1]))
    means = np.lib.stride_tricks.sliding_window_view(settled, span, axis=1).mean(axis=2)
    return float(np.sqrt(np.square(means).sum(axis=0).mean()))


def drawn_between(grid: Grid, near: Observation, far: Observation) -> float | None:
    """The lasting current drawn between two sensors of one line, in amperes."""
    between = current_between(grid, near, far)
    if between is None or len(between[0]) < 2:
        return None
    return settled_size(*between, 2 * grid.lines[near.sensor.line].travel_ns)


def passing(grid: Grid, one: Observation) -> float | None:
    """The lasting change of current at one sensor, in amperes."""
    roles = current_roles(one)
    if not roles:
        return None
    return settled_size(*change(one, roles), 2 * grid.lines[one.sensor.line].travel_ns)
