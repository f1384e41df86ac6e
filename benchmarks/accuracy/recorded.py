"""Sets of records whose truth is known: folders with `grid.toml`, `records/` and `truth.csv`."""

import csv
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.accuracy.scores import Trials
from benchmarks.options import Options
from faultwave.api import load_grid, locate
from processors.grid import Grid
from processors.model.timebase import NS_PER_S
from streams.drivers.runner import Report
from streams.problems import InputError, Problem
from streams.simulator import Fault

COLUMNS = ("time", "kind", "line", "distance_km")
KINDS = ("fault", "no fault")

# Recorders without a common clock may put an event this far from its fault.
MATCH_NS = 2 * NS_PER_S


def recorded_sets(root: Path, options: Options, report: Report) -> Iterator[Trials]:
    for truth in sorted([*root.glob("truth.csv"), *root.glob("*/truth.csv")]):
        folder = truth.resolve().parent
        if not options.wants(folder.name):
            continue
        try:
            grid = load_grid(folder / "grid.toml")
            faults = read_truth(truth, grid)
        except InputError as error:
            for problem in error.problems:
                report(problem)
            continue
        trials = Trials(folder.name, grid)
        trials.add(faults, locate(grid, folder / "records", report), folder.name, MATCH_NS)
        yield trials


def read_truth(path: Path, grid: Grid) -> list[tuple[Fault, str]]:
    try:
        reader = csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines(), restval="")
        table = list(reader)
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(Problem(str(path), "", f"cannot be read as UTF-8 CSV: {error}")) from None
    if missing := [name for name in COLUMNS if name not in (reader.fieldnames or ())]:
        raise InputError(Problem(str(path), "row 1", f"has no column {', '.join(missing)}"))
    faults = []
    for number, row in enumerate(table, 2):
        try:
            kind = row["kind"].strip().lower()
            if kind not in KINDS and any(row[name] for name in COLUMNS):
                raise ValueError(f"kind {row['kind']!r} is neither 'fault' nor 'no fault'")
            if kind == "fault":
                fault = _fault(row, grid)
                faults.append((fault, f"case {row.get('case', number)}, {fault.line} {fault.km} km"))
        except ValueError as error:
            raise InputError(Problem(str(path), f"row {number}", str(error))) from None
    return faults


def _fault(row: dict[str, str], grid: Grid) -> Fault:
    line, km = grid.lines.get(row["line"]), float(row["distance_km"])
    if line is None or not 0 <= km <= line.length_km:
        raise ValueError(f"the grid has no km {km:g} on line {row['line']!r}")
    time = datetime.fromisoformat(row["time"])
    return Fault(line.id, km, round(time.replace(tzinfo=time.tzinfo or UTC).timestamp() * NS_PER_S))
