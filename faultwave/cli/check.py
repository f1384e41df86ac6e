"""`faultwave check`."""

from pathlib import Path

import click
import orjson

from faultwave.cli.common import json_option, read_grid, say
from faultwave.cli.tables import print_table
from processors.coverage import coverage


@click.command()
@click.argument(
    "grid_path", metavar="GRID", envvar="FAULTWAVE_GRID", type=click.Path(dir_okay=False, path_type=Path)
)
@json_option
def check(grid_path: Path, as_json: bool) -> None:
    """List every problem in a grid file. If it has none, show how each line is covered."""
    grid = read_grid(grid_path)
    covered = [coverage(grid, line) for line in grid.lines.values()]
    if as_json:
        for line in covered:
            click.echo(orjson.dumps(line))
    else:
        rows = (
            (
                line.line,
                f"{grid.lines[line.line].length_km:.3f}",
                ", ".join(line.methods) or "none",
                "-" if line.uncertainty_km is None else f"{line.uncertainty_km * 1000:.0f}",
                "; ".join(line.blind_spots) or "none",
            )
            for line in covered
        )
        print_table(("Line", "km", "Methods", "± m", "Blind spots"), rows, numeric=("km", "± m"))
    say(
        f"{grid_path} is valid, with version {grid.version}. "
        f"Buses: {len(grid.buses)}, lines: {len(grid.lines)}, sensors: {len(grid.sensors)}."
    )
