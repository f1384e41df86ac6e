"""`faultwave locate`."""

from collections import Counter
from pathlib import Path

import click

from faultwave.cli.common import ProblemLog, grid_option, json_option, read_grid, say
from faultwave.cli.inspect import encoding_option, time_zero_option
from faultwave.cli.tables import print_events, progress
from streams.files.inputs import read_inputs
from streams.runner import locate_all
from streams.wire.events import encode_event


@click.command()
@grid_option
@json_option
@encoding_option
@time_zero_option
@click.argument("paths", nargs=-1, required=True, metavar="PATH...", type=click.Path(path_type=Path))
def locate(
    grid_path: Path, as_json: bool, encoding: str | None, time_zero_ns: int | None, paths: tuple[Path, ...]
) -> None:
    """Locate faults from COMTRADE records or arrival times, with no broker.

    Folders are searched recursively. Distances count from a line's `from` end, and ± is the
    half-width of the 95 % interval.
    """
    grid = read_grid(grid_path)
    problems = ProblemLog()
    with progress("Reading") as on_file:
        events = locate_all(
            grid,
            read_inputs(paths, grid, problems, on_file=on_file, encoding=encoding, time_zero_ns=time_zero_ns),
            problems,
        )
    if as_json:
        for event in events:
            click.echo(encode_event(event))
    elif events:
        print_events(events)
    counts = Counter(event.kind for event in events)
    say("Found: " + (", ".join(f"{count} {kind}" for kind, count in counts.items()) or "no events") + ".")
    problems.exit_if_input_was_lost()
