"""Shortest travel times over the network, worked out for a bus when first asked for."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from processors.grid.model import Grid, Line, Place

Floats = NDArray[np.float64]

# A design choice, not fitted to data.
# Each kept bus costs 20 bytes for every bus of the grid.
CACHED_BUSES = 2048


@dataclass(frozen=True, slots=True)
class Leg:
    """A stretch of one line, in the direction of travel."""

    line: Line
    start_km: float
    stop_km: float

    @property
    def length_km(self) -> float:
        return abs(self.stop_km - self.start_km)

    @property
    def travel_ns(self) -> float:
        return abs(self.line.ns_at(self.stop_km) - self.line.ns_at(self.start_km))


@dataclass(frozen=True, slots=True)
class Tree:
    """Shortest paths from one bus, by bus index."""

    travel_ns: NDArray[np.float64]
    bound_ns: NDArray[np.float64]  # on the error of `travel_ns`, from the velocities
    previous: NDArray[np.int32]


class TravelTimes:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.bus_index = {bus: index for index, bus in enumerate(grid.buses)}
        self._buses = list(grid.buses)
        self.line_index = {line: index for index, line in enumerate(grid.lines)}
        # A column for each line, and then for each bus as a line of no length.
        pairs_of = [
            (self.bus_index[line.from_bus], self.bus_index[line.to_bus]) for line in grid.lines.values()
        ]
        self.ends = np.array([*pairs_of, *((bus, bus) for bus in self.bus_index.values())]).T.copy()
        spans = [(line.travel_ns, line.bound_ns / line.travel_ns) for line in grid.lines.values()]
        self.spans = np.array(
            spans + [(0.0, 0.0)] * len(grid.buses)
        ).T.copy()  # time, and its bound as a share
        self._quickest: dict[tuple[int, int], Line] = {}
        for line in sorted(grid.lines.values(), key=lambda line: -line.travel_ns):
            ends = self.bus_index[line.from_bus], self.bus_index[line.to_bus]
            self._quickest[ends] = self._quickest[ends[::-1]] = line
        starts, stops = np.array(list(self._quickest), dtype=np.int32).reshape(-1, 2).T
        pairs = starts, stops
        shape = len(self.bus_index), len(self.bus_index)
        lines = self._quickest.values()
        self._travel = csr_array(
            (np.array([line.travel_ns for line in lines], np.float64), pairs), shape=shape
        )
        self._starts, self._stops = starts.astype(np.intp), stops.astype(np.intp)
        self._bounds = np.array([line.bound_ns for line in lines], np.float64)
        self.tree = lru_cache(CACHED_BUSES)(self._tree)

    def _tree(self, bus: str) -> Tree:
        (travel,), (previous,) = dijkstra(
            self._travel, indices=[self.bus_index[bus]], return_predecessors=True
        )
        own = np.arange(len(previous))
        up = np.where(previous < 0, own, previous)
        taken = np.flatnonzero(previous[self._stops] == self._starts)
        bounds = np.zeros(len(previous))
        bounds[self._stops[taken]] = self._bounds[taken]
        while ((further := up[up]) != up).any():  # sum along every path at once, doubling the stride
            bounds, up = bounds + bounds[up], further
        return Tree(travel, bounds, previous)

    def table(self, starts: NDArray[np.intp], stops: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """Travel times and their bounds as (start, stop), from the trees of whichever buses are fewer."""
        buses = starts.tolist()
        if len(set(stops.tolist())) < len(set(buses)):
            travel_ns, bound_ns = self.table(stops, starts)
            return travel_ns.T, bound_ns.T
        trees = [self.tree(self._buses[bus]) for bus in buses]
        return np.array([tree.travel_ns[stops] for tree in trees]), np.array(
            [tree.bound_ns[stops] for tree in trees]
        )

    def between_ns(self, start: Place, stop: Place) -> float:
        """Infinite between places that no line joins."""
        return self._best_route(start, stop)[0]

    def between_km(self, start: Place, stop: Place) -> float:
        """Along their own line, or else along the quickest way."""
        if start.line == stop.line:
            return abs(start.km - stop.km)
        if self.between_ns(start, stop) == np.inf:
            return np.inf
        return sum(leg.length_km for leg in self.path(start, stop))

    def path(self, start: Place, stop: Place) -> list[Leg]:
        """The quickest way between two connected places."""
        _, leave, enter = self._best_route(start, stop)
        first, last = self.grid.lines[start.line], self.grid.lines[stop.line]
        if leave is None or enter is None:
            return [Leg(first, start.km, stop.km)]
        legs = [Leg(first, start.km, 0.0 if leave == first.from_bus else first.length_km)]
        previous, at = self.tree(enter).previous, self.bus_index[leave]
        while previous[at] >= 0:
            line = self._quickest[at, int(previous[at])]
            forward = self.bus_index[line.from_bus] == at
            legs.append(Leg(line, 0.0, line.length_km) if forward else Leg(line, line.length_km, 0.0))
            at = int(previous[at])
        return [*legs, Leg(last, 0.0 if enter == last.from_bus else last.length_km, stop.km)]

    def _best_route(self, start: Place, stop: Place) -> tuple[float, str | None, str | None]:
        first, last = self.grid.lines[start.line], self.grid.lines[stop.line]
        start_ns, stop_ns = first.ns_at(start.km), last.ns_at(stop.km)
        # A nanosecond's favour keeps a path on its own line when going round by the bus ties.
        best: tuple[float, str | None, str | None] = (np.inf, None, None)
        favour_ns = 0.0
        if first is last:
            best, favour_ns = (abs(stop_ns - start_ns), None, None), 1.0
        for enter, enter_ns in ((last.from_bus, stop_ns), (last.to_bus, last.travel_ns - stop_ns)):
            travel = self.tree(enter).travel_ns
            for leave, leave_ns in ((first.from_bus, start_ns), (first.to_bus, first.travel_ns - start_ns)):
                total = leave_ns + float(travel[self.bus_index[leave]]) + enter_ns
                if total < best[0] - favour_ns:
                    best = total, leave, enter
        return best


@lru_cache(maxsize=8)
def travel_times(grid: Grid) -> TravelTimes:
    return TravelTimes(grid)
