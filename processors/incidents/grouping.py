"""Parts an episode's arrivals into surges, one a cause. It sees a set: order and repeats change nothing.

Lines that draw a lasting current are faults in their own right. What they do not account for is
taken earliest first: the best source claims each arrival that it can have caused.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from processors.classification.ct_polarity import turned, with_wiring_checked
from processors.classification.frontless import group_frontless
from processors.classification.superimposed import (
    LASTING_SHARE,
    drawn_between,
    load_direction,
    passing,
    peak_amperes,
)
from processors.classification.verdict import PRECURSOR
from processors.dc.differential import LoopFault
from processors.dc.grouping import group_windows
from processors.grid import Grid, Line
from processors.incidents.clocks import SAME_MOMENT_NS, group_across_offsets
from processors.incidents.second_source import from_elsewhere
from processors.location.reflections.ranking import SURE_SCORE
from processors.location.surge import Surge, time_surge, with_reflections
from processors.location.timing.source import GATE_SIGMAS, SCORED_ARRIVALS, Source, find_sources, fit_to
from processors.model.observation import (
    ECHO_SLACK_NS,
    Observation,
    clock_slack_ns,
    front_likeness,
    heading_alike,
    observe,
    same_phases,
)
from processors.model.records import IMPULSE, NO_FRONT, Arrival

OVERLAPPING = "overlapping_faults"

# A sound line charges and discharges as its voltage swings, but by far less than a fault nearby draws.
SOUND_LINE_SHARE = 0.2

# A front under this share of one that soon follows at the same sensor is a precursor or a stray.
PRECURSOR_SHARE = 0.125

# And a whole surge under this share of one that follows within a few cycles.
PRECURSOR_SIZE = 0.4

# Two captures of one front, from a stream and from a record, agree to within this.
SAME_FRONT_NS = 5_000


def group(grid: Grid, arrivals: Sequence[Arrival]) -> list[Surge | LoopFault]:
    slow = observe(grid, [arrival for arrival in arrivals if arrival.window])
    fast = sorted(
        (arrival for arrival in arrivals if not arrival.window),
        key=lambda arrival: (arrival.time_ns, arrival.sensor),
    )
    return [
        *group_windows(grid, slow),
        *group_across_offsets(grid, _moments(grid, fast), partial(_group_moment, grid)),
    ]


def _moments(grid: Grid, arrivals: list[Arrival]) -> list[list[Arrival]]:
    """Runs of arrivals with no long pause. One with no usable clock goes with the nearest run."""
    timed = [arrival for arrival in arrivals if clock_slack_ns(grid, arrival) < SAME_MOMENT_NS]
    moments: list[list[Arrival]] = []
    for arrival in timed:
        if not moments or arrival.time_ns - moments[-1][-1].time_ns > SAME_MOMENT_NS:
            moments.append([])
        moments[-1].append(arrival)
    untimed = [arrival for arrival in arrivals if clock_slack_ns(grid, arrival) >= SAME_MOMENT_NS]
    for arrival in untimed if moments else ():
        min(moments, key=lambda moment: abs(moment[0].time_ns - arrival.time_ns)).append(arrival)
    return moments or ([untimed] if untimed else [])


def _group_moment(grid: Grid, arrivals: Sequence[Arrival], ahead_ns: Mapping[str, int]) -> list[Surge]:
    every = with_wiring_checked(grid, observe(grid, arrivals, ahead_ns))
    swells = [one for one in every if NO_FRONT in one.arrival.flags]
    seen = _without_strays([one for one in every if one not in swells])
    timed = [one for one in seen if one.timed]
    surges: list[Surge] = []
    while timed:
        found, timed = _take_earliest(grid, timed)
        surges += found
    for one in seen:
        if not one.timed:
            surges = _with_untimed(grid, surges, one)
    # Interference is local. An impulse counts only if it travelled.
    surges = [
        _as_precursor(_with_wiring_from_echoes(surge), surges)
        for surge in surges
        if len({one.site for one in surge.explained}) > 1
        or any(IMPULSE not in one.arrival.flags for one in surge.seen)
    ]
    # Far sensors often feel a fault's current without its front. They matter only if no place was fixed.
    if swells and not any(surge.anchor and IMPULSE not in surge.nearest.arrival.flags for surge in surges):
        frontless = group_frontless(grid, swells, [one for one in seen if IMPULSE not in one.arrival.flags])
        sure = any(
            place.score > SURE_SCORE for surge in surges for place in with_reflections(surge).candidates
        )
        return surges if not frontless or sure else frontless
    return surges


def _with_wiring_from_echoes(surge: Surge) -> Surge:
    """Unlike fronts from well inside a line, whose echoes agree, mean a sensor wired backward."""
    ends = surge.on_line(surge.line.id)
    if len(ends) != 2 or heading_alike(*ends) <= 0:
        return surge
    anchor = surge.anchor
    if anchor is None or load_direction(surge.grid, *ends) > 0:
        return surge
    from_sensors_ns = (
        anchor.at_ns - surge.line.ns_at(ends[0].sensor.at_km),
        surge.line.ns_at(ends[1].sensor.at_km) - anchor.at_ns,
    )
    best = with_reflections(surge).candidates[0]
    if (
        min(from_sensors_ns) < GATE_SIGMAS * anchor.sigma_ns
        or not best.anchored
        or best.echo_score < SURE_SCORE
    ):
        return surge
    swapped = dict(zip(ends, turned(*ends), strict=True))
    return time_surge(surge.grid, [swapped.get(one, one) for one in surge.seen], surge.sources, surge.flags)


def _as_precursor(surge: Surge, surges: list[Surge]) -> Surge:
    """An insulator sparks before it flashes over. Channels that show only fronts cannot tell which."""
    sizes = {
        one.sensor.id: one.first.amplitude or 0.0
        for later in surges
        for one in later.seen
        if one.time_ns > surge.seen[-1].time_ns
    }
    dwarfed = all(
        0 < (one.first.amplitude or 0.0) < PRECURSOR_SIZE * sizes.get(one.sensor.id, 0.0)
        for one in surge.seen
    )
    return replace(surge, flags=(*surge.flags, PRECURSOR)) if dwarfed else surge


def _without_strays(seen: list[Observation]) -> list[Observation]:
    by_sensor: dict[str, list[Observation]] = defaultdict(list)
    for one in seen:
        by_sensor[one.sensor.id].append(one)
    return [one for one in seen if not any(_supersedes(other, one) for other in by_sensor[one.sensor.id])]


def _supersedes(better: Observation, one: Observation) -> bool:
    apart_ns = abs(better.time_ns - one.time_ns)
    if better is one or apart_ns > ECHO_SLACK_NS:
        return False
    if apart_ns < SAME_FRONT_NS:
        return richness(better.arrival) > richness(one.arrival)
    if (IMPULSE in one.arrival.flags) != (IMPULSE in better.arrival.flags):
        return IMPULSE in one.arrival.flags
    size, better_size = one.first.amplitude, better.first.amplitude
    return bool(size and better_size and size < PRECURSOR_SHARE * better_size)


def richness(arrival: Arrival) -> tuple[bool, int, int, str]:
    """A total order on reports of one front."""
    return arrival.trace is not None, arrival.end_ns or 0, len(arrival.fronts), repr(arrival)


def _take_earliest(grid: Grid, timed: list[Observation]) -> tuple[list[Surge], list[Observation]]:
    """The surges that the earliest arrivals show, and the arrivals left for later ones."""
    pool = list({one.sensor.id: one for one in reversed(timed)}.values())[::-1]
    pool.sort(key=lambda one: (one.time_ns, one.sensor.id))
    pooled = set(pool)
    later = [one for one in timed if one not in pooled]
    if len(pool) == 1:
        return [time_surge(grid, tuple(pool), ())], later
    sources = find_sources(grid, pool)
    fit = fit_to(grid, sources[0], pool)
    faulted = _lines_drawing_current(grid, pool)
    # Where the faulted line's own current is out of sight, sound lines have nothing to be small beside.
    in_sight = any(near.sensor.line == sources[0].place.line for near, _ in faulted)
    if len(faulted) > 1 and (in_sight or not fit.explained.all()):
        return _one_surge_a_line(grid, pool, faulted), later
    elsewhere = from_elsewhere(grid, pool, sources[0], fit)
    own = [one for one in pool if one not in elsewhere] or pool
    if own[:SCORED_ARRIVALS] != pool[:SCORED_ARRIVALS]:
        sources = find_sources(grid, own) if len(own) > 1 else []
    rest = sorted([*later, *pooled.difference(own)], key=lambda one: (one.time_ns, one.sensor.id))
    return [time_surge(grid, tuple(own), tuple(sources))], rest


def _lines_drawing_current(grid: Grid, pool: list[Observation]) -> list[tuple[Observation, Observation]]:
    """The outermost two sensors of each line with a fault between them."""
    by_line: dict[str, list[Observation]] = defaultdict(list)
    for one in sorted(pool, key=lambda one: one.sensor.at_km):
        if one.current_direction:
            by_line[one.sensor.line].append(one)
    pairs = [(ends[0], ends[-1]) for _, ends in sorted(by_line.items()) if ends[0].site != ends[-1].site]
    if len(pairs) < 2:
        return []
    # Most lines of a big mesh are far off, and their peaks alone rule them out.
    peaks = {one: peak_amperes(one) for one in pool}
    largest = 0.0
    for one in sorted(pool, key=lambda one: -peaks[one]):
        if peaks[one] > largest:
            largest = max(largest, passing(grid, one) or 0.0)
    pairs = [(near, far) for near, far in pairs if peaks[near] + peaks[far] > SOUND_LINE_SHARE * largest]
    drawn = [drawn_between(grid, *pair) or 0.0 for pair in pairs]
    largest = max([largest, *drawn])
    return [
        pair
        for pair, current in zip(pairs, drawn, strict=True)
        if current > SOUND_LINE_SHARE * largest
        and current > LASTING_SHARE * max(one.first.amplitude or 0 for one in pair)
        and current > max(passing(grid, one) or 0.0 for one in pair) / 2
        and _own_fronts(grid.lines[pair[0].sensor.line], *pair)
    ]


def _own_fronts(line: Line, near: Observation, far: Observation) -> tuple[Observation, Observation] | None:
    """Both ends from the fronts of the fault between them, which another fault's waves may precede."""
    span_ns = line.ns_at(far.sensor.at_km) - line.ns_at(near.sensor.at_km)
    margin_ns = GATE_SIGMAS * max(near.sigma_ns, far.sigma_ns)
    inward = -near.current_direction * far.current_direction
    best: tuple[float, int, int] | None = None
    for i, front in enumerate(near.arrival.fronts):
        for j, other in enumerate(far.arrival.fronts):
            apart_ns = near.time_ns + near.delay_ns(front) - far.time_ns - far.delay_ns(other)
            size = min(front.amplitude or 0, other.amplitude or 0)
            if (
                abs(apart_ns) < span_ns - margin_ns
                and (best is None or size > 1.5 * best[0])
                and front_likeness(near.arrival, front, far.arrival, other) == inward
            ):
                best = size, i, j
    largest = min(max(front.amplitude or 0 for front in one.arrival.fronts) for one in (near, far))
    if best is None or best[0] < largest / 2:
        return None
    return _from_front(near, best[1]), _from_front(far, best[2])


def _from_front(one: Observation, index: int) -> Observation:
    if not index:
        return one
    fronts = one.arrival.fronts[index:]
    arrival = replace(one.arrival, fronts=fronts, capture=one.arrival.id)
    return replace(one, arrival=arrival, time_ns=one.time_ns + one.delay_ns(fronts[0]))


def _one_surge_a_line(
    grid: Grid, pool: list[Observation], faulted: list[tuple[Observation, Observation]]
) -> list[Surge]:
    lines = [grid.lines[near.sensor.line] for near, _ in faulted]
    members = [list(_own_fronts(line, *pair) or pair) for line, pair in zip(lines, faulted, strict=True)]
    sources: list[Source] = [
        find_sources(grid, ends, line)[0] for line, ends in zip(lines, members, strict=True)
    ]
    others = [one for one in pool if not any(one in pair for pair in faulted)]
    if others:
        # The largest residual is that of the wave that was due first.
        firsts = np.argmax([fit_to(grid, source, others).residual_ns for source in sources], axis=0)
        for one, index in zip(others, firsts, strict=True):
            members[index].append(one)
    return [
        time_surge(grid, tuple(sorted(own, key=lambda one: one.time_ns)), (source,), (OVERLAPPING,))
        for own, source in zip(members, sources, strict=True)
    ]


def _with_untimed(grid: Grid, surges: list[Surge], one: Observation) -> list[Surge]:
    """An arrival with no usable clock joins the nearest surge that lacks its sensor and looks alike."""
    fitting = [
        surge
        for surge in surges
        if all(other.sensor is not one.sensor for other in surge.seen)
        and same_phases(surge.nearest.arrival, one.arrival)
    ]
    if not fitting:
        return [*surges, time_surge(grid, (one,), ())]
    nearest = min(fitting, key=lambda surge: abs(surge.nearest.time_ns - one.time_ns))
    joined = time_surge(grid, (*nearest.seen, one), nearest.sources, nearest.flags)
    return [joined if surge is nearest else surge for surge in surges]
