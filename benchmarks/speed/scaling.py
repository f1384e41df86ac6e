"""Ten times the sensors, records or run time, through the pipeline with no broker."""

import gc
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from dataclasses import replace

from benchmarks.options import Options
from benchmarks.speed.storm_worker import WAIT_NS
from faultwave.cli.tables import print_table
from faultwave.examples import EXAMPLES
from processors.grid import Grid
from processors.model.records import Chunk
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.drivers.runner import Pipeline
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, random_faults, simulate_records, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS

FACTOR = 10
ROUNDS = 2
# The usual size, in lines of two sensors or in faults.
USUAL, QUICK_USUAL = 4, 2
# So far apart that the usual run outlasts the locator's retention, as any service does.
RUN_GAP_NS = 13 * 3600 * NS_PER_S
# A stream has this much signal around each fault.
STREAM_NS = 100 * NS_PER_MS
HEADERS = ("Ten times the", "Faults found", "Usual s", "Tenfold s", "Time ×", "Held MB", "Tenfold MB")


def _copies(grid: Grid, count: int) -> Grid:
    """Networks side by side, with each name ending in its copy's number."""
    buses = [replace(bus, id=f"{bus.id}{n}") for n in range(count) for bus in grid.buses.values()]
    lines = [
        replace(line, id=f"{line.id}{n}", from_bus=f"{line.from_bus}{n}", to_bus=f"{line.to_bus}{n}")
        for n in range(count)
        for line in grid.lines.values()
    ]
    sensors = [
        replace(sensor, id=f"{sensor.id}{n}", line=f"{sensor.line}{n}", recorder=f"{sensor.recorder}{n}")
        for n in range(count)
        for sensor in grid.sensors.values()
    ]
    return replace(
        grid,
        buses={bus.id: bus for bus in buses},
        lines={line.id: line for line in lines},
        sensors={sensor.id: sensor for sensor in sensors},
    )


def _repeated(chunks: Sequence[Chunk], copies: int, times: int, gap_ns: int) -> Iterator[Chunk]:
    for turn in range(times):
        for chunk in chunks:
            for copy in range(copies):
                yield replace(
                    chunk, sensor=f"{chunk.sensor}{copy}", origin_ns=chunk.origin_ns + turn * gap_ns
                )


def _feed(grid: Grid, chunks: Iterator[Chunk], is_live: bool) -> tuple[Pipeline, int]:
    """The pipeline at its end, and the faults that it placed. Files have no log time, so nothing expires."""
    pipeline, found = Pipeline(grid), 0
    for chunk in chunks:
        events = pipeline.feed(chunk, chunk.end_ns * is_live)
        events += pipeline.time_out(chunk.end_ns - WAIT_NS) if is_live else []
        found += sum(event.revision == 1 and event.distance_km is not None for event in events)
    return pipeline, found


def _row(name: str, grid: Grid, chunks: Sequence[Chunk], usual: int) -> tuple[str, ...]:
    is_live = name != "records"

    def job(count: int) -> tuple[Pipeline, int]:
        copies, times = (count, 1) if name == "sensors" else (1, count)
        return _feed(_copies(grid, copies), _repeated(chunks, copies, times, RUN_GAP_NS), is_live)

    sizes = usual, FACTOR * usual
    seconds, held_mb, found = [float("inf")] * 2, [], []
    for _ in range(ROUNDS):
        for index, count in enumerate(sizes):
            start_s = time.process_time()
            job(count)
            seconds[index] = min(seconds[index], time.process_time() - start_s)
    for count in sizes:
        tracemalloc.start()
        kept = job(count)
        gc.collect()
        held_mb.append(tracemalloc.get_traced_memory()[0] / 1e6)
        tracemalloc.stop()
        found.append(f"{kept[1]}/{count}")
    figures = *seconds, seconds[1] / seconds[0], *held_mb
    return name, " and ".join(found), *(f"{figure:.2f}" for figure in figures)


def run(options: Options) -> None:
    grid, conditions = load_grid(EXAMPLES["two-ended"]), Conditions(seed=options.seed)
    (fault,) = random_faults(grid, 1, options.seed)
    faults = [replace(fault, time_ns=DEFAULT_START_NS + STREAM_NS // 2)]
    stream = list(simulate_stream(grid, faults, conditions, DEFAULT_START_NS, STREAM_NS))
    records = simulate_records(grid, faults, conditions)
    usual = QUICK_USUAL if options.quick else USUAL
    rows = [
        _row(name, grid, chunks, usual)
        for name, chunks in (("sensors", stream), ("records", records), ("run time", stream))
    ]
    print_table(HEADERS, rows, numeric=HEADERS[1:])
