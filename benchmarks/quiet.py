"""An hour of noisy signal with no fault in it must raise no alarm."""

from collections.abc import Iterator
from dataclasses import replace

import click
import numpy as np

from benchmarks.options import Options
from faultwave.cli.tables import print_table, progress
from faultwave.examples import EXAMPLES
from processors.alarms import AlarmRules
from processors.model.records import Chunk, Detection
from processors.model.timebase import NS_PER_S
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS

SECONDS = 3600
QUICK_SECONDS = 3
CHUNK_SAMPLES = 65_536
NOISE_COUNTS = 4.0

# Power-line carrier, in cycles a sample and counts; and corona, in pulses a chunk and mean counts.
CARRIER = (0.1171875, 6.0)
CORONA = (1.0, 25.0)
_PULSE = np.exp(-np.arange(12) / 1.5)


def with_carrier_and_corona(chunks: Iterator[Chunk], seed: int) -> Iterator[Chunk]:
    random = np.random.default_rng(seed)
    carrier = (
        np.outer([1, -1, 0], CARRIER[1] * np.sin(2 * np.pi * CARRIER[0] * np.arange(CHUNK_SAMPLES)))
        .round()
        .astype(np.int16)
    )
    for chunk in chunks:
        samples = chunk.samples + carrier[:, : chunk.count]
        for _ in range(random.poisson(CORONA[0]) if chunk.count > len(_PULSE) else 0):
            at, height = (
                random.integers(chunk.count - len(_PULSE)),
                random.choice((-1, 1)) * random.exponential(CORONA[1]),
            )
            samples[random.integers(3), at : at + len(_PULSE)] += (height * _PULSE).round().astype(np.int16)
        yield replace(chunk, samples=samples)


def run(options: Options) -> None:
    if options.reference is not None:
        return
    # With one sensor, nothing else has to agree before an arrival becomes an alarm.
    grid = load_grid(EXAMPLES["single-ended"])
    seconds = QUICK_SECONDS if options.quick else SECONDS
    conditions = Conditions(seed=options.seed, noise_counts=NOISE_COUNTS)
    chunks = simulate_stream(grid, [], conditions, DEFAULT_START_NS, seconds * NS_PER_S, CHUNK_SAMPLES)
    arrivals: list[int] = []

    def count(found: Detection) -> None:
        arrivals.append(found.arrival.time_ns)

    with progress("Quiet signal") as advance:

        def watched(chunk: Chunk) -> Chunk:
            advance((chunk.end_ns - DEFAULT_START_NS) // NS_PER_S, seconds)
            return chunk

        events = locate_all(
            grid, map(watched, with_carrier_and_corona(chunks, options.seed)), on_detection=count
        )
    rules = AlarmRules(grid)
    alarms = [alarm for event in events for alarm in rules.step(event, event.time_ns).alarms]
    headers = ("Seconds", "Arrivals", "Events", "Alarms")
    print_table(
        headers, [tuple(map(str, (seconds, len(arrivals), len(events), len(alarms))))], numeric=headers
    )
    if alarms:
        raise click.ClickException(f"quiet signal raised {len(alarms)} alarms")
