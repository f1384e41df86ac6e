"""The superimposed current over a few milliseconds: a fault keeps drawing current, a surge
does not."""

import numpy as np

from processors.classification.waveforms import Floats
from processors.grid import Grid
from processors.model.observation import Observation
from processors.model.records import AC_CURRENTS, AC_VOLTAGES, DC_CURRENTS, DC_VOLTAGES
from processors.model.timebase import NS_PER_MS

# The constants below are fitted to simulated records, unless marked with another source.

# Physics: lightning has died away by then. A capture must run at least twice as long to tell.
SETTLED_NS = 0.6 * NS_PER_MS

# A fault's current settles at about its first front's size or far more; what a surge leaves
# ringing, averaged over a round trip, is under a tenth of it.
SUPERIMPOSED_SHARE = 0.2


def current_roles(terminal: Observation) -> tuple[str, ...]:
    trace = terminal.arrival.trace
    return tuple(filter(trace.values.__contains__, AC_CURRENTS + DC_CURRENTS)) if trace else ()


def change(terminal: Observation, roles: tuple[str, ...]) -> tuple[Floats, Floats]:
    """Times since the first front, and the trace as (role, step)."""
    trace = terminal.arrival.trace
    assert trace is not None
    values = np.array([trace.values[role] for role in roles])
    return trace.start_ns - terminal.arrival.time_ns + trace.step_ns * np.arange(values.shape[1]), values


def settled_size(times_ns: Floats, values: Floats, round_trip_ns: float) -> float | None:
    """The size of what remains once the line's ringing is averaged out; None if the capture is too short."""
    settled = values[:, times_ns > SETTLED_NS]
    if settled.shape[1] < 2 or times_ns[-1] < 2 * SETTLED_NS:
        return None
    span = min(max(round(round_trip_ns / (times_ns[1] - times_ns[0])), 2), settled.shape[1])
    means = np.array([np.correlate(row, np.full(span, 1 / span)) for row in settled])
    return float(np.sqrt(np.square(means).sum(axis=0).mean()))


def superimposed_volts(grid: Grid, terminal: Observation) -> float | None:
    trace = terminal.arrival.trace
    roles = tuple(role for role in AC_VOLTAGES + DC_VOLTAGES if trace and role in trace.values)
    return _superimposed(grid, terminal, roles)


def superimposed_amperes(grid: Grid, terminal: Observation) -> float | None:
    return _superimposed(grid, terminal, current_roles(terminal))


def _superimposed(grid: Grid, terminal: Observation, roles: tuple[str, ...]) -> float | None:
    round_trip_ns = 2 * grid.lines[terminal.sensor.line].travel_ns
    return settled_size(*change(terminal, roles), round_trip_ns) if roles else None
