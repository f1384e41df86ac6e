"""Writes a chunk as a 2013 binary record."""

from collections.abc import Sequence
from decimal import Context, Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np

from processors.model.records import FRONT_ONLY, Channel, Chunk
from processors.model.timebase import NS_PER_S, NS_PER_US, format_time
from streams.files.comtrade.clock import quality_code
from streams.files.comtrade.config import NO_STAMP, SAMPLE_TYPES, row_type

_ROWS_AT_ONCE = 65_536
_PHASES = {"a": "A", "b": "B", "c": "C", "pos": "P", "neg": "N"}


def write_record(
    path_cfg: Path,
    station: str,
    recorder: str,
    frequency_hz: float,
    chunk: Chunk,
    names: Sequence[str],
    trigger_ns: int | None = None,
) -> None:
    """Writes `path_cfg` and the `.dat` beside it. `names` has a channel name for each row of `chunk`.

    The lowest integer marks a missing sample in COMTRADE, so it is written one step higher.
    Raises `ValueError` for a recorder or channel name that the format cannot hold.
    """
    if len(names) != len(chunk.channels):
        raise ValueError(f"{len(names)} names for {len(chunk.channels)} channels")
    for name in (recorder, *names):
        if any(char in name for char in ",\r\n"):
            raise ValueError(f"a COMTRADE name cannot hold a comma or a line break: {name!r}")
    formats = {np.dtype(code).name: name for name, code in SAMPLE_TYPES.items()}
    if chunk.samples.dtype.name not in formats:
        raise ValueError(f"COMTRADE cannot hold samples of type {chunk.samples.dtype}")
    data_format = formats[chunk.samples.dtype.name]
    is_float = data_format == "FLOAT32"
    limit = float(np.finfo(np.float32).max if is_float else np.iinfo(chunk.samples.dtype).max)
    tick_ns = 1
    while (chunk.end_ns - chunk.start_ns) // tick_ns >= NO_STAMP - 1:
        tick_ns *= 10
    lines = [
        f"{' '.join(station.replace(',', ' ').split())},{recorder},2013",
        f"{len(names)},{len(names)}A,0D",
        *(
            _channel_line(number, name, channel, limit)
            for number, (name, channel) in enumerate(zip(names, chunk.channels, strict=True), 1)
        ),
        _number(frequency_hz),
        "1",
        f"{_rate(chunk.rate_hz)},{chunk.count}",
        _time(chunk.start_ns),
        _time(chunk.start_ns if trigger_ns is None else trigger_ns),
        data_format,
        str(tick_ns),
        "0,0",
        f"{quality_code(chunk.clock_locked, chunk.clock_error_ns):X},0",
    ]
    # The data goes first, so that whoever watches for the .cfg finds a whole record.
    with path_cfg.with_suffix(".DAT" if path_cfg.suffix.isupper() else ".dat").open("wb") as file:
        for start in range(0, chunk.count, _ROWS_AT_ONCE):
            samples = chunk.samples[:, start : start + _ROWS_AT_ONCE]
            index = np.arange(start, start + samples.shape[1])
            rows = np.empty(len(index), row_type(data_format, len(names), 0))
            rows["number"] = index + 1
            rows["stamp"] = np.rint(index * float(NS_PER_S / chunk.rate_hz / tick_ns))
            rows["analog"] = (samples if is_float else np.maximum(samples, -int(limit))).T
            file.write(rows.tobytes())
    path_cfg.write_bytes("".join(f"{line}\r\n" for line in lines).encode())


def _channel_line(number: int, name: str, channel: Channel, limit: float) -> str:
    unit = "NONE" if channel.role in FRONT_ONLY else "A" if channel.role.startswith("i") else "V"
    phase = _PHASES.get(channel.role[1:].rpartition("_")[2], "")
    low = -limit if channel.raw_min is None else max(channel.raw_min, -limit)
    high = limit if channel.raw_max is None else min(channel.raw_max, limit)
    numbers = map(_number, (channel.scale, channel.offset, channel.skew_ns / NS_PER_US, low, high))
    return f"{number},{name},{phase},,{unit},{','.join(numbers)},1,1,P"


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _rate(rate_hz: Fraction) -> str:
    """Exact for a decimal rate; any other fills the field's 32 characters."""
    return f"{Context(prec=30).divide(Decimal(rate_hz.numerator), rate_hz.denominator):f}"


def _time(time_ns: int) -> str:
    date, clock = format_time(time_ns).removesuffix("Z").split("T")
    return f"{'/'.join(reversed(date.split('-')))},{clock}"
