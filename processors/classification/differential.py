"""Line differential protection. What enters a sound line at one end leaves at the other, less its charge.

That holds whatever a wave's shape, on either circuit of a tower, and through a series capacitor.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from processors.classification.phasors import is_inrush, sliding_mean, sliding_phasors, steady_state
from processors.classification.ratings import Ratings, ratings
from processors.classification.waveforms import Floats, Waveform
from processors.compiling.twins import twinned
from processors.grid import Grid, Line
from processors.model.timebase import NS_PER_MS

# The constants below are fitted to simulated records, unless marked with another source.

# A heavy fault picks up in the first window. The second, longer one halves the allowance for charging
# current.
QUICK_WINDOWS_NS = (2 * NS_PER_MS, 4 * NS_PER_MS)

# Relay practice: two ends' CTs differ by up to this share of the through current, and this is a usual
# restraint slope.
RATIO_ERROR = 0.1
RESTRAINT = 0.3

# Past this error a clock is no guide, and the ends are lined up by their triggers.
CLOCK_ERROR_NS = 2 * NS_PER_MS

# A through current of this many times the load, plus this share of the pickup, may saturate a CT.
THROUGH_FAULT_RATIO = 1.5
THROUGH_FAULT_SHARE = 0.25

# A fault of under this share of the surge current, some 2 kΩ, is found only if it sends a front.
LIGHTEST_SHARE = 0.15

# The current has begun once it is this share of its peak, or this many times its pre-fault variation.
ONSET_SHARE = 0.03
ONSET_SNR = 4.0

# Physics: a power-frequency current passes through zero in less than this, so a longer lull is pre-fault.
LULL_NS = 1.5 * NS_PER_MS

# The fault has ended once its current stays under this share of its peak. An arc restrikes within two cycles.
ENDED_SHARE = 0.1
ENDED_CYCLES = 2.0


@dataclass(frozen=True, eq=False)
class Differential:
    """The currents into a stretch of line, as (phase, step), on the near end's steps."""

    line: Line
    ratings: Ratings
    ends: tuple[Waveform, ...]  # one alone makes it an overcurrent element
    roles: tuple[str, ...]
    times_ns: Floats
    near: Floats
    far: Floats
    restraint: float
    far_ahead_ns: float = 0.0  # how far the far end's clock seems ahead, where it is no guide
    _superimposed: dict[int, Floats] = field(default_factory=dict, init=False)  # by the onset's step

    @cached_property
    def current(self) -> Floats:
        return self.near + self.far

    @cached_property
    def through(self) -> Floats:
        return np.asarray(np.minimum(np.abs(self.near), np.abs(self.far)) * (self.near * self.far < 0))

    @cached_property
    def cycle_steps(self) -> float:
        return self.ends[0].cycle_ns / self.ends[0].step_ns

    @cached_property
    def quiet_steps(self) -> int:
        """How many steps come before any change. The first always counts as one."""
        return max(self.step_at(min(end.quiet_until_ns for end in self.ends)), 1)

    def steps(self, duration_ns: float) -> int:
        return max(round(duration_ns / self.ends[0].step_ns), 1)

    def step_at(self, time_ns: float) -> int:
        """The first step that a change at this time can have reached."""
        return int(self.times_ns.searchsorted(time_ns - self.ends[0].step_ns / 2))

    def holds(self, time_ns: float) -> bool:
        return self.times_ns.item(0) <= time_ns <= self.times_ns.item(-1)

    def before(self, time_ns: float) -> "Differential":
        stop = max(self.step_at(time_ns), 2)
        if stop >= len(self.times_ns):
            return self
        return replace(self, times_ns=self.times_ns[:stop], near=self.near[:, :stop], far=self.far[:, :stop])

    def superimposed(self, onset_ns: float) -> Floats:
        step = self.step_at(onset_ns)
        if step not in self._superimposed:
            self._superimposed[step] = self.current - steady_state(self.current, self.cycle_steps, step)
        return self._superimposed[step]


@dataclass(frozen=True, slots=True, eq=False)
class Pickup:
    """A current that only a fault between the ends can draw."""

    differential: Differential
    onset_ns: float
    picked_up_ns: float
    end_ns: float | None  # None if it outlasts the signal


def differentials_of(grid: Grid, waveforms: Mapping[str, Sequence[Waveform]]) -> list[Differential]:
    """Between each line's outermost two sensors with currents. Those of oscillograms come first."""
    found = []
    for line in sorted({grid.sensors[sensor].line for sensor in waveforms}):
        ends = [
            own
            for sensor in grid.sensors_on[line]
            if (own := [waveform for waveform in waveforms.get(sensor.id, ()) if waveform.currents])
        ]
        if len(ends) > 1 and ends[0][0].terminal.site != ends[-1][0].terminal.site:
            found += [pair for near in ends[0] for far in ends[-1] if (pair := _between(grid, near, far))]
    return sorted(found, key=lambda pair: -sum(bool(end.parts) for end in pair.ends))


def _between(grid: Grid, near: Waveform, far: Waveform) -> Differential | None:
    line = grid.lines[near.terminal.sensor.line]
    error_ns, ahead_ns = math.hypot(near.terminal.clock_sigma_ns, far.terminal.clock_sigma_ns), 0.0
    if error_ns > CLOCK_ERROR_NS:
        error_ns, ahead_ns = line.travel_ns + far.step_ns, far.trigger_ns - near.trigger_ns
    if far.times_ns[0] - ahead_ns > near.times_ns[-1] or far.times_ns[-1] - ahead_ns < near.times_ns[0]:
        return None
    far_times_ns = far.times_ns - ahead_ns
    roles = tuple(role for role in near.currents if role in far.values)
    low, high = near.times_ns.searchsorted((far_times_ns[0], far_times_ns[-1])).tolist()
    if not roles or high - low < 3:
        return None
    times_ns = near.times_ns[low:high]
    leaving = np.array([np.interp(times_ns, far_times_ns, far.values[role]) for role in roles])
    return Differential(
        line,
        ratings(grid, line.id),
        (near, far),
        roles,
        times_ns,
        near.rows(roles)[:, low:high] * grid.current_direction(near.terminal.sensor),
        leaving * -grid.current_direction(far.terminal.sensor),
        RESTRAINT + 2 * 2 * math.pi * error_ns / near.cycle_ns,
        ahead_ns,
    )


def one_ended(grid: Grid, waveform: Waveform) -> Differential:
    line, currents = grid.lines[waveform.terminal.sensor.line], waveform.rows(waveform.currents)
    nothing = np.zeros_like(currents)
    return Differential(
        line,
        ratings(grid, line.id),
        (waveform,),
        waveform.currents,
        waveform.times_ns,
        currents,
        nothing,
        0.0,
    )


def pickups(differential: Differential) -> Iterator[Pickup]:
    """In time order. A current that flows from the first step on has no inception here, and gives none."""
    if math.isinf(differential.cycle_steps):
        return
    may_saturate = _may_saturate(differential)
    operates = _heavy(differential, may_saturate) | _light(differential, may_saturate)
    free_from = 0
    while (ahead := operates[free_from:].nonzero()[0]).size:
        step = free_from + int(ahead[0])
        onset_ns = _onset_ns(differential, step, free_from)
        end_ns = fault_end_ns(differential, onset_ns, float(differential.times_ns[step]))
        yield Pickup(differential, onset_ns, float(differential.times_ns[step]), end_ns)
        if end_ns is None:
            return
        free_from = max(differential.step_at(end_ns), step) + round(1.5 * differential.cycle_steps)


def standing_a(differential: Differential, values: Floats) -> float:
    """The peak before the first trigger: the load, or what taps and capacitance draw."""
    stop = max(min(differential.quiet_steps - 1, round(differential.cycle_steps)), 1)
    return peak_size(values, stop) * math.sqrt(2 / 3)


@twinned(cost_us=10)
def peak_size(values: Floats, stop: int) -> float:
    return float(np.linalg.norm(values[:, :stop], axis=0).max())


def _may_saturate(differential: Differential) -> NDArray[np.bool_]:
    """From the moment that a phase passes an outside fault's current. A CT takes some milliseconds more."""
    if len(differential.ends) == 1:
        return np.zeros(differential.near.shape, bool)
    least_a = THROUGH_FAULT_RATIO * standing_a(differential, differential.near)
    least_a += THROUGH_FAULT_SHARE * differential.ratings.sound_a(QUICK_WINDOWS_NS[-1])
    # A travelling wave passes through too, but not for a millisecond on end.
    return passing(
        differential.current,
        differential.through,
        least_a,
        differential.restraint,
        differential.steps(NS_PER_MS),
    )


@twinned(cost_us=30)
def passing(
    current: Floats, through: Floats, least_a: float, restraint: float, steps: int
) -> NDArray[np.bool_]:
    passes = (through > least_a) & (np.abs(current) < restraint * through)
    return np.logical_or.accumulate(sliding_mean(passes, steps) > 0.99, axis=1)


def _heavy(differential: Differential, may_saturate: NDArray[np.bool_]) -> NDArray[np.bool_]:
    load_a = standing_a(differential, differential.current) * (2 if len(differential.ends) == 1 else 1)
    quick, slower = (
        overcomes(
            differential.near,
            differential.far,
            may_saturate,
            differential.restraint,
            differential.steps(window_ns),
            load_a + differential.ratings.sound_a(window_ns),
        )
        for window_ns in QUICK_WINDOWS_NS
    )
    return quick | slower


@twinned(cost_us=50)
def overcomes(
    near: Floats, far: Floats, may_saturate: NDArray[np.bool_], restraint: float, steps: int, least_a: float
) -> NDArray[np.bool_]:
    """Where some phase's mean current over `steps` tops its restraint by `least_a`."""
    lesser = np.minimum(np.abs(near), np.abs(far))
    # A saturated CT loses current, but never reverses its direction.
    current = np.where(may_saturate, 2 * np.sign(near) * lesser * (near * far > 0), near + far)
    restraint_a = restraint * sliding_mean(lesser * (near * far < 0), steps)
    return np.asarray((np.abs(sliding_mean(current, steps)) > least_a + restraint_a).any(axis=0))


def _light(differential: Differential, may_saturate: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """A current that rose on some phases and not on all, as no load does, and stayed."""
    cycle_steps, cycle = differential.cycle_steps, round(differential.cycle_steps)
    operates = np.zeros(len(differential.times_ns), bool)
    current, rated, ends = differential.current, differential.ratings, differential.ends
    least_a = rated.charging_a + LIGHTEST_SHARE * rated.surge_a
    if len(differential.roles) < 2:
        return operates
    if len(operates) < 2 * cycle:
        if len(ends) == 1 or any(end.has_clear_front for end in ends):
            return operates
        # No more signal will come. But with no front, no wave swings the line's charge to and fro either.
        steps = differential.steps(NS_PER_MS)
        rise = np.abs(sliding_mean(current, steps)) - standing_a(differential, current)
        least = (
            least_a + rated.charging_a + differential.restraint * sliding_mean(differential.through, steps)
        )
        return np.asarray(_exceeds_unevenly(rise, least).any(axis=0) & ~may_saturate.any(axis=0))
    rise = np.abs(sliding_phasors(current, cycle_steps)) - standing_a(differential, current)
    if len(ends) == 1:
        # While a pole is open here or next door, the sound phases take up its load.
        least = np.full(rise.shape, least_a + standing_a(differential, current))
    else:
        near, far = (
            np.abs(sliding_phasors(end, cycle_steps)) for end in (differential.near, differential.far)
        )
        least = least_a + (differential.restraint - RESTRAINT + RATIO_ERROR) * np.minimum(near, far)
    # Any switching unbalances a window that holds its moment, and a cycle later no window does.
    stays = stays_uneven(rise, least, may_saturate[:, cycle - 1 :], cycle + cycle // 4).nonzero()[0]
    if stays.size and not is_inrush(current, cycle_steps, int(stays[0])):
        operates[stays - cycle // 4] = True
    return operates


@twinned(cost_us=30)
def stays_uneven(
    rise: Floats, least: Floats, may_saturate: NDArray[np.bool_], steps: int
) -> NDArray[np.bool_]:
    """Where some phase has risen more than the others for `steps` on end."""
    return np.asarray(
        (sliding_mean(_exceeds_unevenly(rise, least) & ~may_saturate, steps) > 0.999).any(axis=0)
    )


def _exceeds_unevenly(rise: Floats, least: Floats) -> NDArray[np.bool_]:
    return np.asarray(rise - 2 * np.maximum(rise.min(axis=0), 0.0) > least)


def _onset_ns(differential: Differential, step: int, free_from: int) -> float:
    """Where the current that picked up at `step` set off from the last lull."""
    cycle, times_ns = round(differential.cycle_steps), differential.times_ns
    low = max(step - cycle, free_from)
    # Where the signal is short, the load is taken from whatever is known to be pre-fault.
    quiet = max(low, min(differential.quiet_steps - 1, step, cycle // 2), 1)
    superimposed = differential.superimposed(times_ns[quiet])
    return float(times_ns[last_lull(superimposed, step, low, quiet, cycle, differential.steps(LULL_NS))])


@twinned(cost_us=60)
def last_lull(superimposed: Floats, step: int, low: int, quiet: int, cycle: int, lull: int) -> int:
    change = np.linalg.norm(superimposed, axis=0)
    stirred = float(np.median(change[max(quiet - cycle, 0) : quiet]))
    moved = change > max(ONSET_SHARE * change[low : step + cycle // 4].max(), ONSET_SNR * stirred)
    onset = step
    while onset > low and moved[max(onset - lull, low) : onset].any():
        onset -= 1
    return onset


def fault_end_ns(differential: Differential, onset_ns: float, flowing_ns: float) -> float | None:
    """When the current that flowed at `flowing_ns` stopped; None if it outlasts the signal."""
    if math.isinf(differential.cycle_steps):
        return None
    count, cycle = len(differential.times_ns), differential.cycle_steps
    first, step = differential.step_at(onset_ns), min(differential.step_at(flowing_ns), count - 1)
    if step + cycle / 2 >= count:
        return None
    last = last_flowing(differential.superimposed(onset_ns), differential.current, first, step, cycle)
    return float(differential.times_ns[last]) if last + cycle / 2 < count else None


@twinned(cost_us=40)
def last_flowing(superimposed: Floats, current: Floats, first: int, step: int, cycle: float) -> int:
    # Once it has gone, the line is either as it was or dead.
    sizes = np.minimum(np.abs(superimposed), np.abs(current)).max(axis=0)
    peak_a = sizes[min(first, step) : step + round(cycle)].max()
    flowing = step + np.flatnonzero(np.concatenate([[True], sizes[step + 1 :] > ENDED_SHARE * peak_a]))
    gaps = np.flatnonzero(np.diff(flowing) > ENDED_CYCLES * cycle)
    return int(flowing[gaps[0] if gaps.size else -1])
