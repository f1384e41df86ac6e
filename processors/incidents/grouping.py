"""Parts an episode's arrivals by cause. It sees a set: order and repeats change nothing.

Each fault that a differential current shows takes its fronts first, so nothing before it can swallow
it. The fronts left over are parted into surges, earliest first.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType

import numpy as np

from processors.classification.connections import Connection, misconnected, reconnected, reversed_by_fronts
from processors.classification.differential import Pickup, one_ended, pickups
from processors.classification.evidence import first_look_a, front_amperes
from processors.classification.signals import Signals, signals_of
from processors.classification.superimposed import SUPERIMPOSED_SHARE
from processors.dc.differential import LoopFault
from processors.dc.grouping import group_windows
from processors.grid import Grid
from processors.incidents.clocks import clock_offsets_ns
from processors.incidents.inception import front_window_ns, inception_fronts, on_one_tower, retimed
from processors.incidents.relay_clocks import lined_up
from processors.incidents.second_source import from_elsewhere
from processors.incidents.strays import SAME_SURGE_NS, Strays, any_between
from processors.incidents.surges import is_dwarfed, surges_of, with_untimed, without_spurious
from processors.location.surge import Surge, time_surge
from processors.location.timing.source import find_sources, fit_to
from processors.model.flags import CLOCK_OFFSET, Flag
from processors.model.observation import REFLECTION_SLACK_NS, Observation, heading_alike, observe
from processors.model.records import NO_FRONT, Arrival
from processors.model.timebase import NS_PER_S

OVERLAPPING = "overlapping_faults"

# Fitted to simulated records.
# A sound line charges and discharges as its voltage swings, but by far less than a fault beside it draws.
SOUND_LINE_SHARE = 0.3


@dataclass(frozen=True, slots=True, eq=False)
class Cause:
    """A surge, a pickup, or both. With no front, the surge holds the sensors' oscillograms instead."""

    surge: Surge
    signals: Signals
    pickup: Pickup | None = None
    next_ns: float = math.inf  # when a larger one follows, whose current is not this one's

    @property
    def is_differential(self) -> bool:
        return self.pickup is not None and len(self.pickup.differential.ends) > 1

    @property
    def time_ns(self) -> float:
        is_frontless = self.pickup is not None and NO_FRONT in self.surge.flags
        return self.pickup.onset_ns if self.pickup and is_frontless else self.surge.nearest.time_ns


def group(grid: Grid, arrivals: Sequence[Arrival]) -> list[Cause | LoopFault]:
    slow = observe(grid, [arrival for arrival in arrivals if arrival.window])
    fast = sorted(
        (arrival for arrival in arrivals if not arrival.window),
        key=lambda arrival: (arrival.time_ns, arrival.sensor),
    )
    ahead_ns = clock_offsets_ns(grid, fast, partial(_surges, grid))
    return [*group_windows(grid, slow), *_causes(grid, fast, ahead_ns)]


def _surges(grid: Grid, arrivals: Sequence[Arrival], ahead_ns: Mapping[str, int]) -> list[Surge]:
    return [cause.surge for cause in _causes(grid, arrivals, ahead_ns)]


def _causes(
    grid: Grid,
    arrivals: Sequence[Arrival],
    ahead_ns: Mapping[str, int],
    connections: Mapping[str, Connection] = MappingProxyType({}),
) -> list[Cause]:
    """In time order. `connections` are those of sensors that have been found misconnected."""
    doubted = {grid.sensors[sensor].line for sensor in connections}
    observations = [
        replace(terminal, polarity_in_doubt=True) if terminal.sensor.line in doubted else terminal
        for terminal in observe(
            grid,
            [
                reconnected(arrival, connections[arrival.sensor])
                if arrival.sensor in connections
                else arrival
                for arrival in arrivals
            ],
            ahead_ns,
        )
    ]
    observations, clock_flags = lined_up(grid, observations)
    strays = Strays(grid, observations)
    signals = signals_of(grid, strays.with_signal())
    fronts = [terminal for terminal in observations if NO_FRONT not in terminal.arrival.flags]
    if not connections and (found := misconnected(signals)):
        return _causes(grid, arrivals, ahead_ns, found)
    if strays.are_all_there_is(signals):
        return []
    causes = []
    burning = _differential_pickups(signals)
    for moment in _moments(burning):
        faults, fronts = _take_faults(signals, moment, fronts)
        causes += faults
    surges = surges_of(grid, strays.without_lone(_without_ringing(fronts, burning), signals))
    causes += [Cause(own, signals) for surge in surges for own in _by_circuit(surge, signals)]
    clear = sorted((cause for cause in causes if not cause.surge.is_faint), key=lambda cause: -cause.time_ns)
    firsts = {cause.surge.line.id: cause.surge for cause in clear}.values()
    backward = (reversed_by_fronts(surge, signals) for surge in firsts if surge.line.id not in doubted)
    if found := {sensor: Connection(-1) for sensor in backward if sensor}:
        return _causes(grid, arrivals, ahead_ns, {**connections, **found})
    causes = sorted([*causes, *_lone_overcurrents(signals, causes)], key=lambda cause: cause.time_ns)
    return [
        replace(
            cause,
            surge=_flagged(cause.surge, ahead_ns, connections, clock_flags),
            next_ns=_next_ns(cause, causes[index + 1 :]),
        )
        for index, cause in enumerate(causes)
    ]


def _flagged(
    surge: Surge,
    ahead_ns: Mapping[str, int],
    connections: Mapping[str, Connection],
    clock_flags: Mapping[str, Flag],
) -> Surge:
    sensors = sorted((terminal.sensor for terminal in surge.seen), key=lambda sensor: sensor.id)
    flags = [
        Flag(CLOCK_OFFSET, sensor.id, f"{ahead_ns[sensor.id] // NS_PER_S:+d}s")
        for sensor in sensors
        if sensor.id in ahead_ns
    ]
    flags += [
        flag
        for sensor in sensors
        if sensor.id in connections
        for flag in connections[sensor.id].flags(sensor)
    ]
    flags += [clock_flags[end.id] for end in surge.grid.sensors_on[surge.line.id] if end.id in clock_flags]
    return replace(surge, flags=(*surge.flags, *map(str, flags)))


def _next_ns(cause: Cause, later: list[Cause]) -> float:
    larger = (other for other in later if other.pickup or is_dwarfed(cause.surge, [other.surge], 1.0))
    # An end that was lined up by its waveform may show the current before the front.
    onsets_ns = (min(other.time_ns, other.pickup.onset_ns if other.pickup else math.inf) for other in larger)
    return next(onsets_ns, math.inf)


def _differential_pickups(signals: Signals) -> list[Pickup]:
    """Each once, though a trace and an oscillogram both show it."""
    found: list[Pickup] = []
    for differentials in signals.differentials.values():
        spans: list[tuple[float, float]] = []
        for pickup in (pickup for differential in differentials for pickup in pickups(differential)):
            if not any(
                start_ns <= pickup.picked_up_ns and pickup.onset_ns <= stop_ns for start_ns, stop_ns in spans
            ):
                found.append(pickup)
                spans.append(
                    (
                        pickup.onset_ns,
                        (pickup.end_ns or float(pickup.differential.times_ns[-1])) + REFLECTION_SLACK_NS,
                    )
                )
    return sorted(found, key=lambda pickup: (pickup.onset_ns, pickup.differential.line.id))


def _without_ringing(fronts: list[Observation], burning: list[Pickup]) -> list[Observation]:
    """While a fault burns or clears, fronts that are all faint are its own."""
    clear_ns = [terminal.time_ns for terminal in fronts if not terminal.arrival.is_all_faint]
    spans = [(pickup.picked_up_ns, pickup.end_ns + SAME_SURGE_NS) for pickup in burning if pickup.end_ns]
    return [
        terminal
        for terminal in fronts
        if not terminal.timed
        or not any(start_ns < terminal.time_ns < stop_ns for start_ns, stop_ns in spans)
        or any_between(clear_ns, terminal.time_ns - SAME_SURGE_NS, terminal.time_ns + SAME_SURGE_NS)
    ]


def _moments(found: list[Pickup]) -> list[list[Pickup]]:
    """Faults on several lines whose waves may have mixed."""
    moments: list[list[Pickup]] = []
    for pickup in found:
        if not moments or pickup.onset_ns - moments[-1][-1].onset_ns > 2 * REFLECTION_SLACK_NS:
            moments.append([])
        moments[-1].append(pickup)
    return moments


def _take_faults(
    signals: Signals, moment: list[Pickup], fronts: list[Observation]
) -> tuple[list[Cause], list[Observation]]:
    """A cause for each pickup, and the fronts that are left."""
    grid, lines = signals.grid, [pickup.differential.line for pickup in moment]
    waves_mix = len({frozenset((line.from_bus, line.to_bus)) for line in lines}) > 1
    members = [inception_fronts(grid, pickup, fronts, waves_mix) for pickup in moment]
    members = members if waves_mix else on_one_tower(members)
    at_ends = {end.terminal.sensor.id for pickup in moment for end in pickup.differential.ends}
    earliest_ns, latest_ns = (
        front_window_ns(moment[0])[0],
        front_window_ns(moment[-1])[1] + 2 * REFLECTION_SLACK_NS,
    )
    chosen = {terminal.arrival.id for ends in members for terminal in ends}
    near = [
        terminal
        for terminal in fronts
        if earliest_ns <= terminal.time_ns <= latest_ns or terminal.arrival.id in chosen
    ]
    others = [
        terminal
        for terminal in without_spurious(grid, near)
        if terminal.sensor.id not in at_ends and terminal.timed
    ]
    others = list({terminal.sensor.id: terminal for terminal in reversed(others)}.values())[::-1]
    placed = [index for index, ends in enumerate(members) if sum(end.timed for end in ends) > 1] or [0]
    owners = [placed[0]] * len(others)
    if len(placed) > 1 and others:
        sources = [find_sources(grid, members[index], lines[index])[0] for index in placed]
        # The largest residual is that of the wave that was due first.
        due_first = np.argmax([fit_to(grid, source, others).residual_ns for source in sources], axis=0)
        owners = [placed[index] for index in due_first]
    causes, released = [], set()
    for index, pickup in enumerate(moment):
        own = [terminal for terminal, owner in zip(others, owners, strict=True) if owner == index]
        surge, elsewhere = _fault_surge(grid, pickup, members[index], own, (OVERLAPPING,) * (len(moment) > 1))
        causes.append(Cause(surge, signals, pickup))
        released |= elsewhere
    # What the ends saw after the fault's first fronts may be a second fault's.
    first_ns = max((end.time_ns for ends in members for end in ends), default=moment[-1].onset_ns)
    released |= {
        terminal
        for terminal in near
        if terminal.time_ns > first_ns + REFLECTION_SLACK_NS
        and terminal.sensor.id in at_ends
        and terminal.arrival.id not in chosen
    }
    taken = set(near) - released
    left = [terminal for terminal in fronts if terminal not in taken]
    for terminal in [
        terminal for terminal in fronts if not terminal.timed and terminal.sensor.id not in at_ends
    ]:
        if joined := with_untimed(grid, causes[0].surge, terminal):
            causes[0] = replace(causes[0], surge=joined)
            left = [other for other in left if other is not terminal]
    return causes, left


def _fault_surge(
    grid: Grid, pickup: Pickup, ends: list[Observation], others: list[Observation], flags: tuple[str, ...]
) -> tuple[Surge, set[Observation]]:
    """And those of `others` that came from somewhere else."""
    line = pickup.differential.line
    if not ends:
        return _frontless(grid, pickup, flags), set()
    originals = dict(zip(retimed(grid, [*ends, *others]), [*ends, *others], strict=True))
    seen = sorted(originals, key=lambda terminal: (terminal.time_ns, terminal.sensor.id))
    timed = [terminal for terminal in seen if terminal.timed]
    if len(timed) < 2:
        return time_surge(grid, seen, (), flags, line), set()
    surge = time_surge(grid, seen, find_sources(grid, timed, line), flags, line)
    assert surge.fit is not None
    misfits = from_elsewhere(grid, timed, surge.sources[0], surge.fit)
    if elsewhere := {originals[terminal] for terminal in misfits} - set(ends):
        rest = [terminal for terminal in others if terminal not in elsewhere]
        surge, more = _fault_surge(grid, pickup, ends, rest, flags)
        elsewhere |= more
    return surge, elsewhere


def _by_circuit(surge: Surge, signals: Signals) -> list[Surge]:
    """On shared towers fronts spread from inside both circuits at once.

    Only their currents tell them apart.
    """
    superimposed_a = {}
    for line in dict.fromkeys(terminal.sensor.line for terminal in surge.explained):
        ends = surge.on_line(line)
        is_inside = len(ends) > 1 and heading_alike(ends[0], ends[-1]) < 0
        if is_inside and (differential := signals.differential_at(line, min(end.time_ns for end in ends))):
            size_a = first_look_a(differential, surge.nearest.time_ns) or 0.0
            superimposed_a[line] = size_a * (size_a > SUPERIMPOSED_SHARE * max(map(front_amperes, ends)))
    lines = [
        line
        for line, size_a in superimposed_a.items()
        if size_a > SOUND_LINE_SHARE * max(superimposed_a.values())
    ]
    if surge.line.id not in superimposed_a or lines in ([], [surge.line.id]):
        return [surge]
    surges = []
    for line in lines:
        seen = [
            terminal
            for terminal in surge.timed
            if terminal.sensor.line == line or terminal.sensor.line not in lines
        ]
        sources = find_sources(surge.grid, seen, surge.grid.lines[line]) if len(seen) > 1 else []
        surges.append(time_surge(surge.grid, seen, sources, surge.flags + (OVERLAPPING,) * (len(lines) > 1)))
    return surges


def _frontless(grid: Grid, pickup: Pickup, flags: tuple[str, ...] = ()) -> Surge:
    differential = pickup.differential
    seen = sorted((end.terminal for end in differential.ends), key=lambda terminal: terminal.time_ns)
    return time_surge(grid, seen, (), (*flags, NO_FRONT), differential.line if len(seen) > 1 else None)


def _lone_overcurrents(signals: Signals, causes: list[Cause]) -> Iterator[Cause]:
    """Faults with no front on lines that only one end watches.

    Of several such ends, the one that feeds most.
    """
    grid, found = signals.grid, []
    for waveforms in signals.waveforms.values():
        for waveform in waveforms:
            if NO_FRONT in waveform.terminal.arrival.flags and waveform.currents:
                line, steps_ns = waveform.terminal.sensor.line, waveform.times_ns
                pairs = signals.differentials.get(line, ())
                if any(pair.holds(steps_ns[1]) and pair.holds(steps_ns[-2]) for pair in pairs):
                    continue
                found += [
                    pickup
                    for pickup in pickups(one_ended(grid, waveform))
                    if not signals.differential_at(line, pickup.picked_up_ns)
                ]
    times_ns = [cause.time_ns for cause in causes if cause.pickup or not cause.surge.is_faint]
    for pickup in sorted(found, key=lambda pickup: -np.abs(pickup.differential.near).max()):
        earliest_ns, latest_ns = front_window_ns(pickup)
        line = pickup.differential.line.id
        own_ns = [cause.time_ns for cause in causes if cause.surge.on_line(line)]
        if not any(
            earliest_ns - REFLECTION_SLACK_NS <= time_ns <= latest_ns + REFLECTION_SLACK_NS
            for time_ns in times_ns
        ):
            times_ns.append(pickup.onset_ns)
            if not any(earliest_ns <= time_ns <= latest_ns for time_ns in own_ns):
                yield Cause(_frontless(grid, pickup), signals, pickup)
