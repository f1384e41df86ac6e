"""Where to draw the network: a map where every line's towers have coordinates, and else a schematic."""

import math
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from processors.grid import Grid, Line

_Point = tuple[float, float]
_Route = list[tuple[float, float, float]]  # km, x, y

# A drawn line needs no more points than this.
ROUTE_POINTS = 120

# The schematic's fit gets this many bus pairs' worth of work, so that a large grid still opens at once.
SCHEMATIC_WORK = 20_000_000
MOST_ROUNDS = 200

# Parallel lines bow apart by this share of their length.
BOW = 0.12


def network_view(grid: Grid) -> dict[str, Any]:
    is_map = all(sum(bool(tower.position) for tower in grid.towers.get(line, ())) > 1 for line in grid.lines)
    routes = _mapped(grid) if is_map else _schematic(grid)
    buses = {}
    for line in grid.lines.values():
        buses[line.from_bus], buses[line.to_bus] = routes[line.id][0][1:], routes[line.id][-1][1:]
    return {
        "name": grid.name,
        "units": grid.display_units,
        "is_map": is_map,
        "buses": [{"id": bus, "x": x, "y": y} for bus, (x, y) in buses.items()],
        "lines": [
            {
                "id": line.id,
                "from": line.from_bus,
                "to": line.to_bus,
                "length_km": line.length_km,
                "has_towers": line.id in grid.towers,
                "sections": [
                    {
                        "medium": section.medium,
                        "start_km": edge,
                        "length_km": section.length_km,
                        "travel_us": section.travel_ns / 1000,
                    }
                    for edge, section in zip(line.edges_km, line.sections, strict=False)
                ],
                "route": [[round(value, 4) for value in point] for point in routes[line.id]],
            }
            for line in grid.lines.values()
        ],
        "sensors": [
            {"id": sensor.id, "line": sensor.line, "at_km": sensor.at_km} for sensor in grid.sensors.values()
        ],
    }


def _mapped(grid: Grid) -> dict[str, _Route]:
    """In km east and south of one tower."""
    north, east = next(
        tower.position for towers in grid.towers.values() for tower in towers if tower.position
    )
    km_per_degree = 111.2
    routes = {}
    for line, towers in grid.towers.items():
        points = [
            (
                tower.km,
                ((tower.position[1] - east + 180) % 360 - 180)
                * km_per_degree
                * math.cos(math.radians(north)),
                (north - tower.position[0]) * km_per_degree,
            )
            for tower in towers
            if tower.position
        ]
        routes[line] = [*points[: -1 : math.ceil(len(points) / ROUTE_POINTS)], points[-1]]
    return routes


def _schematic(grid: Grid) -> dict[str, _Route]:
    networks: dict[str, list[Line]] = {}
    for line in grid.lines.values():
        networks.setdefault(grid.network_of[line.from_bus], []).append(line)
    columns = math.ceil(math.sqrt(len(networks) / 2))
    points: dict[str, _Point] = {}
    for index, lines in enumerate(networks.values()):
        buses, found = _placed(lines)
        found = (found - found.mean(axis=0)) / np.ptp(found, axis=0).max()
        found += [
            1.3 * (index % columns),
            (1.2 if any(len(part) > 1 for part in networks.values()) else 0.3) * (index // columns),
        ]
        points.update(zip(buses, ((1000 * x, 1000 * y) for x, y in found.tolist()), strict=True))
    drawn: Counter[frozenset[str]] = Counter()
    routes = {}
    for line in grid.lines.values():
        ends = frozenset((line.from_bus, line.to_bus))
        bow = BOW * (drawn[ends] + 1 >> 1) * (-1) ** drawn[ends] * (1 if line.from_bus < line.to_bus else -1)
        drawn[ends] += 1
        (x, y), (far_x, far_y) = points[line.from_bus], points[line.to_bus]
        middle = (x + far_x) / 2 + bow * (y - far_y), (y + far_y) / 2 + bow * (far_x - x)
        routes[line.id] = [(0.0, x, y), (line.length_km / 2, *middle), (line.length_km, far_x, far_y)]
    return routes


def _placed(lines: list[Line]) -> tuple[list[str], NDArray[np.float64]]:
    """Stress majorisation from classical scaling, on the root of length so that short lines still show."""
    index = {
        bus: at
        for at, bus in enumerate(dict.fromkeys(bus for line in lines for bus in (line.from_bus, line.to_bus)))
    }
    lengths = {(index[line.from_bus], index[line.to_bus]): math.sqrt(line.length_km) for line in lines}
    rows, columns = np.array(list(lengths), dtype=np.int32).T
    graph = csr_array((np.array(list(lengths.values())), (rows, columns)), shape=(len(index), len(index)))
    wanted = shortest_path(graph, directed=False)
    squares = wanted**2
    centred = squares.mean(axis=0) + squares.mean(axis=1)[:, None] - squares.mean() - squares
    random = np.random.default_rng(0)
    axes = random.normal(size=(len(index), 2))
    for _ in range(20):
        axes = np.linalg.qr(centred @ axes)[0]
    found = axes * np.sqrt(np.abs(np.einsum("ia,ij,ja->a", axes, centred, axes, optimize=True)) / 2)
    # Twin laterals start in one spot, and need a push to part. A chain stays straight without one.
    found += random.normal(0, 0.01 * wanted.mean(), found.shape) * (
        max(Counter([*rows, *columns]).values()) > 2
    )
    weights = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
    for _ in range(min(MOST_ROUNDS, SCHEMATIC_WORK // squares.size)):
        apart = np.hypot(*(found[:, None, axis] - found[None, :, axis] for axis in (0, 1)))
        pull = weights * wanted / np.maximum(apart, 1e-9)
        moved = (weights @ found + pull.sum(axis=1)[:, None] * found - pull @ found) / weights.sum(axis=1)[
            :, None
        ]
        found = (found + moved) / 2
    return list(index), found * [1 if found[0, 0] <= found[:, 0].mean() else -1, 1]
