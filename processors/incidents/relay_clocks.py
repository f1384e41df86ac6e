"""Lines up relays' records with the other ends' by their waveforms, as their clocks are no guide.

A disturbance changes every end's currents and voltages at one moment, and in nearly one shape. So the change
from the cycle before is slid along another end's until the two match best.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from processors.classification.phasors import steady_state
from processors.classification.waveforms import Floats, Waveform, waveforms_of
from processors.grid import Grid
from processors.grid.travel import travel_times
from processors.incidents.clocks import SAME_MOMENT_NS, whole_offset_s
from processors.model.flags import CLOCK_OFFSET, LINED_UP, Flag
from processors.model.observation import Observation, clock_bound_ns, clock_slack_ns, is_slow
from processors.model.records import AC_CURRENTS, AC_VOLTAGES
from processors.model.timebase import NS_PER_MS

# The constants below are fitted to simulated records, unless marked with another source.

# Design choice: the stretch that is compared, in cycles from the trigger, and its steps.
BEFORE_CYCLES = 2
AFTER_CYCLES = 4
STEPS_A_CYCLE = 40

# Two changes are of one disturbance from this cosine on. Half a cycle off, a change matches itself as well.
LEAST_LIKENESS = 0.5

# A clock is taken at its word unless another lag matches better by this much.
STATED_CLOCK_CREDIT = 0.5

# The sources behind two ends differ in angle, which leaves this error. Lags this near each other are one.
LINED_UP_SIGMA_NS = 0.5 * NS_PER_MS
SAME_LAG_NS = 3 * NS_PER_MS

# Both changes must have run this long to have a shape.
LEAST_OVERLAP_NS = 1.5 * NS_PER_MS

# Design choice: the nearest ends are most alike, and each costs a comparison.
MAX_REFERENCES = 6


@dataclass(frozen=True, slots=True, eq=False)
class _Change:
    """Each channel less itself a cycle before, from `BEFORE_CYCLES` ahead of the trigger."""

    terminal: Observation
    trigger_ns: float
    step_ns: float
    values: dict[str, Floats]


def lined_up(grid: Grid, observations: Sequence[Observation]) -> tuple[list[Observation], dict[str, Flag]]:
    """In time order, and a flag for each sensor whose clock was further off than stated."""
    if not any(is_slow(terminal.arrival) for terminal in observations):
        return list(observations), {}
    changes = [
        _change_of(waveform)
        for own in waveforms_of(grid, observations).values()
        for waveform in own
        if math.isfinite(waveform.cycle_ns)
    ]
    placed = [change for change in changes if not is_slow(change.terminal.arrival)]
    slow = sorted(
        (change for change in changes if is_slow(change.terminal.arrival)),
        key=lambda change: (change.terminal.clock_sigma_ns, change.terminal.sensor.id),
    )
    ahead_ns: dict[str, float] = {}
    for recorder in dict.fromkeys(change.terminal.sensor.recorder for change in slow):
        own = [change for change in slow if change.terminal.sensor.recorder == recorder]
        # With no other to go by, the best clock sets the time.
        lag_ns = _lag_ns(grid, own, placed) if placed else 0.0
        if lag_ns is not None:
            ahead_ns[recorder] = lag_ns
        placed += [replace(change, trigger_ns=change.trigger_ns - (lag_ns or 0.0)) for change in own]
    moved, flags = [], {}
    for terminal in observations:
        lag_ns = ahead_ns.get(terminal.sensor.recorder) if is_slow(terminal.arrival) else None
        if lag_ns is None:
            moved.append(terminal)
            continue
        moved.append(replace(terminal, time_ns=terminal.time_ns - lag_ns, clock_sigma_ns=LINED_UP_SIGMA_NS))
        if seconds := whole_offset_s(round(lag_ns), SAME_MOMENT_NS):
            ahead_s = int(math.copysign(seconds, lag_ns))
            flags[terminal.sensor.id] = Flag(CLOCK_OFFSET, terminal.sensor.id, f"{ahead_s:+d}s")
        elif abs(lag_ns) > _stated_ns(terminal):
            flags[terminal.sensor.id] = Flag(LINED_UP, terminal.sensor.id, f"{lag_ns / NS_PER_MS:+.0f}ms")
    return sorted(moved, key=lambda seen: (seen.time_ns, seen.sensor.id)), flags


def _stated_ns(terminal: Observation) -> float:
    return clock_bound_ns(terminal.sensor, terminal.arrival) + SAME_LAG_NS


def _change_of(waveform: Waveform) -> _Change:
    roles, step_ns = list(waveform.values), waveform.cycle_ns / STEPS_A_CYCLE
    times_ns, rows = waveform.times_ns, waveform.rows(roles)
    quiet = int(np.searchsorted(times_ns, waveform.quiet_until_ns))
    rows = rows - steady_state(rows, waveform.cycle_ns / waveform.step_ns, quiet)
    at_ns = waveform.trigger_ns + step_ns * np.arange(
        -BEFORE_CYCLES * STEPS_A_CYCLE, AFTER_CYCLES * STEPS_A_CYCLE
    )
    at_ns = at_ns[at_ns <= times_ns[-1]]
    values = {
        role: np.interp(at_ns, times_ns, row, left=0.0)
        - np.interp(at_ns - waveform.cycle_ns, times_ns, row, left=0.0)
        for role, row in zip(roles, rows, strict=True)
    }
    return _Change(waveform.terminal, waveform.trigger_ns, step_ns, values)


def _lag_ns(grid: Grid, own: list[_Change], placed: list[_Change]) -> float | None:
    """The lag that most pairs of records bear out. A trip and its reclose each give a pair."""
    times, first = travel_times(grid), own[0].terminal

    def remoteness(other: _Change) -> tuple[bool, float]:
        sensor = other.terminal.sensor
        return sensor.line != first.sensor.line, times.between_ns(first.sensor.place, sensor.place)

    pairs = product(own, sorted(placed, key=remoteness)[:MAX_REFERENCES])
    found = [match for change, other in pairs for match in _matches(grid, change, other)]

    def support(match: tuple[float, float]) -> tuple[float, float]:
        total = sum(likeness for lag_ns, likeness in found if abs(lag_ns - match[0]) < SAME_LAG_NS)
        is_stated = abs(match[0]) < min(_stated_ns(first), SAME_MOMENT_NS)
        return total + STATED_CLOCK_CREDIT * is_stated, match[1]

    return max(found, key=support)[0] if found else None


def _matches(grid: Grid, change: _Change, other: _Change) -> Iterator[tuple[float, float]]:
    """The best lag and its likeness near the triggers' difference, and near none if that is another."""
    apart_ns = change.trigger_ns - other.trigger_ns
    slack_ns = clock_slack_ns(grid, change.terminal.arrival) + clock_slack_ns(grid, other.terminal.arrival)
    if abs(apart_ns) > slack_ns + SAME_MOMENT_NS and not whole_offset_s(round(apart_ns), SAME_MOMENT_NS):
        return
    if (compared := _likeness(change, other)) is None:
        return
    shifts, likeness = compared
    lags_ns = apart_ns + shifts * change.step_ns
    windows = (
        np.abs(shifts) <= STEPS_A_CYCLE,
        np.abs(lags_ns) < min(_stated_ns(change.terminal), SAME_MOMENT_NS),
    )
    # The flank of a peak that lies outside a window is no match within it.
    likeness = likeness * (likeness >= np.maximum(np.roll(likeness, 1), np.roll(likeness, -1)))
    bests = sorted({int(np.argmax(likeness * window)) for window in windows if window.any()})
    yield from (
        (float(lags_ns[best]), float(likeness[best])) for best in bests if likeness[best] > LEAST_LIKENESS
    )


def _likeness(change: _Change, other: _Change) -> tuple[Floats, Floats] | None:
    """For each shift in steps, a cosine up to where the shorter ends.

    A through current's sign is opposite.
    """
    cosines = []
    for kind in (AC_CURRENTS, AC_VOLTAGES):
        if not (roles := [role for role in kind if role in change.values and role in other.values]):
            continue
        own, others = (np.array([side.values[role] for role in roles]) for side in (change, other))
        if not (own.size and others.size):
            return None
        shifts = np.arange(1 - others.shape[1], own.shape[1])
        products = np.sum([np.correlate(*rows, "full") for rows in zip(own, others, strict=True)], axis=0)
        own_last = np.minimum(own.shape[1] - 1, others.shape[1] - 1 + shifts)
        energy = np.square(own).sum(axis=0).cumsum()[own_last]
        energy *= np.square(others).sum(axis=0).cumsum()[own_last - shifts]
        cosine = products / np.sqrt(np.maximum(energy, np.finfo(float).tiny))
        least = BEFORE_CYCLES * STEPS_A_CYCLE + LEAST_OVERLAP_NS / change.step_ns
        has_shape = np.minimum(own_last, own_last - shifts) >= least
        cosines.append((np.abs(cosine) if kind is AC_CURRENTS else cosine) * has_shape)
    return (shifts.astype(float), np.mean(cosines, axis=0)) if cosines else None
