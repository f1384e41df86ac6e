"""The grid's Bewley lattice: every front that a fault on one stretch of line sends to some sensors.

A path's time is linear in the fault's place, so one lattice serves the whole stretch. Its size is
worked out for a few strengths of fault at once. Only the aerial mode is followed.

L. V. Bewley, "Traveling Waves on Transmission Systems", 1933.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray

from processors.compiling.twins import twinned
from processors.grid import Grid, Line, Sensor
from processors.grid.model import SAME_PLACE_KM
from processors.grid.substations import is_count_unknown
from processors.grid.surroundings import sensors_at
from processors.model.records import Quantity

Floats = NDArray[np.float64]

# The constants below are fitted to simulated records, unless marked with another source.

# Physics: what a fault reflects of a voltage wave, from a few hundred ohms to earth down to solid between
# phases.
FAULT_REFLECTIONS = np.array([-0.07, -0.15, -0.3, -0.5, -0.75, -0.95])

# The distance over which loss takes a front's sharp part down by e.
FADING_KM = {"overhead": 700.0, "cable": 110.0}

# Design choice. Limits on the tracing: weaker, later or more fronts than these tell nothing more.
WEAKEST_WAVE = 0.003
MAX_HOPS = 14
MAX_WAVES = 40
MAX_PATHS = 28

# Design choice: the first wave's way is found for a fault at these shares of the stretch.
DIRECT_SHARES = (0.01, 0.5, 0.99)

# Design choice: a fault on a line that the grid does not list is looked for this far out.
UNLISTED_KM = 150.0

# Typical values. With this many lines or more a bus reflects much alike, so a substation whose count is
# unknown is taken to have them.
SUBSTATION_LINES = 3


@dataclass(frozen=True, slots=True, eq=False)
class Stretch:
    """A uniform piece of line between buses, joints and sensors."""

    line: Line
    start_km: float
    stop_km: float
    section: int
    beyond: str | None = None  # an unlisted line, like `line`, that starts at this bus

    @property
    def sense(self) -> int:
        """Orders things by bus id, so that ties fall the same way whichever end is called `from`."""
        return 1 if self.beyond or self.line.from_bus < self.line.to_bus else -1

    @property
    def medium(self) -> str:
        return self.line.sections[self.section].medium

    @property
    def surge_ohms(self) -> float:
        return self.line.sections[self.section].surge_ohms

    @property
    def km_per_ns(self) -> float:
        return self.line.sections[self.section].km_per_ns

    @property
    def travel_ns(self) -> float:
        return (self.stop_km - self.start_km) / self.km_per_ns


@dataclass(frozen=True, slots=True)
class Paths:
    """Paths to one sensor. With the fault `at` ns into the stretch, and its section slower than stated by
    `error`, a path takes `(own_ns + slope * at) * (1 + error) + other_ns`."""

    slope: Floats
    own_ns: Floats
    other_ns: Floats
    other_bound_ns: Floats  # on the error of `other_ns`
    sizes: Floats  # (fault strength, path), signed as the sensor records them, before loss
    fading: Floats  # loss in nepers is `fading + fading_per_ns * slope * at`
    fading_per_ns: float


@lru_cache(maxsize=16_384)
def stretches(grid: Grid, line_id: str) -> tuple[Stretch, ...]:
    line = grid.lines[line_id]
    cuts = list(line.edges_km)
    for sensor in grid.sensors_on[line_id]:
        if all(abs(sensor.at_km - cut) > SAME_PLACE_KM for cut in cuts):
            cuts.append(sensor.at_km)
    return tuple(
        Stretch(line, start, stop, line.section_index((start + stop) / 2))
        for start, stop in pairwise(sorted(cuts))
    )


@lru_cache(maxsize=16_384)
def unlisted_stretch(grid: Grid, line_id: str, bus: str) -> Stretch:
    line = grid.lines[line_id]
    return Stretch(line, 0.0, UNLISTED_KM, 0 if bus == line.from_bus else len(line.sections) - 1, bus)


@lru_cache(maxsize=16_384)
def bare_bus_choices(grid: Grid, line: Line) -> tuple[frozenset[str], ...]:
    """Each set of a line's ends that may have no unlisted lines, of those whose count is unknown."""
    ends = [
        bus
        for bus in sorted({line.from_bus, line.to_bus})
        if is_count_unknown(grid, bus) and grid.line_count(bus) < SUBSTATION_LINES
    ]
    return tuple(frozenset(bare) for count in range(len(ends) + 1) for bare in combinations(ends, count))


def unlisted_siemens(grid: Grid, bus: str, bare: frozenset[str] = frozenset(), less: int = 0) -> float:
    """Unlisted lines are taken to be overhead, except in a network of cables alone."""
    count = grid.buses[bus].other_lines
    if is_count_unknown(grid, bus) and bus not in bare:
        count = SUBSTATION_LINES - grid.line_count(bus)
    if count <= less:
        return 0.0
    return (count - less) / max(
        section.surge_ohms for line in grid.lines_at[bus] for section in line.sections
    )


@dataclass(frozen=True, slots=True)
class _Scatter:
    """What becomes of a wave at the end of a stretch."""

    onward: tuple[tuple[Stretch, int, float], ...]  # stretch, heading, share of the voltage
    readings: tuple[tuple[Sensor, float, float], ...]  # sensor, its voltage, its current


@lru_cache(maxsize=65_536)
def _scatter(grid: Grid, stretch: Stretch, heading: int, bare: frozenset[str]) -> _Scatter:
    line = stretch.line
    km = stretch.stop_km if heading > 0 else stretch.start_km
    if stretch.beyond and heading > 0:
        return _Scatter((), ())
    bus = stretch.beyond or line.bus_at(km)
    own = 1 / stretch.surge_ohms
    if bus is None:
        pieces = stretches(grid, line.id)
        exits = [(pieces[pieces.index(stretch) + heading], heading)]
        sensors = tuple(
            sensor for sensor in grid.sensors_on[line.id] if abs(sensor.at_km - km) <= SAME_PLACE_KM
        )
        unlisted = 0.0
    else:
        ends = [(stretches(grid, other.id), other.from_bus == bus) for other in grid.lines_at[bus]]
        exits = [(pieces[0], 1) if leaves else (pieces[-1], -1) for pieces, leaves in ends]
        unlisted = unlisted_siemens(grid, bus, bare, less=bool(stretch.beyond))
        exits = [(piece, way) for piece, way in exits if piece is not stretch]
        sensors = sensors_at(grid, bus)
    passed = 2 * own / (own + unlisted + sum(1 / piece.surge_ohms for piece, _ in exits))
    readings = []
    for sensor in sensors:
        current = heading * (2 - passed) * own
        if sensor.line != line.id or stretch.beyond:
            piece, way = next(way_out for way_out in exits if way_out[0].line.id == sensor.line)
            current = way * passed / piece.surge_ohms
        readings.append((sensor, passed, current * grid.current_direction(sensor)))
    onward = [(stretch, -heading, passed - 1), *((piece, way, passed) for piece, way in exits)]
    return _Scatter(tuple(way_on for way_on in onward if abs(way_on[2]) > 1e-9), tuple(readings))


# A way: slope, own ns, other ns, its bound, and nepers.
_Way = tuple[int, float, float, float, float]
# A wave: stretch, heading, whether it moves toward the fault, and the number of its way so far.
_Wave = tuple[Stretch, int, bool, int]

# Rows: what a fault reflects, what it lets through, and no fault.
_AT_FAULT = np.array([FAULT_REFLECTIONS, 1 + FAULT_REFLECTIONS, np.ones(len(FAULT_REFLECTIONS))])
_REFLECTED, _PASSED, _UNCHANGED = range(3)


@lru_cache(maxsize=8_192)
def lattice(
    grid: Grid,
    faulted: Stretch,
    sensors: tuple[tuple[str, Quantity], ...],
    bare: frozenset[str] = frozenset(),
) -> dict[str, Paths]:
    """The strongest paths to each sensor, and its direct ones. A sensor that no wave moves is left out."""
    paths = {name: _paths(*read, faulted) for name, read in traced(grid, faulted, sensors, bare).items()}
    return {name: best for name, best in paths.items() if best is not None}


@twinned(cost_us=3_000)
def traced(
    grid: Grid, faulted: Stretch, sensors: tuple[tuple[str, Quantity], ...], bare: frozenset[str]
) -> dict[str, tuple[Floats, Floats]]:
    """For each sensor the ways that reach it, and their sizes as (way, fault strength)."""
    quantity_of = dict(sensors)
    ways: list[_Way] = [(0, 0.0, 0.0, 0.0, 0.0)]
    numbers = {ways[0]: 0}
    waves: list[_Wave] = [(faulted, heading, False, 0) for heading in (-faulted.sense, faulted.sense)]
    sizes = np.ones((len(waves), len(FAULT_REFLECTIONS)))
    read: dict[str, list[tuple[int, Floats, float]]] = defaultdict(list)  # way, size, share
    for _ in range(MAX_HOPS if sensors else 0):
        onward: dict[_Wave, int] = {}
        moves: list[float] = []  # in fours: from, to, row of `_AT_FAULT`, share
        for index, (stretch, heading, inward, number) in enumerate(waves):
            way = _crossed(ways[number], stretch, faulted, (heading > 0) == inward)
            number = numbers.setdefault(way, len(ways))
            if number == len(ways):
                ways.append(way)
            if inward:
                for turn, row in ((-heading, _REFLECTED), (heading, _PASSED)):
                    moves += index, onward.setdefault((faulted, turn, False, number), len(onward)), row, 1.0
                continue
            scatter = _scatter(grid, stretch, heading, bare)
            for sensor, voltage, current in scatter.readings:
                if sensor.id in quantity_of:
                    share = voltage if quantity_of[sensor.id] == "voltage" else current
                    read[sensor.id].append((number, sizes[index], share))
            for piece, turn, share in scatter.onward:
                to = onward.setdefault((piece, turn, piece is faulted, number), len(onward))
                moves += index, to, _UNCHANGED, share
        if not moves:
            break
        table = np.array(moves).reshape(-1, 4)
        source, target, rows = table[:, :3].T.astype(np.intp)
        sizes = _summed(target, sizes[source] * _AT_FAULT[rows] * table[:, 3:], len(onward))
        strength = np.abs(sizes).max(axis=1).round(9)
        strong = np.argsort(-strength, kind="stable")[: min(MAX_WAVES, int((strength > WEAKEST_WAVE).sum()))]
        every = list(onward)
        waves, sizes = [every[index] for index in strong.tolist()], sizes[strong]
    return {sensor: _by_way(ways, readings) for sensor, readings in read.items()}


def _crossed(way: _Way, stretch: Stretch, faulted: Stretch, is_start_side: bool) -> _Way:
    """The way, one stretch further. Rounding lets paths that cross the same ones in another order add up."""
    slope, own, other_ns, bound, nepers = way
    crossed, error_pct, fading_per_ns = constants(stretch)
    if stretch is faulted:
        slope += 1 if is_start_side else -1
        crossed *= not is_start_side
    nepers = round((nepers + crossed * fading_per_ns) * 1e6) / 1e6
    if stretch is faulted or (
        stretch.line is faulted.line and stretch.section == faulted.section and not faulted.beyond
    ):
        return slope, _hundredths(own + crossed), other_ns, bound, nepers
    return slope, own, _hundredths(other_ns + crossed), _hundredths(bound + crossed * error_pct / 100), nepers


def _hundredths(value: float) -> float:
    return round(value * 100) / 100


@lru_cache(maxsize=65_536)
def constants(stretch: Stretch) -> tuple[float, float, float]:
    """Travel time, its error in per cent, and nepers a nanosecond."""
    error_pct = stretch.line.sections[stretch.section].velocity_error_pct
    return stretch.travel_ns, error_pct, stretch.km_per_ns / FADING_KM[stretch.medium]


def _summed(target: NDArray[np.intp], sizes: Floats, count: int) -> Floats:
    total = np.zeros((count, sizes.shape[1]))
    np.add.at(total, target, sizes)
    return total


def _by_way(ways: list[_Way], readings: list[tuple[int, Floats, float]]) -> tuple[Floats, Floats]:
    numbers, waves, shares = zip(*readings, strict=True)
    rows: dict[int, int] = {}
    target = np.array([rows.setdefault(number, len(rows)) for number in numbers])
    sizes = _summed(target, np.array(waves) * np.array(shares)[:, None], len(rows))
    return np.array([ways[number] for number in rows]), sizes


def _paths(ways: Floats, sizes: Floats, faulted: Stretch) -> Paths | None:
    length_ns, _, fading_per_ns = constants(faulted)
    kept = strongest(ways, sizes, length_ns, fading_per_ns)
    slope, own, other_ns, bound, nepers = ways.take(kept, axis=0).T
    return (
        Paths(slope, own, other_ns, bound, sizes.take(kept, axis=0).T, nepers, fading_per_ns)
        if len(kept)
        else None
    )


@twinned(cost_us=80)
def strongest(ways: Floats, by_way: Floats, length_ns: float, fading_per_ns: float) -> NDArray[np.intp]:
    """The ways to keep, direct ones first. None are kept if a direct one moves nothing."""
    (slope, own, other_ns, _, nepers), sizes = ways.T, by_way.T
    direct = [int(np.argmin(own + other_ns + slope * share * length_ns)) for share in DIRECT_SHARES]
    if np.abs(sizes[:, direct]).max(axis=0).min() < 1e-9:
        return np.empty(0, np.intp)
    # Each strength of fault gets its own strongest paths in: a weak fault's are not a solid one's.
    faded = np.abs(sizes) * np.exp(-nepers - fading_per_ns * slope * length_ns / 2)
    faded *= 1 - 1e-4 * np.arange(len(slope))
    merit = (
        -np.argsort(np.argsort(-faded, axis=1, kind="stable"), axis=1).min(axis=0)
        + faded.max(axis=0) / faded.max() / 2
    )
    merit[direct] = np.inf
    return np.argsort(-merit, kind="stable")[:MAX_PATHS]
