"""`faultwave demo`."""

import shutil
import sys
import textwrap
from dataclasses import replace
from functools import partial

import click

from faultwave.cli.common import json_option, read_grid, say
from faultwave.cli.console_options import LOOPBACK, opened_store, port_option, show_console
from faultwave.cli.kafka_options import refuse_nan
from faultwave.cli.tables import notes, print_table, progress
from faultwave.examples import EXAMPLES, REGION, RELAY_END, SENSOR_RATES_HZ
from processors.compiling import without_compiling
from processors.grid import Grid
from processors.model.timebase import NS_PER_MS, samples_to_ns
from streams.drivers.runner import locate_all
from streams.simulator import (
    Conditions,
    Fault,
    Trip,
    courses_of,
    random_faults,
    simulate_records,
    simulate_stream,
)
from streams.simulator.scoring import Outcome, outcome
from streams.wire.events import encode_event

# Each fault is streamed with this many quiet samples before it, and this many in all.
LEAD_SAMPLES = 10_000
STREAM_SAMPLES = 30_000

# On this example, every second fault finds a recorder of its line silent.
SILENT_EXAMPLE = "mesh"

# This example's table is followed by a whole incident.
INCIDENT_EXAMPLE = "two-ended"

# Its faults need whole records, and are followed by one at voltage zero.
RELAY_EXAMPLE = "relay-end"
GRIDS = EXAMPLES | {RELAY_EXAMPLE: RELAY_END}

HEADERS = ("Line", "True km", "Found km", "Off m", "± m", "Phases", "Method", "Notes")

# In a narrower terminal the notes go under the table.
NOTES_COLUMNS = 110


@click.command()
@click.argument("examples", nargs=-1, metavar="[EXAMPLE]...", type=click.Choice(list(GRIDS)))
@click.option(
    "--faults",
    "count",
    default=3,
    show_default=True,
    type=click.IntRange(1, 1000),
    help="Faults on each grid.",
)
@click.option(
    "--seed", default=1, show_default=True, type=click.IntRange(0), help="Another seed draws other faults."
)
@json_option
@click.option("--serve", is_flag=True, help="Show faults arriving live in the web console, until Ctrl-C.")
@port_option
@click.option(
    "--every",
    "every_s",
    type=click.FloatRange(0.1, 3600),
    callback=refuse_nan,
    default=8.0,
    show_default=True,
    help="With --serve: seconds between surges.",
)
@without_compiling()
def demo(
    examples: tuple[str, ...], count: int, seed: int, as_json: bool, serve: bool, port: int, every_s: float
) -> None:
    """Stream simulated faults through the real processors, with no broker, and show them beside the truth.

    With no EXAMPLE, every example grid takes its turn, and --serve shows a small region with its towers.
    """
    if serve:
        if len(examples) > 1:
            raise click.UsageError("--serve shows one example")
        _serve(read_grid(GRIDS[examples[0]] if examples else REGION), seed, port, every_s)
        return
    for name in examples or GRIDS:
        grid = read_grid(GRIDS[name])
        outcomes = []
        with progress(name) as advance:
            for done, fault in enumerate(random_faults(grid, count, seed)):
                advance(done, count)
                silent = _end_recorder(grid, fault) if name == SILENT_EXAMPLE and done % 2 else frozenset()
                outcomes.append(
                    _stream(
                        grid,
                        fault,
                        Conditions(seed=seed, silent=silent, sensor_rates_hz=SENSOR_RATES_HZ.get(name, ())),
                    )
                )
        if as_json:
            for found in outcomes:
                if found.event:
                    click.echo(encode_event(found.event))
        else:
            summary = GRIDS[name].read_text(encoding="utf-8").splitlines()[0].lstrip("# ")
            _print(f"{name}: {summary}", [_row(found) for found in outcomes])
            click.echo()
            if name == INCIDENT_EXAMPLE:
                _show_incident(grid, seed)
            if name == RELAY_EXAMPLE:
                _show_impedance(grid, seed)
    say(f"These faults are simulated. The example grids are in {next(iter(EXAMPLES.values())).parent}")


def _show_incident(grid: Grid, seed: int) -> None:
    fault = replace(random_faults(grid, 1, seed)[0], trip=Trip("failed"))
    conditions = Conditions(seed=seed, field_noise=True)
    (course,) = courses_of(grid, fault, conditions)
    assert course.second is not None
    second = course.second.fault
    events = locate_all(grid, simulate_records(grid, [fault], conditions))
    outcomes = [outcome(grid, each, events) for each in (fault, second)]
    _print(
        f"A whole incident in field noise: the line is cleared after {course.cleared_after_ms:.0f} ms, "
        f"and closes onto the fault at {(second.time_ns - fault.time_ns) / NS_PER_MS:.0f} ms.",
        [_row(found) for found in outcomes],
    )
    true = [found.event for found in outcomes]
    click.echo(f"False faults: {sum(event.kind == 'fault' and event not in true for event in events)}")
    click.echo()


def _show_impedance(grid: Grid, seed: int) -> None:
    fault = replace(random_faults(grid, 1, seed)[0], trip=Trip())
    conditions = Conditions(seed=seed, field_noise=True)
    fast = frozenset(sensor.id for sensor in grid.sensors.values() if not sensor.is_slow)
    for title, shown, silent in (
        ("A fault at voltage zero launches no front.", replace(fault, angle_deg=0.0), frozenset[str]()),
        ("With the wave recorder silent, the relay's record is all there is.", fault, fast),
    ):
        _print(title, [_row(_stream(grid, shown, replace(conditions, silent=silent)))])
        click.echo()


def _serve(grid: Grid, seed: int, port: int, every_s: float) -> None:
    from faultwave.console.demo_feed import simulate_for_ever
    from faultwave.console.routes import Console

    with opened_store(None) as store:
        console = Console(grid, store, source="Simulated")
        show_console(
            console,
            LOOPBACK,
            port,
            partial(simulate_for_ever, grid, store, console.changed, seed, every_s),
            page="",
        )


def _end_recorder(grid: Grid, fault: Fault) -> frozenset[str]:
    """The sensors of the recorder at one end of the faulted line."""
    recorder = grid.sensors_on[fault.line][0].recorder
    return frozenset(sensor.id for sensor in grid.sensors.values() if sensor.recorder == recorder)


def _stream(grid: Grid, fault: Fault, conditions: Conditions) -> Outcome:
    if any(sensor.is_slow for sensor in grid.sensors.values()):
        records = simulate_records(grid, [fault], replace(conditions, whole_records=True))
        return outcome(grid, fault, locate_all(grid, records))
    lead_ns, stream_ns = (
        samples_to_ns(count, conditions.rate_on(grid)) for count in (LEAD_SAMPLES, STREAM_SAMPLES)
    )
    chunks = simulate_stream(grid, [fault], conditions, fault.time_ns - lead_ns, stream_ns)
    return outcome(grid, fault, locate_all(grid, chunks))


def _print(title: str, rows: list[tuple[str, ...]]) -> None:
    columns = shutil.get_terminal_size().columns
    if not sys.stdout.isatty() or columns >= NOTES_COLUMNS:
        click.echo(title)
        print_table(HEADERS, rows, numeric=HEADERS[1:5])
        return
    click.echo(textwrap.fill(title, columns, subsequent_indent="  "))
    print_table(HEADERS[:-1], (row[:-1] for row in rows), numeric=HEADERS[1:5])
    for _, true_km, *_, note in rows:
        if note:
            click.echo(textwrap.fill(f"  At {true_km}: {note}", columns, subsequent_indent="    "))


def _row(found: Outcome) -> tuple[str, ...]:
    fault, event = found.fault, found.event
    place, phases = "-", (event and event.phases) or "-"
    if event and event.distance_km is not None:
        place = ("" if event.line == fault.line else f"{event.line} ") + f"{event.distance_km:.3f}"
    return (
        fault.line,
        f"{fault.km:.3f}",
        place,
        _metres(found.error_km),
        _metres(event.uncertainty_km if event else None),
        phases if phases == fault.phases else f"{phases}, not {fault.phases}",
        (event and event.method) or "-",
        notes(event) if event else "not found",
    )


def _metres(km: float | None) -> str:
    return "-" if km is None else f"{km * 1000:.0f}"
