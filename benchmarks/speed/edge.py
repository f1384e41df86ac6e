"""Bytes sent on quiet signal: everything, against edge mode."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from benchmarks.options import Options
from benchmarks.quiet import NOISE_COUNTS
from faultwave.cli.common import ProblemLog
from faultwave.cli.tables import print_table
from faultwave.examples import EXAMPLES
from processors.grid import Grid
from processors.model.records import Chunk
from processors.model.timebase import NS_PER_S
from streams.drivers.edge import Edge, Outgoing
from streams.files.grid.grid_file import load_grid
from streams.kafka.publisher import messages
from streams.simulator import Conditions, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS

SECONDS = 60
QUICK_SECONDS = 3
TARGET = 100
CHUNK_SAMPLES = 65_536
# Kafka's batch header and record header, as if each message went in a batch of its own.
FRAMING_BYTES = 61 + 12


def _bytes(record: Outgoing, grid: Grid) -> int:
    return sum(FRAMING_BYTES + len(key.encode()) + len(value) for _, key, value in messages(record, grid))


def _row(name: str, grid: Grid, chunks: Iterable[Chunk], seconds: int) -> tuple[str, ...]:
    full_bytes, now_s = 0, 0.0

    def counted() -> Iterator[Chunk]:
        nonlocal full_bytes, now_s
        for chunk in chunks:
            full_bytes += _bytes(chunk, grid)
            now_s = (chunk.end_ns - DEFAULT_START_NS) / NS_PER_S
            yield chunk

    edge = Edge(grid, is_live=True, clock=lambda: now_s)
    edge_bytes = sum(_bytes(record, grid) for record in edge.screen(counted(), ProblemLog()))
    figures = (full_bytes / seconds, edge_bytes / seconds, edge.captures, full_bytes / edge_bytes, TARGET)
    return name, *(f"{figure:,.0f}" for figure in figures)


def run(options: Options) -> None:
    seconds = QUICK_SECONDS if options.quick else SECONDS
    conditions = Conditions(seed=options.seed, noise_counts=NOISE_COUNTS)
    ac, dc = load_grid(EXAMPLES["single-ended"]), load_grid(EXAMPLES["dc-ring"])

    def quiet(grid: Grid, duration_s: int = seconds, field_noise: bool = False) -> Iterator[Chunk]:
        noise = replace(conditions, field_noise=field_noise)
        return simulate_stream(grid, [], noise, DEFAULT_START_NS, duration_s * NS_PER_S, CHUNK_SAMPLES)

    dc_seconds = max(1, seconds // 6)  # its circuit is slow to simulate
    rows = [
        _row("One sensor at 1 MHz, noise", ac, quiet(ac), seconds),
        _row("With field noise", ac, quiet(ac, field_noise=True), seconds),
        _row("A DC ring at 10 kHz", dc, quiet(dc, dc_seconds), dc_seconds),
    ]
    headers = ("Quiet signal", "Full, B/s", "Edge, B/s", "Captures", "× less", "Target")
    print_table(headers, rows, numeric=headers[1:])
