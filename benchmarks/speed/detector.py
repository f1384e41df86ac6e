"""The detector and `locate` on signal with no fault in it, against a wavelet transform of every sample.

On such signal it is the screen that is timed: only a block or two a second reaches the wavelets.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pywt

from benchmarks.options import Options
from faultwave.api import locate
from faultwave.cli.tables import print_table
from faultwave.examples import EXAMPLES
from processors.detection import Detector
from processors.detection.compiling import use_compiled
from processors.grid import Grid
from processors.model.records import Chunk
from processors.model.timebase import NS_PER_S
from streams.files.comtrade import write_record
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS
from streams.wire.chunks import decode_chunk, encode_chunk

SECONDS, QUICK_SECONDS = 20, 1
# Each draws its own carrier, harmonics and spikes.
DRAWS, QUICK_DRAWS = 5, 1
ROUNDS = 3
SHORT_RECORD_SAMPLES = 200_000
_TO_AERIAL = np.array([[2, -1, -1], [0, 3**0.5, -(3**0.5)]]) / 6**0.5
BASELINE = "pywt.swt, db4, two levels"
TARGETS = {
    BASELINE: "-",
    "Detector, 16-bit": "10",
    "Detector, 32-bit": "5",
    "Detector, float": "5",
    "locate, one long record": "2",
    "locate, records of 0.2 s": "2",
}
HEADERS = ("Field noise", "M samples/s", "× baseline, median", "Worst draw", "Target")


def _cpu_seconds(jobs: Sequence[Callable[[], object]]) -> list[float]:
    """Each job's best round. They take turns, so that a busy machine slows them alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(ROUNDS):
        for index, job in enumerate(jobs):
            start = time.process_time()
            job()
            best[index] = min(best[index], time.process_time() - start)
    return best


def _transform(chunks: Sequence[Chunk]) -> None:
    for chunk in chunks:
        pywt.swt(_TO_AERIAL @ chunk.samples, "db4", level=2, axis=1)


def _detect(grid: Grid, messages: Sequence[bytes]) -> None:
    detector = Detector(grid, *grid.sensors)
    for message in messages:
        detector.feed(decode_chunk(message))


def _write(grid: Grid, records: Sequence[Chunk], folder: Path) -> Path:
    (sensor,) = grid.sensors.values()
    folder.mkdir()
    for number, record in enumerate(records):
        names = [sensor.channels[channel.role] for channel in record.channels]
        write_record(folder / f"{number}.cfg", "bench", sensor.recorder, grid.frequency_hz, record, names)
    return folder


def _samples_a_second(grid: Grid, seconds: int, seed: int) -> list[float]:
    """In the order of `TARGETS`."""
    conditions = Conditions(seed=seed, field_noise=True)
    *chunks, _ = simulate_stream(grid, [], conditions, DEFAULT_START_NS, seconds * NS_PER_S)
    whole = replace(chunks[0], samples=np.hstack([chunk.samples for chunk in chunks]))
    jobs: list[Callable[[], object]] = [partial(_transform, chunks)]
    for sample_type in (np.int16, np.int32, np.float32):
        typed = (replace(chunk, samples=chunk.samples.astype(sample_type)) for chunk in chunks)
        jobs.append(partial(_detect, grid, [*map(encode_chunk, typed)]))
    with TemporaryDirectory() as folder:
        for name, records in (("long", [whole]), ("short", [*whole.pieces(SHORT_RECORD_SAMPLES)])):
            jobs.append(partial(locate, grid, _write(grid, records, Path(folder, name))))
        return [whole.samples.size / spent_s for spent_s in _cpu_seconds(jobs)]


def run(options: Options) -> None:
    grid = load_grid(EXAMPLES["single-ended"])
    seconds, draws = (QUICK_SECONDS, QUICK_DRAWS) if options.quick else (SECONDS, DRAWS)
    use_compiled()
    paces = np.transpose([_samples_a_second(grid, seconds, options.seed + draw) for draw in range(draws)])
    rows = [
        (
            name,
            f"{median(own) / 1e6:.0f}",
            f"{median(own / paces[0]):.1f}",
            f"{min(own / paces[0]):.1f}",
            target,
        )
        for (name, target), own in zip(TARGETS.items(), paces, strict=True)
    ]
    print_table(HEADERS, rows, numeric=HEADERS[1:])
