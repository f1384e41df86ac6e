"""Which arrivals may share a cause.

The test is symmetric. Order can change only whether two surges whole seconds apart share an episode,
and grouping parts those again.
"""

import math
from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from processors.dc.grouping import OVERLAP_NS
from processors.dc.injection import VALID_NS
from processors.grid import Grid
from processors.grid.surroundings import association_range, bounding_terminals, next_to
from processors.grid.travel import travel_times
from processors.incidents.clocks import (
    ROLLOVER_S,
    SAME_MOMENT_NS,
    SLIPS_S,
    ZONE_STEP_S,
    ZONES_S,
    whole_offset_s,
)
from processors.incidents.solve import LONGEST_DEAD_TIME_NS
from processors.model.observation import (
    REFLECTION_SLACK_NS,
    clock_slack_ns,
    is_slow,
    relay_slack_ns,
    same_phases,
)
from processors.model.records import (
    AC_CURRENTS,
    AC_ROLES,
    INTERRUPTED,
    LONGEST_PART_NS,
    NO_FRONT,
    VOLTAGE_DIP,
    Arrival,
)
from processors.model.timebase import NS_PER_MS, NS_PER_S

# The constants below are fitted to simulated records, unless marked with another source.

# Design choice: covers the widest velocity error that a grid file is likely to state.
TRAVEL_SLACK = 1.15

# Design choice: an arrival of the released version with no front came up to this long after its fault.
NO_FRONT_SLACK_NS = 8 * NS_PER_MS

# An insulator's bursts come this long before it flashes over.
BURST_LEAD_NS = 60 * NS_PER_MS

# Physics: two oscillograms are of one disturbance if they share half a cycle at 50 Hz.
OVERLAP_PARTS_NS = 10 * NS_PER_MS

# An open pole shows its noise alone, which over half a cycle varies by less than this ratio.
OPEN_POLE_STEPS = 20
OPEN_POLE_RATIO = 3.0

# For sensors' delays, and fronts timed loosely.
OFFSET_SLACK_NS = 20_000

# Design choice: the answer to an injection request may come this long after the fault.
FOLLOW_UP_NS = 2 * VALID_NS

_QUARTER_NS = ZONE_STEP_S * NS_PER_S
_SLIP_REACH_NS = (max(SLIPS_S) + 1) * NS_PER_S


def zones_hearing(grid: Grid, sensor_id: str) -> tuple[str, ...]:
    """The zones that need this sensor's arrivals: its own, and those whose edge it is near."""
    return tuple(sorted(association_range(grid, sensor_id)[1]))


def _in_association_range(grid: Grid, sensor_id: str, other_id: str) -> bool:
    return (
        other_id in next_to(grid, sensor_id)
        or other_id in association_range(grid, sensor_id)[0]
        or sensor_id in association_range(grid, other_id)[0]
    )


@lru_cache(maxsize=1 << 18)
def _window_ns(grid: Grid, sensor_id: str, other_id: str) -> float:
    if not _in_association_range(grid, sensor_id, other_id):
        return -math.inf
    travel_ns = travel_times(grid).between_ns(grid.sensors[sensor_id].place, grid.sensors[other_id].place)
    return TRAVEL_SLACK * travel_ns + REFLECTION_SLACK_NS


def _dc_window_ns(grid: Grid, arrival: Arrival, other: Arrival) -> float:
    """Slow DC windows join along their own line alone; a converter's answer joins the fault that asked."""
    if (
        not (arrival.window and other.window)
        or grid.sensors[arrival.sensor].line != grid.sensors[other.sensor].line
    ):
        return -math.inf
    return FOLLOW_UP_NS if VOLTAGE_DIP in arrival.flags + other.flags else OVERLAP_NS


def _has_no_oscillograms(arrival: Arrival) -> bool:
    """Such channels have only the fronts that follow to tell a burst from a fault."""
    return bool(arrival.roles) and arrival.roles[0] not in AC_ROLES


def _may_be_offset(grid: Grid, arrival: Arrival, other: Arrival) -> bool:
    """Whether two sensors of one line saw like fronts a whole number of seconds apart."""
    if whole_offset_s(arrival.time_ns - other.time_ns, math.inf) is None:
        return False
    if arrival.oscillogram or other.oscillogram:
        return _may_be_on_local_time(arrival, other)
    sensors = grid.sensors[arrival.sensor], grid.sensors[other.sensor]
    if arrival.window or other.window or sensors[0].recorder == sensors[1].recorder:
        return False
    slack_ns = clock_slack_ns(grid, arrival) + clock_slack_ns(grid, other) + OFFSET_SLACK_NS
    window_ns = _window_ns(grid, *sorted((arrival.sensor, other.sensor))) - REFLECTION_SLACK_NS + slack_ns
    return whole_offset_s(arrival.time_ns - other.time_ns, window_ns) is not None and same_phases(
        arrival, other
    )


def _may_be_on_local_time(part: Arrival, other: Arrival) -> bool:
    """Whether a relay triggered a time zone apart from another end."""
    if not (part.oscillogram and other.oscillogram and (is_slow(part) or is_slow(other))):
        return False
    return (
        whole_offset_s(part.oscillogram.trigger_ns - other.oscillogram.trigger_ns, SAME_MOMENT_NS) in ZONES_S
    )


@lru_cache(maxsize=8)
def _loosest_clock_ns(grid: Grid) -> int:
    return math.ceil(max(map(relay_slack_ns, grid.sensors.values())))


@lru_cache(maxsize=8)
def _partners(grid: Grid) -> dict[str, set[str]]:
    """For each sensor, those that bound its line or whose line it bounds."""
    partners: dict[str, set[str]] = {sensor: set() for sensor in grid.sensors}
    for sensor in grid.sensors.values():
        for other_id in bounding_terminals(grid, sensor.line) - {sensor.id}:
            partners[sensor.id].add(other_id)
            partners[other_id].add(sensor.id)
    return partners


def _overlap(grid: Grid, part: Arrival, other: Arrival) -> bool:
    """Whether an oscillogram holds another arrival. Recordings that only touch do not chain without end."""
    assert part.oscillogram
    if other.window or not _in_association_range(grid, part.sensor, other.sensor):
        return False
    slack_ns = 0.0
    if part.sensor != other.sensor or is_slow(part) != is_slow(other):
        slack_ns = clock_slack_ns(grid, part) + clock_slack_ns(grid, other)
    elif other.oscillogram and other.oscillogram.trigger_ns == part.oscillogram.trigger_ns:
        return True
    own_ns, other_ns = part.oscillogram.duration_ns, other.oscillogram.duration_ns if other.oscillogram else 0
    shared_ns = min(part.time_ns + own_ns, other.time_ns + other_ns) - max(part.time_ns, other.time_ns)
    return shared_ns + slack_ns >= min(own_ns / 2, other_ns / 2, OVERLAP_PARTS_NS)


def _is_still_open(interrupted: Arrival, later: Arrival) -> bool:
    """Whether the pole that was open at the end of one oscillogram is open at the start of another."""
    assert interrupted.oscillogram and later.oscillogram
    before, after = interrupted.oscillogram.values, later.oscillogram.values
    roles = [role for role in AC_CURRENTS if role in before and role in after]
    swings = [
        (np.ptp(before[role][-OPEN_POLE_STEPS:]), np.ptp(after[role][:OPEN_POLE_STEPS])) for role in roles
    ]
    at_end, at_start = min(swings, default=(0.0, math.inf))
    return bool(at_start <= OPEN_POLE_RATIO * at_end + 1e-6 * max(map(np.ptp, after.values())))


def linked(grid: Grid, arrival: Arrival, other: Arrival) -> bool:
    if arrival.oscillogram or other.oscillogram:
        return _overlap(grid, arrival, other) if arrival.oscillogram else _overlap(grid, other, arrival)
    if arrival.window or other.window:
        window_ns = _dc_window_ns(grid, arrival, other)
    elif (
        abs(arrival.time_ns - other.time_ns) <= REFLECTION_SLACK_NS
    ):  # inside any window, whatever the way's length
        return _in_association_range(grid, arrival.sensor, other.sensor)
    else:
        window_ns = _window_ns(grid, *sorted((arrival.sensor, other.sensor)))
    if NO_FRONT in arrival.flags + other.flags:
        window_ns += NO_FRONT_SLACK_NS
    if arrival.sensor != other.sensor:
        window_ns += clock_slack_ns(grid, arrival) + clock_slack_ns(grid, other)
    elif _has_no_oscillograms(arrival) and _has_no_oscillograms(other):
        window_ns = BURST_LEAD_NS
    return abs(arrival.time_ns - other.time_ns) <= window_ns


@lru_cache(maxsize=8)
def _widest_window_ns(grid: Grid) -> int:
    """No two sensors in association range are further apart than a chain of the longest lines."""
    longest = sorted((line.travel_ns for line in grid.lines.values()), reverse=True)
    return round(TRAVEL_SLACK * sum(longest[:8]) + REFLECTION_SLACK_NS)


class ArrivalIndex:
    """One zone's arrivals by time, each with its episode's key."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._entries: dict[tuple[int, str], tuple[Arrival, str]] = {}
        self._by_time: list[tuple[int, str]] = []
        self._by_sensor: dict[str, list[tuple[int, str]]] = defaultdict(list)
        # Each sensor's fronts by their time within the quarter hour, which no time zone changes.
        self._by_quarter: dict[str, list[tuple[int, int]]] = defaultdict(list)
        self._loose_by_time: list[tuple[int, str]] = []  # those whose clocks need a wide search

    def _lists_for(self, arrival: Arrival) -> list[list[tuple[int, str]]]:
        loose = clock_slack_ns(self._grid, arrival) > REFLECTION_SLACK_NS or NO_FRONT in arrival.flags
        return [self._by_time, self._by_sensor[arrival.sensor], *([self._loose_by_time] if loose else [])]

    def put(self, arrival: Arrival, key: str) -> None:
        entry = arrival.time_ns, arrival.sensor
        if entry not in self._entries:
            for entries in self._lists_for(arrival):
                insort(entries, entry)
            insort(self._by_quarter[arrival.sensor], (arrival.time_ns % _QUARTER_NS, arrival.time_ns))
        self._entries[entry] = arrival, key

    def remove(self, arrival: Arrival) -> None:
        entry = arrival.time_ns, arrival.sensor
        if held := self._entries.pop(entry, None):
            for entries in self._lists_for(held[0]):
                del entries[bisect_left(entries, entry)]
            quarter = self._by_quarter[arrival.sensor]
            del quarter[bisect_left(quarter, (arrival.time_ns % _QUARTER_NS, arrival.time_ns))]

    def linked_episodes(self, arrival: Arrival) -> set[str]:
        reach_ns = _widest_window_ns(self._grid) + math.ceil(clock_slack_ns(self._grid, arrival))
        reach_ns += FOLLOW_UP_NS if arrival.window else LONGEST_PART_NS * (NO_FRONT in arrival.flags)
        keys: set[str] = set()
        # Most arrivals join through a sensor close by, which spares asking about any further off.
        for sensor in next_to(self._grid, arrival.sensor):
            if entries := self._by_sensor.get(sensor):
                near = self._around(entries, arrival.time_ns, REFLECTION_SLACK_NS)
                if keys := {key for other, key in near if linked(self._grid, arrival, other)}:
                    break
        for entries, within_ns in (
            (self._by_time, reach_ns + REFLECTION_SLACK_NS),
            (self._loose_by_time, reach_ns + _loosest_clock_ns(self._grid) + LONGEST_PART_NS),
            (self._by_sensor[arrival.sensor], BURST_LEAD_NS),
        ):
            for other, key in self._around(entries, arrival.time_ns, within_ns) if entries else ():
                if key not in keys and linked(self._grid, arrival, other):
                    keys.add(key)
        for partner in _partners(self._grid)[arrival.sensor]:
            for other, key in self._shifted(partner, arrival.time_ns):
                if key not in keys and self._may_have_slipped(arrival, other):
                    keys.add(key)
        return keys | self._across_dead_time(arrival) if arrival.oscillogram else keys

    def _shifted(self, sensor: str, time_ns: int) -> Iterator[tuple[Arrival, str]]:
        """Its arrivals that a slipped second, a rollover or a time zone may have moved from this time."""
        entries, quarter = self._by_sensor[sensor], self._by_quarter[sensor]
        for shift_s in (0, -ROLLOVER_S, ROLLOVER_S) if entries else ():
            yield from self._around(entries, time_ns + shift_s * NS_PER_S, _SLIP_REACH_NS)
        for wrap_ns in (0, -_QUARTER_NS, _QUARTER_NS) if entries else ():
            within_ns = time_ns % _QUARTER_NS + wrap_ns
            low, high = (bisect_left(quarter, (within_ns + side * SAME_MOMENT_NS,)) for side in (-1, 1))
            yield from (self._entries[other_ns, sensor] for _, other_ns in quarter[low:high])

    def _across_dead_time(self, part: Arrival) -> set[str]:
        """A reclose joins the last trip before it, and no earlier one."""
        nearby = self._around(self._by_sensor[part.sensor], part.time_ns, LONGEST_DEAD_TIME_NS)
        parts = [(other, key) for other, key in nearby if other.oscillogram]
        trips = [
            (other, key)
            for other, key in parts
            if other.time_ns < part.time_ns and INTERRUPTED in other.flags
        ]
        keys = {key for other, key in trips[-1:] if _is_still_open(other, part)}
        for other, key in parts if INTERRUPTED in part.flags else ():
            if other.time_ns > part.time_ns:
                if not _is_still_open(part, other):
                    break
                keys.add(key)
        return keys

    def _may_have_slipped(self, arrival: Arrival, other: Arrival) -> bool:
        """A sensor that saw both moments saw two surges. Linking those would chain regular ones for ever."""
        return _may_be_offset(self._grid, arrival, other) and not any(
            any(self._around(self._by_sensor[seer.sensor], moment.time_ns, SAME_MOMENT_NS))
            for seer, moment in ((arrival, other), (other, arrival))
        )

    def _around(
        self, entries: list[tuple[int, str]], time_ns: int, reach_ns: int
    ) -> Iterator[tuple[Arrival, str]]:
        low, high = (
            bisect_left(entries, (time_ns - reach_ns,)),
            bisect_right(entries, (time_ns + reach_ns + 1,)),
        )
        return map(self._entries.__getitem__, entries[low:high])
