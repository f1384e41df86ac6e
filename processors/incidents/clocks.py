"""Joins arrivals whose clocks are whole seconds apart, or a GPS rollover behind.

A receiver that pairs its pulse with the wrong second keeps the fraction exact, so such arrivals still
locate. Two real faults can also come a second apart, so a match is taken only on evidence.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from processors.grid import Grid
from processors.location.reflections.ranking import SURE_SCORE
from processors.location.surge import Surge, with_reflections
from processors.model.flags import CLOCK_OFFSET, Flag
from processors.model.records import Arrival
from processors.model.timebase import NS_PER_MS, NS_PER_S

ROLLOVER_S = 1024 * 7 * 24 * 3600

# A few seconds of slip, and GPS time mistaken for UTC.
SLIPS_S = (1, 2, 3, 4, 5, 18)
OFFSETS_S = (*SLIPS_S, ROLLOVER_S)

# Arrivals of one surge lie within this of each other, and those of two that are merged lie further apart.
SAME_MOMENT_NS = 100 * NS_PER_MS

Grouper = Callable[[Sequence[Arrival], Mapping[str, int]], list[Surge]]


def whole_offset_s(apart_ns: int, tolerance_ns: float) -> int | None:
    """The clock error that a gap of this length would be, if any."""
    seconds = (abs(apart_ns) + NS_PER_S // 2) // NS_PER_S
    return (
        seconds if seconds in OFFSETS_S and abs(abs(apart_ns) - seconds * NS_PER_S) <= tolerance_ns else None
    )


def group_across_offsets(grid: Grid, moments: list[list[Arrival]], group: Grouper) -> list[Surge]:
    """`moments` are arrivals that lie close together, in time order."""
    grouped = {index: group(moment, {}) for index, moment in enumerate(moments)}
    unjoined = set(grouped)
    for early, late in combinations(range(len(moments)), 2):
        if {early, late} <= unjoined and (joined := _joined(grid, moments[early], moments[late], group)):
            unjoined -= {early, late}
            grouped[early], grouped[late] = joined, []
    return [surge for surges in grouped.values() for surge in surges]


def _joined(grid: Grid, early: list[Arrival], late: list[Arrival], group: Grouper) -> list[Surge] | None:
    seconds = whole_offset_s(late[0].time_ns - early[0].time_ns, SAME_MOMENT_NS)
    recorders = [{grid.sensors[arrival.sensor].recorder for arrival in moment} for moment in (early, late)]
    # A recorder that saw both moments saw two surges.
    if seconds is None or recorders[0] & recorders[1]:
        return None
    # A rollover only puts a clock back. Otherwise the fewer are wrong; between equals it is a guess.
    early_is_wrong = seconds == ROLLOVER_S or len(recorders[0]) < len(recorders[1])
    wrong, ahead_s = (early, -seconds) if early_is_wrong else (late, seconds)
    offsets = {arrival.sensor: ahead_s * NS_PER_S for arrival in wrong}
    surges = group([*early, *late], offsets)
    if len(surges) != 1 or not _is_borne_out(surges[0], set(offsets)):
        return None
    flags = tuple(str(Flag(CLOCK_OFFSET, sensor, f"{ahead_s:+d}s")) for sensor in sorted(offsets))
    return [replace(surges[0], flags=surges[0].flags + flags)]


def _is_borne_out(surge: Surge, shifted: set[str]) -> bool:
    explained = {one.sensor.id for one in surge.explained}
    if not (explained & shifted and explained - shifted) or surge.source is None:
        return False
    # A third clock, or a wave that took exactly the line's time to pass through, is no coincidence.
    if len({one.sensor.recorder for one in surge.explained}) > 2 or surge.source.outside:
        return True
    surge = with_reflections(surge)
    if not surge.candidates or not surge.candidates[0].anchored:
        return False
    best, saw_echoes = surge.candidates[0], any(len(one.arrival.fronts) > 1 for one in surge.seen)
    # With times alone, two unrelated faults would fit one line's microseconds once in a thousand pairs.
    return best.echo_score > SURE_SCORE or not saw_echoes
