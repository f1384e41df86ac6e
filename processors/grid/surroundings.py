"""What lies around a place, out to the sensors that bound it."""

import heapq
from collections import Counter, deque
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from functools import lru_cache

from processors.grid.model import Grid, Place, Sensor

# A design choice, not fitted to data.
# However sparse the sensors, a wave is lost after this many lines' worth of buses.
MAX_LINES = 96
_SITES_PASSED = 2


@dataclass(frozen=True, slots=True)
class Surroundings:
    lines: tuple[str, ...]  # nearest first
    sensors: tuple[str, ...]


def site_of(grid: Grid, sensor: Sensor) -> str | Place:
    """Sensors on one bus see a wave at one moment, so they are one site."""
    return grid.lines[sensor.line].bus_at(sensor.at_km) or sensor.place


def surroundings(
    grid: Grid,
    place: Place,
    counts: Callable[[Sensor], bool] = lambda _: True,
    passes: int = 0,
    directions: tuple[int, ...] = (-1, 1),
) -> Surroundings:
    """Walk outward from `place`, going past `passes` sites in each direction and stopping at the next."""
    lines: dict[str, None] = {}
    sensors: dict[str, None] = {}
    most_passes_at: dict[str, int] = {}
    # Each entry is a wave on a line: (distance so far, line, from km, direction, passes left).
    queue = [(0.0, place.line, place.km, direction, passes) for direction in directions]
    while queue and len(lines) < MAX_LINES:
        gone_km, line_id, km, direction, left = heapq.heappop(queue)
        line = grid.lines[line_id]
        lines[line_id] = None
        bus, end_km = (line.to_bus, line.length_km) if direction > 0 else (line.from_bus, 0.0)
        ahead = [
            sensor
            for sensor in grid.sensors_on[line_id][::direction]
            if counts(sensor) and line.bus_at(sensor.at_km) is None and (sensor.at_km - km) * direction >= 0
        ]
        sensors.update((sensor.id, None) for sensor in ahead[: left + 1])
        left -= len(ahead)
        if left < 0 or most_passes_at.get(bus, -1) >= left:
            continue
        most_passes_at[bus] = left
        on_bus = [sensor for sensor in sensors_at(grid, bus) if counts(sensor)]
        own = [sensor for sensor in on_bus if sensor.line == line_id]
        sensors.update((sensor.id, None) for sensor in (own if own and not left else on_bus))
        left -= bool(on_bus)
        for other in grid.lines_at[bus] if left >= 0 else ():
            if other is not line:
                entry = (0.0, 1) if other.from_bus == bus else (other.length_km, -1)
                heapq.heappush(queue, (gone_km + abs(end_km - km), other.id, *entry, left))
    return Surroundings(tuple(lines), tuple(sensors))


def lines_around(grid: Grid, place: Place, bounding: Sequence[Sensor]) -> tuple[str, ...]:
    """The lines of `surroundings`, counting only `bounding`. Kept lean, as it runs for every surge."""
    closed = {grid.lines[sensor.line].bus_at(sensor.at_km) for sensor in bounding}
    if None in closed:  # some stand along a line
        names = {sensor.id for sensor in bounding}
        return surroundings(grid, place, lambda sensor: sensor.id in names).lines
    return _lines_within(grid, place, frozenset(closed))


@lru_cache(maxsize=1_024)  # an incident's later surges ask again
def _lines_within(grid: Grid, place: Place, bounds: frozenset[str | None]) -> tuple[str, ...]:
    own, exits, closed = grid.lines[place.line], _exits(grid), set(bounds)
    lines: dict[str, None] = {}
    queue = [
        (0.0, own.id, -1, own.from_bus, place.km),
        (0.0, own.id, 1, own.to_bus, own.length_km - place.km),
    ]
    while queue and len(lines) < MAX_LINES:
        gone_km, line, _, bus, km = heapq.heappop(queue)
        lines[line] = None
        if bus not in closed:
            closed.add(bus)
            gone_km += abs(km)
            for other, direction, end, length_km in exits[bus]:
                if other != line:
                    heapq.heappush(queue, (gone_km, other, direction, end, length_km))
    return tuple(lines)


@lru_cache(maxsize=8)
def _exits(grid: Grid) -> dict[str, list[tuple[str, int, str, float]]]:
    """Each bus's lines, with the direction away from it, the far bus and the length."""
    return {
        bus: [
            (line.id, 1, line.to_bus, line.length_km)
            if line.from_bus == bus
            else (line.id, -1, line.from_bus, line.length_km)
            for line in lines
        ]
        for bus, lines in grid.lines_at.items()
    }


@lru_cache(maxsize=65_536)
def sensors_at(grid: Grid, bus: str) -> tuple[Sensor, ...]:
    return tuple(
        sensor
        for line in grid.lines_at[bus]
        for sensor in grid.sensors_on[line.id]
        if line.bus_at(sensor.at_km) == bus
    )


@lru_cache(maxsize=65_536)
def bounding_terminals(grid: Grid, line: str) -> frozenset[str]:
    """The sensors that should see any fault on a line: its own, and the nearest beyond a bare end."""
    own = {sensor.id for sensor in grid.sensors_on[line]}
    length_km = grid.lines[line].length_km
    if is_enclosed(grid, line):
        return frozenset(own)
    return frozenset(own.union(*(surroundings(grid, Place(line, km)).sensors for km in (0.0, length_km))))


@lru_cache(maxsize=8)
def _lines_bounded(grid: Grid) -> dict[str, set[frozenset[str]]]:
    bounded: dict[str, set[frozenset[str]]] = {sensor: set() for sensor in grid.sensors}
    for terminals in {bounding_terminals(grid, line) for line in grid.lines}:
        for sensor in terminals:
            bounded[sensor].add(terminals)
    return bounded


@lru_cache(maxsize=65_536)
def fellow_terminals(grid: Grid, sensor_id: str) -> frozenset[str]:
    """The other sensors that bound some line with this one."""
    return frozenset[str]().union(*_lines_bounded(grid)[sensor_id]) - {sensor_id}


@lru_cache(maxsize=65_536)
def is_enclosed(grid: Grid, line: str) -> bool:
    """Whether it has a sensor of its own at each end."""
    return len({grid.lines[line].bus_at(sensor.at_km) for sensor in grid.sensors_on[line]} - {None}) == 2


@lru_cache(maxsize=65_536)
def association_range(grid: Grid, sensor_id: str) -> tuple[frozenset[str], frozenset[str]]:
    """The sensors whose arrivals may join this one's, past a silent site or two, and their lines' zones."""
    sensor = grid.sensors[sensor_id]
    around = surroundings(grid, sensor.place, passes=_SITES_PASSED)
    sensors = frozenset(around.sensors) | bounding_terminals(grid, sensor.line)
    return sensors, frozenset(grid.zone_of[line] for line in around.lines)


@lru_cache(maxsize=65_536)
def lines_within_range(grid: Grid, bus: str) -> Container[str]:
    """No sensor off these is in association range of one on the bus's lines, by way of this bus.

    It takes a fraction of the time of `association_range`, and rules out most of a big grid.
    """
    exits, lines = _exits(grid), set[str]()
    sites_to, queue = {bus: 0}, deque([bus])
    while queue:
        near = queue.popleft()
        if len(lines) > 4 * MAX_LINES:
            return grid.lines
        sites = sites_to[near] + bool(sensors_at(grid, near))
        for line, _, far, _ in exits[near]:
            lines.add(line)
            if sites <= _SITES_PASSED and sites < sites_to.get(far, sites + 1):
                sites_to[far] = sites
                queue.append(far)
    return frozenset(lines)


@lru_cache(maxsize=65_536)
def next_to(grid: Grid, sensor_id: str) -> tuple[str, ...]:
    """The part of `association_range` that needs no walk: sensors on its line, then on its bus's lines."""
    sensor = grid.sensors[sensor_id]
    bus = grid.lines[sensor.line].bus_at(sensor.at_km)
    lines = grid.lines_at[bus] if bus and len(grid.lines_at[bus]) < MAX_LINES / 2 else ()
    # Past two sensors, a third may be outside the association range.
    plain = [line.id for line in lines if line.id != sensor.line and len(grid.sensors_on[line.id]) <= 2]
    return tuple(neighbour.id for line in (sensor.line, *plain) for neighbour in grid.sensors_on[line])


@lru_cache(maxsize=8)
def _radial_networks(grid: Grid) -> frozenset[str]:
    buses = Counter(grid.network_of.values())
    lines = Counter(grid.network_of[line.from_bus] for line in grid.lines.values())
    return frozenset(network for network in lines if lines[network] < buses[network])


def is_radial(grid: Grid, line: str) -> bool:
    """Whether the line's connected network is a tree."""
    return grid.network_of[grid.lines[line].from_bus] in _radial_networks(grid)
