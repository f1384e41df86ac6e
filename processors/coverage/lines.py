"""One line's methods, accuracy and weaknesses."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from processors.coverage.blind_spots import BlindSpot, blind_spots, single_point_sensors
from processors.coverage.impedance import ImpedanceCoverage, impedance_coverage
from processors.coverage.loops import is_loop_line, loop_ends, loop_spots
from processors.coverage.sight import Reach, Way, stretches, ways_from
from processors.grid import Grid, Line
from processors.grid.surroundings import bounding_terminals, is_radial, site_of
from processors.location.methods.d_type import MIN_SITES
from processors.model.timebase import NS_PER_S

# Fitted to simulated records.
# One standard deviation of a clear front's time.
TIMING_SAMPLES = 0.12

BY_REFLECTIONS = ("reflections", "neighbour")


@dataclass(frozen=True, slots=True)
class Outage:
    """What is left of a line's coverage while one recorder is silent."""

    recorder: str
    uncertainty_km: float | None
    reflections_only_km: float  # how much of the line first arrivals lose to reflections
    lost_km: float  # and how much can no longer be located
    impedance_only_km: float = 0.0  # or only by impedance


@dataclass(frozen=True, slots=True)
class Coverage:
    line: str
    methods: tuple[str, ...]
    uncertainty_km: float | None  # expected 95 % half-width at the worst covered place
    blind_spots: tuple[BlindSpot, ...]
    outages: tuple[Outage, ...] = ()  # worst first
    impedance: ImpedanceCoverage | None = None  # None on DC


def coverage(grid: Grid, line: Line, rate_hz: float = 1e6) -> Coverage:
    if is_loop_line(grid, line):
        return _loop_coverage(grid, line)
    waves = _wave_coverage(_without_slow_sensors(grid), line, rate_hz)
    return _with_impedance(grid, line, waves) if line.system == "ac" else waves


@lru_cache(maxsize=8)
def _without_slow_sensors(grid: Grid) -> Grid:
    fast = {name: sensor for name, sensor in grid.sensors.items() if not sensor.is_slow}
    return grid if len(fast) == len(grid.sensors) else replace(grid, sensors=fast)


def _with_impedance(grid: Grid, line: Line, waves: Coverage) -> Coverage:
    """Impedance takes over wherever the waves leave off. It has no half-width, as the fault decides that."""
    impedance = impedance_coverage(grid, line)
    if not impedance.methods:
        return replace(waves, impedance=impedance)
    spots = tuple(
        replace(spot, kind="impedance_only", reason="no waves are seen; only impedance can place a fault")
        if spot.kind in ("unwatched", "lateral")
        else spot
        for spot in waves.blind_spots
    )
    recorders = sorted({sensor.recorder for sensor in grid.sensors_on[line.id]})
    outages = []
    for outage in waves.outages if waves.methods else [Outage(name, None, 0.0, 0.0) for name in recorders]:
        if impedance_coverage(grid, line, outage.recorder).methods:
            outages.append(replace(outage, lost_km=0.0, impedance_only_km=outage.lost_km))
        else:
            outages.append(outage if waves.methods else replace(outage, lost_km=round(line.length_km, 3)))
    outages.sort(key=lambda outage: -outage.lost_km)
    methods = waves.methods + impedance.methods
    return Coverage(line.id, methods, waves.uncertainty_km, spots, tuple(outages), impedance)


def _wave_coverage(grid: Grid, line: Line, rate_hz: float) -> Coverage:
    sample_ns = NS_PER_S / rate_hz
    timing_ns = TIMING_SAMPLES * sample_ns
    ways = ways_from(grid, line)
    seen = stretches(line, ways, timing_ns)
    spots = tuple(dict.fromkeys(blind_spots(grid, line, seen, sample_ns)))
    if _worst_km(seen) is None:
        return Coverage(line.id, (), None, spots)
    outages = [
        _outage(
            recorder,
            seen,
            stretches(line, [way for way in ways if way.sensor.recorder != recorder], timing_ns),
        )
        for recorder in sorted({grid.sensors[name].recorder for name in bounding_terminals(grid, line.id)})
    ]
    outages.sort(
        key=lambda outage: (-outage.lost_km, -outage.reflections_only_km, -(outage.uncertainty_km or 0.0))
    )
    return Coverage(line.id, tuple(_methods(grid, line, ways, seen)), _worst_km(seen), spots, tuple(outages))


def _loop_coverage(grid: Grid, line: Line) -> Coverage:
    """No half-width is given, as the fault's resistance decides it."""
    spots = tuple(loop_spots(grid, line))
    if any(spot.kind == "no_loop" for spot in spots):
        return Coverage(line.id, (), None, spots)
    near, far = loop_ends(grid, line)
    recorders = sorted({near.recorder, far.recorder})
    outages = tuple(Outage(recorder, None, 0.0, round(far.at_km - near.at_km, 3)) for recorder in recorders)
    return Coverage(line.id, ("dc_loop",), None, spots, outages)


def _methods(grid: Grid, line: Line, ways: Sequence[Way], seen: Sequence[Reach]) -> Iterator[str]:
    """Those whose conditions the grid meets. Whether a reflection is clear enough depends on the fault."""
    own = [way for way in ways if way.sensor.line == line.id]
    sites = len({way.site for way in ways if way.timed})
    enclosed = any(stretch.sight == "first_arrivals" for stretch in seen)
    at_end = any(not way.along for way in own)
    applies = {
        "double_ended": len({way.site for way in own if way.timed}) > 1,
        "hybrid": enclosed and bool(own) and len({section.medium for section in line.sections}) > 1,
        "single_point": bool(single_point_sensors(grid, line)),
        "velocity_free": at_end and len(line.sections) == 1,
        "d_type": enclosed
        and is_radial(grid, line.id)
        and _timed_sites(grid)[grid.network_of[line.from_bus]] >= MIN_SITES,
        "network": sites > 1,
        "single_ended": at_end or any(stretch.sight in BY_REFLECTIONS for stretch in seen),
    }
    return (name for name in applies if applies[name])


@lru_cache(maxsize=8)
def _timed_sites(grid: Grid) -> Counter[str]:
    """How many sites with clocks each connected network has."""
    networks = {
        site_of(grid, sensor): grid.network_of[grid.lines[sensor.line].from_bus]
        for sensor in grid.sensors.values()
        if math.isfinite(sensor.clock_error_us)
    }
    return Counter(networks.values())


def _worst_km(seen: Sequence[Reach]) -> float | None:
    known = [stretch.uncertainty_km for stretch in seen if stretch.uncertainty_km is not None]
    return round(max(known), 4) if known else None


def _outage(recorder: str, before: Sequence[Reach], after: Sequence[Reach]) -> Outage:
    def changed_km(was: tuple[str, ...], now: tuple[str, ...]) -> float:
        overlaps = (
            min(old.stop_km, new.stop_km) - max(old.start_km, new.start_km)
            for old in before
            for new in after
            if old.sight in was and new.sight in now
        )
        return round(sum((max(km, 0.0) for km in overlaps), 0.0), 3)

    return Outage(
        recorder,
        _worst_km(after),
        changed_km(("first_arrivals",), BY_REFLECTIONS),
        changed_km(("first_arrivals", *BY_REFLECTIONS), ("tap", "none")),
    )
