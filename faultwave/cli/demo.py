"""`faultwave demo`."""

import click

from faultwave.cli.common import json_option, read_grid, say
from faultwave.cli.tables import notes, print_table, progress
from faultwave.examples import EXAMPLES
from processors.grid import Grid
from processors.timebase import NS_PER_MS
from streams.runner import locate_all
from streams.simulator import Conditions, Fault, random_faults, simulate_stream
from streams.simulator.scoring import Outcome, outcome
from streams.wire.events import encode_event

# Each fault is streamed with this much quiet signal before it, and this much in all.
LEAD_NS = 10 * NS_PER_MS
STREAM_NS = 30 * NS_PER_MS

HEADERS = ("Line", "True km", "Found km", "Off m", "± m", "True", "Found", "Method", "Notes")


@click.command()
@click.argument("examples", nargs=-1, metavar="[EXAMPLE]...", type=click.Choice(list(EXAMPLES)))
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
def demo(examples: tuple[str, ...], count: int, seed: int, as_json: bool) -> None:
    """Stream simulated faults through the real processors, with no broker, and show them beside the truth.

    With no EXAMPLE, every example grid takes its turn.
    """
    for name in examples or EXAMPLES:
        grid = read_grid(EXAMPLES[name])
        outcomes = []
        with progress(name) as advance:
            for done, fault in enumerate(random_faults(grid, count, seed)):
                advance(done, count)
                outcomes.append(_stream(grid, fault, seed))
        if as_json:
            for found in outcomes:
                if found.event:
                    click.echo(encode_event(found.event))
        else:
            summary = EXAMPLES[name].read_text(encoding="utf-8").splitlines()[0].lstrip("# ")
            click.echo(f"{name}: {summary}")
            print_table(HEADERS, map(_row, outcomes), numeric=HEADERS[1:5])
            click.echo()
    say(f"These faults are simulated. The example grids are in {next(iter(EXAMPLES.values())).parent}")


def _stream(grid: Grid, fault: Fault, seed: int) -> Outcome:
    chunks = simulate_stream(grid, [fault], Conditions(seed=seed), fault.time_ns - LEAD_NS, STREAM_NS)
    return outcome(grid, fault, locate_all(grid, chunks))


def _row(found: Outcome) -> tuple[str, ...]:
    fault, event = found.fault, found.event
    place = "-"
    if event and event.distance_km is not None:
        place = ("" if event.line == fault.line else f"{event.line} ") + f"{event.distance_km:.3f}"
    return (
        fault.line,
        f"{fault.km:.3f}",
        place,
        _metres(found.error_km),
        _metres(event.uncertainty_km if event else None),
        fault.phases,
        (event and event.phases) or "-",
        (event and event.method) or "-",
        notes(event) if event else "not found",
    )


def _metres(km: float | None) -> str:
    return "-" if km is None else f"{km * 1000:.0f}"
