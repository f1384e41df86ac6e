"""The detector on a quiet slow DC sensor, against the released commit, and on a relay's slow AC signal."""

import pickle
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.options import Options
from benchmarks.speed.released import CURRENT, released_tree, run_on
from faultwave.cli.tables import print_table
from faultwave.examples import EXAMPLES
from processors.model.records import AC_ROLES
from processors.model.timebase import NS_PER_S
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS
from streams.wire.chunks import encode_chunk

SECONDS = 3
QUICK_SECONDS = 1
TURNS = 2
CHUNKS_MS = (20, 5)
RELAY_HZ = 4_000
TARGET = 5
_TIMER = Path(__file__).with_name("detecting.py")


def _messages(example: str, conditions: Conditions, seconds: int, chunk_ms: int) -> list[bytes]:
    """Of the grid's first sensor, with every channel that it can have."""
    grid = load_grid(EXAMPLES[example])
    sensor = next(iter(grid.sensors.values()))
    if grid.lines[sensor.line].system == "ac":
        sensor = replace(sensor, channels={role: role for role in AC_ROLES})
    grid = replace(grid, sensors={sensor.id: sensor})
    chunks = simulate_stream(grid, [], conditions, DEFAULT_START_NS, seconds * NS_PER_S)
    size = int(conditions.rate_on(grid) * chunk_ms / 1000)
    return [encode_chunk(piece) for chunk in chunks for piece in chunk.pieces(size)]


def _cpu_seconds(trees: list[Path], example: str, streams: list[list[bytes]]) -> list[list[float]]:
    """By stream, each tree's best round. They take turns, so that a busy machine slows them alike."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "messages.pickle"
        path.write_bytes(pickle.dumps(streams))
        turns = [[run_on(tree, _TIMER, example, path) for tree in trees] for _ in range(TURNS)]
    return [
        [min(turn[tree][stream] for turn in turns) for tree in range(len(trees))]
        for stream in range(len(streams))
    ]


def run(options: Options) -> None:
    seconds = QUICK_SECONDS if options.quick else SECONDS
    quiet = Conditions(seed=options.seed)
    cases = {
        f"{kind}, {chunk_ms} ms chunks": _messages("dc-ring", conditions, seconds, chunk_ms)
        for kind, conditions in (("16-bit", quiet), ("float", replace(quiet, quantise=False)))
        for chunk_ms in CHUNKS_MS
    }
    with released_tree() as released:
        timed = _cpu_seconds([released, CURRENT], "dc-ring", list(cases.values()))
    rows = [
        (
            f"DC at 10 kHz, {name}",
            f"{released_s / seconds:.2%}",
            f"{own_s / seconds:.2%}",
            f"{released_s / own_s:.1f}",
            str(TARGET),
        )
        for name, (released_s, own_s) in zip(cases, timed, strict=True)
    ]
    relay = replace(quiet, rate_hz=Fraction(RELAY_HZ), field_noise=True)
    ((relay_s,),) = _cpu_seconds([CURRENT], "two-ended", [_messages("two-ended", relay, seconds, 20)])
    rows.append(("AC at 4 kHz, 16-bit, 20 ms chunks", "-", f"{relay_s / seconds:.2%}", "-", "-"))
    headers = ("Quiet sensor of six channels", "Released, of a core", "Now", "× baseline", "Target")
    print_table(headers, rows, numeric=headers[1:])
