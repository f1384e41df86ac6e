"""Reads a line's structures: an id, and a distance or coordinates or both."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import accumulate, combinations, pairwise
from pathlib import Path

from processors.grid import Line, Tower
from processors.grid.towers import KM_PER_MILE
from streams.files.grid.towers_gis import ID_COLUMNS, MAP_SUFFIXES, read_map
from streams.files.names import quoted
from streams.files.spreadsheet import Row, read_table
from streams.files.text import UNREADABLE, decode_for_display
from streams.problems import InputError, Problem

MOST_TOWERS = 100_000
_MOST_PROBLEMS = 20
_LONGEST_ID = 200
_EARTH_RADIUS_KM = 6371.0

# A route measured from tower to tower leaves out sag and slope. More than this is another line's list.
ROUTE_TOLERANCE = 0.05

# A last tower may stand a little past the stated length, which is rounded.
PAST_END_SHARE = 0.01

# Two lines of one bus end no further apart than this.
STATION_KM = 3.0

_LATITUDES = ("latitude", "lat")
_LONGITUDES = ("longitude", "lon", "lng", "long")
_KM_PER_UNIT = {"km": 1.0, "m": 0.001, "mi": KM_PER_MILE, "miles": KM_PER_MILE, "ft": 0.0003048}
_DISTANCES = {
    f"{word}{unit}": unit for word in ("distance_", "chainage_", "at_", "") for unit in _KM_PER_UNIT
}

_Structure = tuple[int, str, float | None, tuple[float, float] | None]  # row, id, km, position


def read_towers(path: Path, line: Line) -> tuple[Tower, ...]:
    """In order from the line's `from` end. Raises `InputError` with the problems of every row."""
    if path.suffix.lower() in MAP_SUFFIXES:
        return _from_map(path, line)
    columns, rows = read_table(
        path, ID_COLUMNS, "tower,distance_km or tower,latitude,longitude", decode_for_display
    )
    name, distance, north, east = (
        next((column for column in known if column in columns), "")
        for known in (ID_COLUMNS, _DISTANCES, _LATITUDES, _LONGITUDES)
    )
    if not distance and {"distance", "chainage"} & set(columns):
        raise InputError(
            Problem(str(path), "", "its distance column needs a unit, such as distance_km or distance_mi")
        )
    if bool(north) != bool(east) or not (distance or north):
        raise InputError(
            Problem(
                str(path), "", "needs a column distance_km (or _m, _mi, _ft), or both latitude and longitude"
            )
        )
    structures: list[_Structure] = []
    problems: list[Problem] = []
    for row in rows:
        try:
            structures.append(
                (row.line, _id(row.text(name), name), _km(row, distance, line), _position(row, north, east))
            )
            if not distance and structures[-1][3] is None:
                raise ValueError("has no coordinates")
        except ValueError as error:
            problems.append(Problem(str(path), f"line {row.line}", str(error)))
        if len(structures) > MOST_TOWERS:
            raise InputError(Problem(str(path), "", f"a line may have {MOST_TOWERS:,} structures at most"))
        if len(problems) >= _MOST_PROBLEMS:
            break
    problems += _repeats(path, structures)
    if not structures and not problems:
        problems.append(Problem(str(path), "", "has no rows below its header"))
    if problems:
        raise InputError(*problems[:_MOST_PROBLEMS])
    kms = [km or 0.0 for _, _, km, _ in structures] if distance else _along_route(path, structures, line)
    towers = (Tower(tower, km, position) for (_, tower, _, position), km in zip(structures, kms, strict=True))
    return tuple(sorted(towers, key=lambda tower: tower.km))


def _from_map(path: Path, line: Line) -> tuple[Tower, ...]:
    try:
        found = read_map(path, line.id)
        if len(found) > MOST_TOWERS:
            raise ValueError(f"a line may have {MOST_TOWERS:,} structures at most")
        structures: list[_Structure] = [
            (count, _id(name, f"name of point {count}"), None, position)
            for count, (name, position) in enumerate(found, 1)
        ]
    except ValueError as error:
        raise InputError(Problem(str(path), "", str(error))) from None
    if problems := _repeats(path, structures, "point"):
        raise InputError(*problems[:_MOST_PROBLEMS])
    kms = _along_route(path, structures, line)
    return tuple(
        Tower(name, km, position) for (_, name, _, position), km in zip(structures, kms, strict=True)
    )


def ends_apart(towers: Mapping[str, tuple[Tower, ...]], lines: Mapping[str, Line]) -> Iterator[str]:
    """A list that runs from the wrong end names wrong towers. Only its neighbours can give it away."""
    ends = defaultdict[str, list[tuple[str, tuple[float, float], float]]](list)
    for line_id, structures in towers.items():
        line = lines[line_id]
        placed = [(tower.km, tower.position) for tower in structures if tower.position]
        for bus, end_km, nearest in (
            (line.from_bus, 0.0, placed[:1]),
            (line.to_bus, line.length_km, placed[-1:]),
        ):
            ends[bus] += [(line_id, position, abs(km - end_km)) for km, position in nearest]
    for bus, found in ends.items():
        for (first, here, short_km), (other, there, other_short_km) in combinations(found, 2):
            if (gap_km := _great_circle_km(here, there)) > STATION_KM + short_km + other_short_km:
                yield (
                    f"the towers of {first} and of {other} end {gap_km:.0f} km apart at bus {bus}; "
                    "each list must run from its line's `from` end"
                )
                break


def _id(written: str, column: str) -> str:
    text = " ".join(written.split())
    if UNREADABLE in text:
        raise ValueError(f"the {column} is in an unknown code page; save the file as CSV UTF-8")
    if not 0 < len(text) <= _LONGEST_ID or not text.isprintable():
        raise ValueError(f"the {column} must be 1 to {_LONGEST_ID} printable characters")
    return text


def _km(row: Row, column: str, line: Line) -> float | None:
    if not column:
        return None
    value = row.number(column, _DISTANCES[column])
    if value is None:
        raise ValueError(f"its {column} cell is empty")
    km = value * _KM_PER_UNIT[_DISTANCES[column]]
    if not 0 <= km <= line.length_km * (1 + PAST_END_SHARE):
        raise ValueError(f"{km:g} km is off {line.id}, which is {line.length_km:g} km long")
    return km


def _position(row: Row, north: str, east: str) -> tuple[float, float] | None:
    latitude, longitude = row.number(north, "°"), row.number(east, "°")
    if latitude is None and longitude is None:
        return None
    if latitude is None or longitude is None or abs(latitude) > 90 or abs(longitude) > 180:
        raise ValueError("needs a latitude within ±90 and a longitude within ±180, in decimal degrees")
    return latitude, longitude


def _repeats(path: Path, structures: list[_Structure], word: str = "line") -> list[Problem]:
    first_row: dict[str, int] = {}
    return [
        Problem(str(path), f"{word} {row}", f"{quoted(tower)} is also on {word} {first_row[tower]}")
        for row, tower, _, _ in structures
        if first_row.setdefault(tower, row) != row
    ]


def _along_route(path: Path, structures: list[_Structure], line: Line) -> list[float]:
    """The rows run from the `from` end to the `to` end, and are stretched to the line's length."""
    spans = (
        _great_circle_km(*pair) for pair in pairwise(position for *_, position in structures if position)
    )
    along = list(accumulate(spans, initial=0.0))
    if abs(along[-1] / line.length_km - 1) > ROUTE_TOLERANCE:
        cause = f"its route is {along[-1]:.4g} km long, but {line.id} is {line.length_km:g} km; "
        raise InputError(
            Problem(
                str(path),
                "",
                cause + "list every structure in order from end to end, or give a CSV with distance_km",
            )
        )
    return [km * line.length_km / along[-1] for km in along]


def _great_circle_km(first: tuple[float, float], other: tuple[float, float]) -> float:
    (north, east), (other_north, other_east) = (map(math.radians, position) for position in (first, other))
    half = (
        math.sin((other_north - north) / 2) ** 2
        + math.cos(north) * math.cos(other_north) * math.sin((other_east - east) / 2) ** 2
    )
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(half)))
