"""Faults that show as a swelling current, with no front to time. Line and phases can still be known."""

import math
from collections.abc import Sequence

import numpy as np

from processors.classification.superimposed import Floats, change, current_roles
from processors.grid import Grid
from processors.location.surge import Surge, time_surge
from processors.model.observation import Observation
from processors.model.records import AC_CURRENTS

FRONTLESS = "no_front"
REASON = "its current rose with no usable front, as after a fault near voltage zero"

# A line is faulted if this share of what flows at its ends stays in it.
KEPT_SHARE = 0.5

# With one end alone, the change must be this many times the load: no shift of load is so large.
ALONE_LOAD_RATIO = 2.0


def fault_current(surge: Surge) -> Floats:
    """As (phase, step): what both ends send into the line, or the one end's change."""
    near, *others = surge.on_line(surge.line.id)
    times, total = _inward(surge.grid, near, 1)
    if others:
        far_times, far = _inward(surge.grid, others[-1], -1)
        shared = times <= far_times[-1]
        total = total[:, shared] + [np.interp(times[shared], far_times, row, left=0.0) for row in far]
    return total


def _inward(grid: Grid, one: Observation, heading: int) -> tuple[Floats, Floats]:
    times, values = change(one, AC_CURRENTS)
    return times + one.time_ns, values * heading * grid.current_direction(one.sensor) * one.wiring


def group_frontless(
    grid: Grid, swells: Sequence[Observation], with_fronts: Sequence[Observation]
) -> list[Surge]:
    """A surge for each line that keeps the current. An end that did see a front lends its trace."""
    surges = []
    for line in sorted({one.sensor.line for one in swells}):
        every = [
            one
            for one in (*with_fronts, *swells)
            if one.sensor.line == line and current_roles(one) == AC_CURRENTS
        ]
        seen = tuple({one.sensor.id: one for one in reversed(every)}.values())
        if not seen:
            continue
        surge = time_surge(grid, tuple(sorted(seen, key=lambda one: one.time_ns)), (), (FRONTLESS,))
        kept = float(np.abs(fault_current(surge)).max(initial=0.0))
        if len(seen) > 1:
            least = KEPT_SHARE * max(float(np.abs(change(one, AC_CURRENTS)[1]).max()) for one in seen)
        elif len(grid.sensors_on[line]) > 1 and len({one.sensor.line for one in (*swells, *with_fronts)}) > 1:
            continue  # current feeds through from elsewhere in the network
        else:
            trace = seen[0].arrival.trace
            least = (
                ALONE_LOAD_RATIO * math.hypot(*(trace.before.get(role, 0.0) for role in AC_CURRENTS))
                if trace
                else math.inf
            )
        if kept > least:
            surges.append(surge)
    # Lone ends of several lines cannot all be right; the one that carries most feeds the fault directly.
    paired = [surge for surge in surges if len(surge.seen) > 1]
    return paired or sorted(surges, key=lambda surge: -np.abs(fault_current(surge)).max())[:1]
