"""An hour of field noise with no fault in it must raise no alarm, as a stream or cut into records."""

from collections.abc import Iterator
from dataclasses import replace

import click

from benchmarks.incidents import alarms_raised
from benchmarks.options import Options
from faultwave.cli.tables import print_table, progress
from faultwave.examples import EXAMPLES
from processors.grid import Grid
from processors.model.events import Event
from processors.model.records import Chunk, Detection
from processors.model.timebase import NS_PER_S, samples_to_ns
from streams.drivers.runner import Pipeline, last_revisions
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS

SECONDS = 3600
QUICK_SECONDS = 3
NOISE_COUNTS = 4.0

# With one sensor, nothing else has to agree before an arrival becomes an alarm.
GRIDS = ("single-ended", "two-ended")
RECORD_MS = {"stream": None, "8 ms records": 8, "200 ms records": 200}
CHUNK_MS = 200  # a whole number of records

HEADERS = ("Grid", "Input", "Seconds", "Arrivals", "Events", "Alarms")


def cut(chunk: Chunk, record_ms: int) -> Iterator[Chunk]:
    """As records that each stand alone."""
    length = int(chunk.rate_hz * record_ms / 1000)
    for first in range(0, chunk.count, length):
        yield replace(
            chunk,
            origin_ns=chunk.start_ns + samples_to_ns(first, chunk.rate_hz),
            first_sample=0,
            samples=chunk.samples[:, first : first + length],
            ends_run=True,
        )


class Listener:
    """Takes the signal in one form. The forms share one stream, which costs more to make than to read."""

    def __init__(self, grid: Grid, record_ms: int | None) -> None:
        self._grid, self._record_ms = grid, record_ms
        self._pipeline = Pipeline(grid, on_detection=self._count)
        self._arrivals = 0
        self._revisions: list[Event] = []

    def _count(self, _: Detection) -> None:
        self._arrivals += 1

    def feed(self, chunk: Chunk) -> None:
        for record in cut(chunk, self._record_ms) if self._record_ms else [chunk]:
            self._revisions += self._pipeline.feed(record)

    def finish(self) -> tuple[int, int, int]:
        """Arrivals, events and alarms."""
        revisions = self._revisions + self._pipeline.finish()
        return self._arrivals, len(last_revisions(revisions)), alarms_raised(self._grid, revisions)


def run(options: Options) -> None:
    if options.reference is not None:
        return
    seconds = QUICK_SECONDS if options.quick else SECONDS
    conditions = Conditions(seed=options.seed, noise_counts=NOISE_COUNTS, field_noise=True)
    table = []
    for name in GRIDS:
        grid = load_grid(EXAMPLES[name])
        listeners = {
            form: Listener(grid, ms) for form, ms in RECORD_MS.items() if options.wants(f"{name}, {form}")
        }
        if not listeners:
            continue
        chunk_samples = int(conditions.rate_on(grid) * CHUNK_MS / 1000)
        with progress(f"Quiet signal, {name}") as advance:
            for chunk in simulate_stream(
                grid, [], conditions, DEFAULT_START_NS, seconds * NS_PER_S, chunk_samples
            ):
                advance((chunk.end_ns - DEFAULT_START_NS) // NS_PER_S, seconds)
                for listener in listeners.values():
                    listener.feed(chunk)
        table += [(name, form, seconds, *listener.finish()) for form, listener in listeners.items()]
    print_table(HEADERS, [tuple(map(str, row)) for row in table], numeric=HEADERS[2:])
    if alarms := sum(row[-1] for row in table):
        raise click.ClickException(f"quiet signal raised {alarms} alarms")
