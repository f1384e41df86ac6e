"""`faultwave report`."""

from collections.abc import Iterable
from pathlib import Path

import click

from faultwave.cli.common import grid_option, printable, read_grid, say, write_file
from faultwave.cli.console_options import data_dir_option, opened_store, units_option
from faultwave.console.layout import network_view
from faultwave.console.report import render_report, report_name
from faultwave.console.store import Store
from processors.grid import Grid


@click.command()
@grid_option
@data_dir_option(True, "The console's store.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default=".", help="The folder to write into."
)
@units_option
@click.argument("event_ids", nargs=-1, required=True, metavar="EVENT_ID...")
def report(grid_path: Path, data_dir: Path, out: Path, units: str | None, event_ids: tuple[str, ...]) -> None:
    """Write one self-contained HTML file for each event. From records, use `locate --report`."""
    grid = read_grid(grid_path)
    with opened_store(data_dir, create=False) as store:
        write_reports(grid, store, event_ids, out, units or grid.display_units)


def write_reports(grid: Grid, store: Store, event_ids: Iterable[str], folder: Path, units: str) -> None:
    network, unknown = network_view(grid), []
    for event_id in event_ids:
        if page := render_report(grid, network, store, event_id, units):
            write_file(folder / report_name(event_id), [page.encode()])
            say(f"Wrote {folder / report_name(event_id)}")
        else:
            unknown.append(event_id)
    if unknown:
        raise click.ClickException(printable(f"the store has no event {', '.join(unknown)}"))
