"""Reads the places that crews confirmed: `time,line,distance_km[,error_km]`."""

from pathlib import Path

from processors.calibration import Confirmed
from processors.grid import Grid, Place
from streams.files.entries import Report
from streams.files.names import folded, hint, quoted
from streams.files.spreadsheet import Row, column_name, read_table
from streams.files.times import parse_time
from streams.problems import InputError, Problem

_COLUMNS = ("time", "line", "distance_km")


def read_confirmed(path: Path, grid: Grid, report: Report) -> list[Confirmed]:
    """A bad row is reported and left out."""
    confirmed = []
    try:
        columns, rows = read_table(path, _COLUMNS, ",".join(_COLUMNS))
        if missing := [name for name in _COLUMNS if name not in columns]:
            raise InputError(Problem(str(path), "", f"has no {missing[0]} column"))
        if "error_km" not in columns and (other := [name for name in columns if name.startswith("error")]):
            cause = f"column {quoted(other[0])} is not used; give it in km, as error_km"
            report(Problem(str(path), "", cause, is_warning=True))
        is_empty = True
        for row in rows:
            try:
                if row.text("line") or column_name(row.text("distance_km")) != "km":  # not a row of units
                    is_empty = False
                    confirmed.append(_confirmed(row, grid))
            except ValueError as error:
                report(Problem(str(path), f"line {row.line}", str(error)))
        if is_empty:
            report(Problem(str(path), "", "has no rows below its header", is_warning=True))
    except InputError as error:
        for problem in error.problems:
            report(problem)
    return confirmed


def line_named(grid: Grid, name: str) -> str:
    """The line's id, whatever the name's case and spacing. Raises `ValueError`."""
    alike = [name] if name in grid.lines else [line for line in grid.lines if folded(line) == folded(name)]
    if len(alike) != 1:
        raise ValueError(f"the grid has no line {quoted(name)}{hint(name, grid.lines)}")
    return alike[0]


def _confirmed(row: Row, grid: Grid) -> Confirmed:
    if empty := [name for name in _COLUMNS if not row.text(name)]:
        raise ValueError(f"its {empty[0]} cell is empty")
    line = grid.lines[line_named(grid, row.text("line"))]
    km, error_km = row.number("distance_km", "km"), row.number("error_km", "km")
    if km is None or not 0 <= km <= line.length_km:
        raise ValueError(f"distance_km must be from 0 to {line.length_km:g}, the length of {line.id}")
    time_ns, place = parse_time(row.text("time")), Place(line.id, km)
    return Confirmed(time_ns, place) if error_km is None else Confirmed(time_ns, place, abs(error_km))
