"""What `simulate` says of each true fault."""

from typing import Any

import click
import orjson

from faultwave.cli.common import printable
from processors.grid import Grid
from processors.model.timebase import format_time
from streams.simulator import (
    DC_FAULT_TYPES,
    Fault,
)


def truth_of(fault: Fault) -> dict[str, Any]:
    return {
        "schema": 1,
        "time": format_time(fault.time_ns),
        "line": fault.line,
        "distance_km": fault.km,
        "cause": fault.cause,
        "phases": fault.phases,
        "ohm": fault.ohm,
        "angle_deg": 90.0
        if fault.angle_deg is None and fault.phases not in DC_FAULT_TYPES
        else fault.angle_deg,
    }


class TruthPrinter:
    """Prints each fault as it happens, so the columns' widths are fixed beforehand."""

    def __init__(self, grid: Grid, as_json: bool) -> None:
        self._as_json = as_json
        width = max(len(printable(line)) for line in ("line", *grid.lines))
        self._row = f"{{:30}}  {{:{width}}}  {{:>9}}  {{:6}}  {{:>7}}  {{:>5}}"
        self._has_heading = False

    def __call__(self, truth: dict[str, Any]) -> None:
        if self._as_json:
            click.echo(orjson.dumps(truth).decode())
            return
        if not self._has_heading:
            click.echo(self._row.format("time", "line", "km", "phases", "ohm", "angle"))
            self._has_heading = True
        km, ohm = f"{truth['distance_km']:.3f}", f"{truth['ohm']:g}"
        angle = "-" if truth["angle_deg"] is None else f"{truth['angle_deg']:.0f}"
        click.echo(self._row.format(truth["time"], printable(truth["line"]), km, truth["phases"], ohm, angle))
