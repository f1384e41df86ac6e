"""`faultwave calibrate`."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import click
import orjson

from faultwave.cli.common import ProblemLog, grid_option, json_option, read_grid, say
from faultwave.cli.console_options import data_dir_option, opened_store
from faultwave.cli.inspect import encoding_option, time_zero_option
from faultwave.cli.tables import print_table, progress
from processors import calibration
from processors.model.records import Arrival, Chunk
from processors.model.timebase import format_time
from streams.drivers.calibration import gather_timings
from streams.files.confirmed_csv import read_confirmed
from streams.files.inputs import read_inputs
from streams.problems import Problem


@click.command()
@grid_option
@click.option(
    "--confirmed",
    "confirmed_path",
    type=click.Path(dir_okay=False, path_type=Path),
    help="CSV of places that crews found: time,line,distance_km[,error_km].",
)
@data_dir_option(False, "Also learn from this console store: its surges, and the places entered there.")
@json_option
@encoding_option
@time_zero_option
@click.argument("paths", nargs=-1, metavar="[PATH]...", type=click.Path(path_type=Path))
def calibrate(
    grid_path: Path,
    confirmed_path: Path | None,
    data_dir: Path | None,
    as_json: bool,
    encoding: str | None,
    time_zero_ns: int | None,
    paths: tuple[Path, ...],
) -> None:
    """Learn lines' speeds and sensors' delays from energisations, outside faults and confirmed places.

    Prints the changes that it proposes to the grid file, with their evidence. It changes nothing.
    """
    if not paths and not data_dir:
        raise click.UsageError("give records, or --data-dir")
    grid = read_grid(grid_path)
    problems = ProblemLog()
    confirmed = read_confirmed(confirmed_path, grid, problems) if confirmed_path else []
    records: Iterable[Chunk | Arrival] = ()
    if data_dir:
        from faultwave.console.engineering import calibration_input

        with opened_store(data_dir, create=False) as store:
            records, found = calibration_input(grid, store)
        confirmed += found
    with progress("Reading") as on_file:
        if paths:
            records = chain(
                records,
                read_inputs(
                    paths, grid, problems, on_file=on_file, encoding=encoding, time_zero_ns=time_zero_ns
                ),
            )
        result = calibration.calibrate(grid, gather_timings(grid, records, confirmed, problems))
    for timing, misfit_ns in result.rejected:
        say(
            f"warning: the {timing.kind} of {format_time(timing.time_ns)} on {timing.line} "
            f"is {misfit_ns:+.0f} ns from the rest, and is left out"
        )
    for mistake in result.mistakes:
        problems(Problem(str(grid_path), f"line {mistake.line}", mistake.cause))
    if as_json:
        for change in result.changes:
            click.echo(orjson.dumps(change))
    elif result.used:
        _print(result)
    if not result.used and not result.mistakes:
        say("No energisation, outside surge or confirmed place was found in these records.")
    else:
        say(f"Timings used: {len(result.used)}. Changes proposed: {len(result.changes)}; none was made.")
    problems.exit_if_input_was_lost()


def _print(result: calibration.Calibration) -> None:
    evidence = [
        (
            format_time(timing.time_ns)[:19].replace("T", " "),
            timing.line,
            f"{before:+.0f}",
            f"{after:+.0f}",
            f"{timing.sigma_ns:.0f}",
            f"{timing.kind}: {', '.join(timing.sensors)}",
        )
        for timing, before, after in result.used
    ]
    headers = ("Time (UTC)", "Line", "Off ns", "Then ns", "σ ns", "Evidence")
    print_table(headers, evidence, numeric=headers[2:5])
    proposed = [
        (
            f"{change.table} {change.id}" + (f", section {change.section}" if change.section else ""),
            change.key,
            "-" if change.old is None else f"{change.old:g}",
            f"{change.new:g}",
            "" if change.sigma is None else f"{change.sigma:g}",
            ", ".join(f"{kind} × {count}" for kind, count in change.evidence.items()),
        )
        for change in result.changes
    ]
    if proposed:
        click.echo()
        print_table(
            ("Change", "Key", "Now", "Proposed", "σ", "From"), proposed, numeric=("Now", "Proposed", "σ")
        )
