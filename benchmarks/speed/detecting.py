"""A script that prints the CPU seconds of decoding and detecting each of some streams, in either tree."""

import json
import pickle
import sys
import time
from pathlib import Path

from faultwave.api import load_grid
from faultwave.examples import EXAMPLES
from processors.detection import Detector
from processors.grid import Grid
from streams.wire.chunks import decode_chunk

ROUNDS = 3
# Of signal: a process loads its compiled kernels once it has had work enough.
WARM_UP_NS = 12 * 10**9


def _cpu_seconds(grid: Grid, messages: list[bytes]) -> float:
    detector = Detector(grid, decode_chunk(messages[0]).sensor)
    start = time.process_time()
    found = sum(len(detector.feed(decode_chunk(message))) for message in messages)
    if found:
        raise SystemExit("the quiet signal gave an arrival")
    return time.process_time() - start


if __name__ == "__main__":
    example = load_grid(EXAMPLES[sys.argv[1]])
    streams = pickle.loads(Path(sys.argv[2]).read_bytes())
    length_ns = decode_chunk(streams[0][-1]).end_ns - decode_chunk(streams[0][0]).start_ns
    for _ in range(0, WARM_UP_NS, length_ns):
        _cpu_seconds(example, streams[0])
    print(json.dumps([min(_cpu_seconds(example, stream) for _ in range(ROUNDS)) for stream in streams]))
