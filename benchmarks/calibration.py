"""What `calibrate` gains: each half of a line's faults is scored on what the other half taught."""

from collections.abc import Iterator, Sequence
from statistics import median

from benchmarks.accuracy.recorded import read_truth
from benchmarks.options import Options
from faultwave.cli.common import ProblemLog
from faultwave.cli.tables import print_table
from faultwave.examples import EXAMPLES
from processors.calibration import Confirmed, applied, calibrate
from processors.grid import Grid, Place
from processors.model.records import Arrival, Chunk
from streams.drivers.calibration import gather_timings
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import load_grid
from streams.files.inputs import read_inputs
from streams.simulator import Conditions, Fault, random_faults, simulate_records
from streams.simulator.scoring import outcome

SIMULATED = ("cable", "two-ended")
FAULTS = 30

_Set = tuple[str, Grid, list[Fault], list[Chunk | Arrival]]


def _sets(options: Options, problems: ProblemLog) -> Iterator[_Set]:
    if options.reference is None:
        for name in filter(options.wants, SIMULATED):
            grid = load_grid(EXAMPLES[name])
            faults = random_faults(grid, FAULTS // (3 if options.quick else 1), options.seed)
            yield name, grid, faults, list(simulate_records(grid, faults, Conditions(seed=options.seed)))
        return
    for truth in sorted([*options.reference.glob("truth.csv"), *options.reference.glob("*/truth.csv")]):
        if options.wants(name := truth.resolve().parent.name):
            grid = load_grid(truth.parent / "grid.toml")
            faults = [fault for fault, _ in read_truth(truth, grid)]
            yield name, grid, faults, list(read_inputs([truth.parent / "records"], grid, problems))


def _errors_km(
    grid: Grid, faults: Sequence[Fault], records: list[Chunk | Arrival]
) -> tuple[list[float], list[float]]:
    """Of the `double_ended` estimates, and of the events' answers."""
    events = locate_all(grid, records)
    found = [outcome(grid, fault, events) for fault in faults]
    by_formula = [
        abs(estimate.distance_km - outcome.fault.km)
        for outcome in found
        for estimate in (outcome.event.estimates if outcome.event else ())
        if estimate.method == "double_ended"
    ]
    return by_formula, [outcome.error_km for outcome in found if outcome.error_km is not None]


def run(options: Options) -> None:
    problems, rows = ProblemLog(), []
    for name, grid, faults, records in _sets(options, problems):
        faults.sort(key=lambda fault: (fault.line, fault.time_ns))
        before = _errors_km(grid, faults, records)
        after: tuple[list[float], list[float]] = [], []
        for half in (0, 1):
            confirmed = [Confirmed(fault.time_ns, Place(fault.line, fault.km)) for fault in faults[half::2]]
            learnt = applied(
                grid, calibrate(grid, gather_timings(grid, records, confirmed, problems)).changes
            )
            for errors, more in zip(after, _errors_km(learnt, faults[1 - half :: 2], records), strict=True):
                errors += more
        columns = before[0], after[0], before[1], after[1]
        rows.append(
            (
                name,
                str(len(faults)),
                *(f"{1000 * median(errors):.1f}" if errors else "-" for errors in columns),
            )
        )
    headers = ("Set", "Faults", "double_ended m", "calibrated", "Event m", "calibrated ")
    if rows:
        print_table(headers, rows, numeric=headers[1:])
