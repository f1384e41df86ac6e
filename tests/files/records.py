"""Builds records field by field, independently of the product's writer."""

import struct
from pathlib import Path

import numpy as np

from processors.model.records import Chunk
from streams.files.grid.grid_file import load_grid
from streams.files.inputs import read_inputs

SAMPLES = Path(__file__).parent / "samples"
GRID = load_grid(SAMPLES / "grid-v1.toml")
START_NS = 1_773_476_141_119_500_222  # 2026-03-14T08:15:41.119500222Z
VALUES = [(10 * k, -k, 100 + k) for k in range(8)]
CHANNELS = (
    "1,IA,A,,A,2,1,0,-32767,32767,1,1,P",
    "2,IB,B,,A,2,0,0,-32767,32767,1,1,P",
    "3,VA,A,,V,5,0,0,-32767,32767,1,1,P",
)


def config_text(
    count=8,
    identity="North,DFR 1,2013",
    channels=CHANNELS,
    status=0,
    frequency="50",
    rates=None,
    start="14/03/2026,08:15:41.119500222",
    form="BINARY",
    tail=("1", "0,0", "0,0"),
):
    lines = [identity, f"{len(channels) + status},{len(channels)}A,{status}D", *channels]
    lines += [f"{k + 1},S{k},,,0" for k in range(status)]
    lines += [frequency, *(rates or ("1", f"1000000,{count}")), start, start, form, *tail]
    return "\r\n".join(lines) + "\r\n"


def data_bytes(values=VALUES, form="BINARY", numbers=None, stamps=None, status=0):
    numbers = numbers or range(1, len(values) + 1)
    rows = list(zip(numbers, stamps or [0] * len(values), values, strict=True))
    if form == "ASCII":
        return "".join(",".join(map(str, (n, t, *v, *[1] * status))) + "\r\n" for n, t, v in rows).encode()
    code = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[form]
    flags = b"\xff\xff" * -(-status // 16)
    return b"".join(struct.pack(f"<II{len(v)}{code}", n, t, *v) + flags for n, t, v in rows)


def write(folder, values=VALUES, *, name="r", numbers=None, stamps=None, encoding="utf-8", **config):
    config.setdefault("count", len(values))
    data = data_bytes(values, config.get("form", "BINARY"), numbers, stamps, config.get("status", 0))
    (folder / f"{name}.dat").write_bytes(data)
    (folder / f"{name}.cfg").write_bytes(config_text(**config).encode(encoding))
    return folder / f"{name}.cfg"


def read(*paths, grid=GRID, sensor="N", **options):
    """One sensor's chunks or arrivals (all for None), and the problems."""
    problems = []
    items = list(read_inputs(paths, grid, problems.append, **options))
    return [item for item in items if sensor in (None, item.sensor)], problems


def timeline(chunks: list[Chunk], row=0):
    """Each sample's time after START_NS, and its primary value."""
    return [
        (chunk.time_ns(k) - START_NS, chunk.channels[row].scale * value + chunk.channels[row].offset)
        for chunk in chunks
        for k, value in enumerate(np.asarray(chunk.samples[row], float).tolist())
    ]


CLEAN = [(1000 * k, 20.0 * k + 1) for k in range(8)]
