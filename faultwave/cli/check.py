"""`faultwave check`."""

from pathlib import Path

import click
import orjson

from faultwave.cli.common import json_option, read_grid, say
from faultwave.cli.tables import print_table
from processors.coverage import Coverage, Outage, coverage
from processors.grid import Grid
from streams.simulator import Conditions


@click.command()
@click.argument(
    "grid_path", metavar="GRID", envvar="FAULTWAVE_GRID", type=click.Path(dir_okay=False, path_type=Path)
)
@json_option
def check(grid_path: Path, as_json: bool) -> None:
    """List every problem in a grid file. If it has none, show how each line is covered."""
    grid = read_grid(grid_path)
    rate_hz = float(Conditions().rate_on(grid))
    covered = [coverage(grid, line, rate_hz) for line in grid.lines.values()]
    if as_json:
        for line in covered:
            click.echo(orjson.dumps(line))
    else:
        _print_tables(grid, covered)
        _print_impedance(covered)
        _print_towers(grid)
        if any("dc_loop" in line.methods for line in covered):
            say("dc_loop has no ± here, as the fault's resistance decides it.")
        if any(line.uncertainty_km is not None for line in covered):
            say(f"± is the 95 % half-width at the worst place, for clear fronts at {rate_hz / 1e6:g} MHz.")
    say(
        f"{grid_path} is valid, with version {grid.version}. "
        f"Buses: {len(grid.buses)}, lines: {len(grid.lines)}, sensors: {len(grid.sensors)}."
    )


def _print_tables(grid: Grid, covered: list[Coverage]) -> None:
    methods = [
        (
            line.line,
            f"{grid.lines[line.line].length_km:.3f}",
            _metres(line.uncertainty_km),
            ", ".join(line.methods) or "none",
        )
        for line in covered
    ]
    print_table(("Line", "km", "± m", "Methods"), methods, numeric=("km", "± m"))
    spots = [
        (line.line, f"{spot.start_km:.3f}", f"{spot.stop_km:.3f}", spot.reason)
        for line in covered
        for spot in line.blind_spots
    ]
    click.echo()
    if spots:
        print_table(("Line", "From km", "To km", "Blind spot"), spots, numeric=("From km", "To km"))
    else:
        click.echo("No blind spots.")
    outages = [
        (line.line, outage.recorder, _metres(outage.uncertainty_km), _cost(outage))
        for line in covered
        # Every recorder whose silence takes something away, or else the gap that is missed most.
        for outage in [
            gap for gap in line.outages if gap.lost_km or gap.reflections_only_km or gap.impedance_only_km
        ]
        or line.outages[:1]
    ]
    if outages:
        click.echo()
        print_table(("Line", "If silent", "± m", "Cost"), outages, numeric=("± m",))


def _print_impedance(covered: list[Coverage]) -> None:
    rows = [
        (
            line.line,
            line.impedance.methods[0].removeprefix("impedance_").replace("_", "-")
            if line.impedance.methods
            else "no",
            "; ".join(line.impedance.missing) or "nothing",
        )
        for line in covered
        if line.impedance
    ]
    if rows:
        click.echo()
        print_table(("Line", "By impedance", "Missing"), rows)


def _print_towers(grid: Grid) -> None:
    """So that a list that runs from the wrong end is seen."""
    rows = [
        (
            line_id,
            str(len(towers)),
            f"{towers[0].id}, {towers[0].km:.3f} km from {grid.lines[line_id].from_bus}",
            f"{towers[-1].id}, toward {grid.lines[line_id].to_bus}",
        )
        for line_id, towers in grid.towers.items()
    ]
    if rows:
        click.echo()
        print_table(("Line", "Towers", "First", "Last"), rows, numeric=("Towers",))


def _cost(outage: Outage) -> str:
    costs = [f"{outage.lost_km:g} km cannot be located"] if outage.lost_km else []
    costs += [f"{outage.reflections_only_km:g} km rest on reflections"] if outage.reflections_only_km else []
    costs += [f"{outage.impedance_only_km:g} km rest on impedance"] if outage.impedance_only_km else []
    return "; ".join(costs) or "still covered, whichever one is silent"


def _metres(km: float | None) -> str:
    return "-" if km is None else f"{km * 1000:.0f}"
