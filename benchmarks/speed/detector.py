"""The detector and `locate` on quiet signal, against a wavelet transform of every sample."""

import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pywt

from benchmarks.options import Options
from faultwave.api import locate
from faultwave.cli.tables import print_table
from faultwave.examples import EXAMPLES
from processors.detection import Detector
from processors.model.records import Chunk
from processors.model.timebase import NS_PER_S
from streams.files.comtrade import write_record
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS
from streams.wire.chunks import decode_chunk, encode_chunk

SECONDS = 20
QUICK_SECONDS = 1
ROUNDS = 5
_TO_AERIAL = np.array([[2, -1, -1], [0, 3**0.5, -(3**0.5)]]) / 6**0.5


def _cpu_seconds(*jobs: Callable[[], object]) -> list[float]:
    """Each job's best round. They take turns, so that a busy machine slows them alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(ROUNDS):
        for index, job in enumerate(jobs):
            start = time.process_time()
            job()
            best[index] = min(best[index], time.process_time() - start)
    return best


def run(options: Options) -> None:
    grid = load_grid(EXAMPLES["single-ended"])
    (sensor,) = grid.sensors.values()
    duration_ns = (QUICK_SECONDS if options.quick else SECONDS) * NS_PER_S
    chunks = list(simulate_stream(grid, [], Conditions(seed=options.seed), DEFAULT_START_NS, duration_ns))[
        :-1
    ]
    messages = [encode_chunk(chunk) for chunk in chunks]
    values = sum(chunk.samples.size for chunk in chunks)

    def transform() -> None:
        for chunk in chunks:
            pywt.swt(_TO_AERIAL @ chunk.samples, "db4", level=2, axis=1)

    def detect() -> None:
        detector = Detector(grid, sensor.id)
        for message in messages:
            detector.feed(decode_chunk(message))

    with TemporaryDirectory() as folder:
        whole = Chunk(
            sensor.id,
            chunks[0].origin_ns,
            chunks[0].rate_hz,
            chunks[0].channels,
            np.hstack([chunk.samples for chunk in chunks]),
        )
        path = Path(folder) / "quiet.cfg"
        write_record(
            path,
            "bench",
            sensor.recorder,
            grid.frequency_hz,
            whole,
            [sensor.channels[channel.role] for channel in whole.channels],
        )
        baseline_s, *own_s = _cpu_seconds(transform, detect, lambda: locate(grid, path))
    rows = [("pywt.swt, db4, two levels", f"{values / baseline_s / 1e6:.0f}", "1.0", "-")]
    for name, target, seconds in zip(
        ("Detector, with decoding", "locate, with reading"), ("10", "2"), own_s, strict=True
    ):
        rows.append((name, f"{values / seconds / 1e6:.0f}", f"{baseline_s / seconds:.1f}", target))
    headers = ("Quiet signal", "M samples/s", "× baseline", "Target")
    print_table(headers, rows, numeric=headers[1:])
