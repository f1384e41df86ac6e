"""The kernels of `lattice`, compiled. They walk tables of the whole grid, so no line is ever cold."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from processors.compiling.kernels import kernel
from processors.grid import Grid, Line, Sensor
from processors.grid.model import SAME_PLACE_KM
from processors.location.reflections.lattice import (
    DIRECT_SHARES,
    FAULT_REFLECTIONS,
    MAX_HOPS,
    MAX_PATHS,
    MAX_WAVES,
    WEAKEST_WAVE,
    Floats,
    Stretch,
    constants,
    stretches,
    unlisted_siemens,
)
from processors.model.records import Quantity

Indices = NDArray[np.intp]

STRENGTHS = len(FAULT_REFLECTIONS)
MAX_WAYS = 1 + MAX_HOPS * MAX_WAVES
# Columns of a stretch's figures, and of its numbers. A node is a bus, or a cut in a line.
TRAVEL, ERROR_PCT, FADING_PER_NS, SIEMENS = range(4)
START, STOP, LINE, SECTION = range(4)
# Columns of a sensor. Its direction is 0 where it reads voltage.
NODE, OWN_LINE, DIRECTION = range(3)
# Columns of a wave.
STRETCH, HEADING, INWARD, WAY = range(4)


@dataclass(frozen=True, slots=True)
class _Tables:
    """The last row of stretches is spare, for one on an unlisted line."""

    nodes: dict[str | tuple[str, float], int]
    first_row: dict[str, int]  # of each line, which also stands for it
    figures: Floats
    numbers: Indices
    exits: Indices  # stretch and heading, node after node
    first_exit: Indices
    unlisted: Floats  # each node's admittance besides its exits


def _node(line: Line, km: float) -> str | tuple[str, float]:
    return line.bus_at(km) or (line.id, km)


def _figures(stretch: Stretch) -> tuple[float, ...]:
    return *constants(stretch), 1 / stretch.surge_ohms


@lru_cache(maxsize=80)
def tables(grid: Grid) -> _Tables:
    nodes: dict[str | tuple[str, float], int] = {}
    figures: list[tuple[float, ...]] = []
    first_row, numbers = {}, []
    exits: dict[int, list[tuple[int, int]]] = {}
    for line in grid.lines.values():
        first_row[line.id] = len(figures)
        for stretch in stretches(grid, line.id):
            start, stop = (
                nodes.setdefault(_node(line, km), len(nodes)) for km in (stretch.start_km, stretch.stop_km)
            )
            exits.setdefault(start, []).append((len(figures), 1))
            exits.setdefault(stop, []).append((len(figures), -1))
            figures.append(_figures(stretch))
            numbers.append((start, stop, first_row[line.id], stretch.section))
    return _Tables(
        nodes,
        first_row,
        np.array([*figures, figures[0]]),
        np.array([*numbers, numbers[0]]),
        np.array([way_out for own in exits.values() for way_out in own]),
        np.cumsum([0, *map(len, exits.values())]),
        np.array([unlisted_siemens(grid, node) if isinstance(node, str) else 0.0 for node in nodes]),
    )


def traced(
    grid: Grid, faulted: Stretch, sensors: tuple[tuple[str, Quantity], ...], bare: frozenset[str]
) -> dict[str, tuple[Floats, Floats]]:
    known, line = tables(grid), faulted.line
    figures, numbers, unlisted, beside = known.figures, known.numbers, known.unlisted.copy(), 0.0
    for bus in bare:
        unlisted[known.nodes[bus]] = unlisted_siemens(grid, bus, bare)
    if faulted.beyond:
        figures, numbers, row = figures.copy(), numbers.copy(), len(figures) - 1
        figures[row], numbers[row] = _figures(faulted), (known.nodes[faulted.beyond], -1, -1, -1)
        beside = unlisted_siemens(grid, faulted.beyond, bare, less=1)
    else:
        row = known.first_row[line.id] + stretches(grid, line.id).index(faulted)
    readers = np.array(
        [_reader(grid, grid.sensors[name], quantity) for name, quantity in sensors], np.intp
    ).reshape(-1, 3)
    ways, sizes = np.zeros((MAX_WAYS, 5)), np.zeros((len(sensors), MAX_WAYS, STRENGTHS))
    read, counts = np.zeros((len(sensors), MAX_WAYS), np.intp), np.zeros(len(sensors), np.intp)
    _trace(
        figures,
        numbers,
        known.exits,
        known.first_exit,
        unlisted,
        beside,
        row,
        faulted.sense,
        readers,
        ways,
        sizes,
        read,
        counts,
    )
    return {
        name: (ways[read[index, :count]], sizes[index, :count])
        for index, ((name, _), count) in enumerate(zip(sensors, counts.tolist(), strict=True))
        if count
    }


def _reader(grid: Grid, sensor: Sensor, quantity: Quantity) -> tuple[int, int, int]:
    known, line = tables(grid), grid.lines[sensor.line]
    cuts_km = (piece.start_km for piece in stretches(grid, line.id))
    km = next((km for km in cuts_km if abs(km - sensor.at_km) <= SAME_PLACE_KM), sensor.at_km)
    direction = 0 if quantity == "voltage" else grid.current_direction(sensor)
    return known.nodes[_node(line, km)], known.first_row[line.id], direction


@kernel("f8[:,::1], i8, i8, f8[::1], b1, b1, b1", is_checked=False)
def _cross(
    ways: Floats, count: int, way: int, figures: Floats, is_faulted: bool, is_own: bool, is_start_side: bool
) -> int:
    """The number of the way one stretch further, which is `count` if it is new."""
    slope, own, other_ns, bound = ways[way, 0], ways[way, 1], ways[way, 2], ways[way, 3]
    crossed = 0.0 if is_faulted and is_start_side else figures[TRAVEL]
    if is_faulted:
        slope += 1 if is_start_side else -1
    nepers = np.rint((ways[way, 4] + crossed * figures[FADING_PER_NS]) * 1e6) / 1e6
    if is_own:
        own = np.rint((own + crossed) * 100) / 100
    else:
        other_ns = np.rint((other_ns + crossed) * 100) / 100
        bound = np.rint((bound + crossed * figures[ERROR_PCT] / 100) * 100) / 100
    for old in range(count):
        is_as_long = ways[old, 4] == nepers and ways[old, 1] == own and ways[old, 2] == other_ns
        if is_as_long and ways[old, 0] == slope and ways[old, 3] == bound:
            return old
    ways[count, 0], ways[count, 1], ways[count, 2] = slope, own, other_ns
    ways[count, 3], ways[count, 4] = bound, nepers
    return count


@kernel("i8[:,::1], f8[:,::1], i8[::1], i8, i8, i8, i8, i8")
def _slot(
    onward: Indices,
    sums: Floats,
    latest: Indices,
    count: int,
    stretch: int,
    heading: int,
    inward: int,
    way: int,
) -> int:
    """A wave's row, which is `count` if it is new. A last column chains the rows of one way."""
    row = latest[way]
    while row >= 0:
        if (
            onward[row, STRETCH] == stretch
            and onward[row, HEADING] == heading
            and onward[row, INWARD] == inward
        ):
            return int(row)
        row = onward[row, WAY + 1]
    onward[count, STRETCH], onward[count, HEADING], onward[count, INWARD] = stretch, heading, inward
    onward[count, WAY], onward[count, WAY + 1], latest[way] = way, latest[way], count
    for strength in range(STRENGTHS):
        sums[count, strength] = 0.0
    return count


@kernel("f8[::1], f8, i8[::1]", is_checked=False)
def _rank(merits: Floats, least: float, order: Indices) -> int:
    """Fills `order` with rows whose merit tops `least`, best or else earliest first, and counts them."""
    kept = 0
    for row in range(len(merits)):
        if merits[row] > (merits[order[kept - 1]] if kept == len(order) else least):
            at = min(kept, len(order) - 1)
            while at and merits[row] > merits[order[at - 1]]:
                order[at], at = order[at - 1], at - 1
            order[at], kept = row, min(kept + 1, len(order))
    return kept


@kernel("f8[:,::1], f8[:,::1], f8, f8")
def strongest(ways: Floats, by_way: Floats, length_ns: float, fading_per_ns: float) -> Indices:
    count, order = len(ways), np.zeros(MAX_PATHS, np.intp)
    faded, merits, tops, most = np.empty((STRENGTHS, count)), np.empty(count), np.zeros(count), 0.0
    for way in range(count):
        kept, merits[way] = math.exp(-ways[way, 4] - fading_per_ns * ways[way, 0] * length_ns / 2), -count
        for strength in range(STRENGTHS):
            faded[strength, way] = abs(by_way[way, strength]) * kept * (1 - 1e-4 * way)
            tops[way] = max(tops[way], faded[strength, way])
        most = max(most, tops[way])
    for strength in range(STRENGTHS):
        for rank in range(_rank(faded[strength], -1.0, order)):
            merits[order[rank]] = max(merits[order[rank]], -rank)
    for way in range(count):
        merits[way] += tops[way] / most / 2
    earliness = np.empty(count)
    for share in DIRECT_SHARES:
        for way in range(count):
            earliness[way] = -(ways[way, 1] + ways[way, 2] + ways[way, 0] * share * length_ns)
        _rank(earliness, -math.inf, order[:1])
        direct, size = order[0], 0.0
        for strength in range(STRENGTHS):
            size = max(size, abs(by_way[direct, strength]))
        if size < 1e-9:
            return order[:0]
        merits[direct] = math.inf
    return order[: _rank(merits, -math.inf, order)]


@kernel("i8[:,::1], f8[:,::1], i8, i8[:,::1], f8[:,::1]")
def _keep_strongest(onward: Indices, sums: Floats, count: int, waves: Indices, heights: Floats) -> int:
    merits, order = np.zeros(count), np.empty(MAX_WAVES, np.intp)
    for row in range(count):
        for strength in range(STRENGTHS):
            merits[row] = max(merits[row], abs(sums[row, strength]))
        merits[row] = np.rint(merits[row] * 1e9) / 1e9
    kept = _rank(merits, WEAKEST_WAVE, order)
    for at in range(kept):
        for column in range(WAY + 1):
            waves[at, column] = onward[order[at], column]
        for strength in range(STRENGTHS):
            heights[at, strength] = sums[order[at], strength]
    return kept


@kernel(
    "f8[:,::1], i8[:,::1], i8[:,::1], i8[::1], f8[::1], f8, i8, i8, i8[:,::1],"
    "f8[:,::1], f8[:,:,::1], i8[:,::1], i8[::1]"
)
def _trace(
    figures: Floats,
    numbers: Indices,
    exits: Indices,
    first_exit: Indices,
    unlisted: Floats,
    beside: float,
    faulted: int,
    sense: int,
    readers: Indices,
    ways: Floats,
    sizes: Floats,
    read: Indices,
    counts: Indices,
) -> None:
    """`beside` is the unlisted admittance that a wave from an unlisted line meets at its bus."""
    widest = 2
    for node in range(len(unlisted)):
        widest = max(widest, first_exit[node + 1] - first_exit[node] + 1)
    onward, sums = np.empty((MAX_WAVES * widest, WAY + 2), np.intp), np.empty((MAX_WAVES * widest, STRENGTHS))
    waves, heights = np.zeros((MAX_WAVES, WAY + 1), np.intp), np.ones((MAX_WAVES, STRENGTHS))
    waves[0, STRETCH], waves[0, HEADING], waves[1, STRETCH], waves[1, HEADING] = (
        faulted,
        -sense,
        faulted,
        sense,
    )
    latest, wave_count, way_count = np.empty(MAX_WAYS, np.intp), 2, 1
    for _ in range(MAX_HOPS):
        count = 0
        for way in range(MAX_WAYS):
            latest[way] = -1
        for wave in range(wave_count):
            stretch, heading, inward = waves[wave, STRETCH], waves[wave, HEADING], waves[wave, INWARD] > 0
            line = numbers[stretch, LINE]
            is_own = line == numbers[faulted, LINE] and numbers[stretch, SECTION] == numbers[faulted, SECTION]
            way = _cross(
                ways,
                way_count,
                waves[wave, WAY],
                figures[stretch],
                stretch == faulted,
                is_own,
                (heading > 0) == inward,
            )
            way_count += way == way_count
            node = numbers[stretch, STOP if heading > 0 else START]
            for through in range(2 * inward):
                row = _slot(onward, sums, latest, count, faulted, heading * (2 * through - 1), 0, way)
                count += row == count
                for strength in range(STRENGTHS):
                    sums[row, strength] += heights[wave, strength] * (through + FAULT_REFLECTIONS[strength])
            if inward or node < 0:
                continue
            own, others = figures[stretch, SIEMENS], 0.0
            for at in range(first_exit[node], first_exit[node + 1]):
                others += figures[exits[at, 0], SIEMENS] * (exits[at, 0] != stretch)
            passed = 2 * own / (own + (beside if line < 0 else unlisted[node]) + others)
            for sensor in range(len(readers)):
                if readers[sensor, NODE] != node:
                    continue
                share = heading * (2 - passed) * own
                for at in range(first_exit[node], first_exit[node + 1]):
                    if line != readers[sensor, OWN_LINE] == numbers[exits[at, 0], LINE]:
                        share = exits[at, 1] * passed * figures[exits[at, 0], SIEMENS]
                share = share * readers[sensor, DIRECTION] if readers[sensor, DIRECTION] else passed
                row = 0
                while row < counts[sensor] and read[sensor, row] != way:
                    row += 1
                read[sensor, row], counts[sensor] = way, max(counts[sensor], row + 1)
                for strength in range(STRENGTHS):
                    sizes[sensor, row, strength] += heights[wave, strength] * share
            # The reflection comes first, and then what passes.
            for at in range(first_exit[node] - 1, first_exit[node + 1]):
                piece, turn, share = stretch, -heading, passed - 1
                if at >= first_exit[node]:
                    piece, turn, share = exits[at, 0], exits[at, 1], passed * (exits[at, 0] != stretch)
                if abs(share) > 1e-9:
                    row = _slot(onward, sums, latest, count, piece, turn, int(piece == faulted), way)
                    count += row == count
                    for strength in range(STRENGTHS):
                        sums[row, strength] += heights[wave, strength] * share
        wave_count = _keep_strongest(onward, sums, count, waves, heights)
