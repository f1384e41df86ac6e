"""Simulated records as COMTRADE files."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from urllib.parse import quote

import numpy as np

from processors.grid import Grid
from processors.model.records import Channel, Chunk
from streams.files.comtrade import write_record
from streams.simulator.records import before_ns


def _fitting(pattern: str) -> str:
    """A stem that the last part of a file pattern matches."""
    name = re.sub(r"\[!?(.)[^]]*\]", r"\1", pattern.rsplit("/", 1)[-1]).replace("*", "0").replace("?", "0")
    return re.sub(r"\.(cfg|cff|dat|0)$", "", name, flags=re.IGNORECASE)


def write_recorders(
    folder: Path, grid: Grid, records: Sequence[Chunk], lead_ns: Callable[[Fraction], int] = before_ns
) -> None:
    """One file a recorder, from the records of one fault."""
    by_recorder = defaultdict(list)
    for record in records:
        by_recorder[grid.sensors[record.sensor].recorder].append(record)
    stems: set[str] = set()
    for recorder, chunks in by_recorder.items():
        # By name, as sensors may share a channel, such as the bus voltage.
        rows: dict[str, tuple[Channel, np.ndarray]] = {}
        for chunk in chunks:
            names = grid.sensors[chunk.sensor].channels
            for channel, samples in zip(chunk.channels, chunk.samples, strict=True):
                name = names.get(channel.role, f"{chunk.sensor} {channel.role.upper()}")
                rows.setdefault(name, (channel, samples))
        channels, all_samples = zip(*rows.values(), strict=True)
        merged = replace(chunks[0], channels=channels, samples=np.array(all_samples))

        sensor = grid.sensors[merged.sensor]
        station = grid.lines[sensor.line].bus_at(sensor.at_km) or sensor.line
        stem = quote(recorder, safe="").replace(".", "%2E")[:200]
        if sensor.selector:  # the record must say what the grid file matches it by
            device, own_station, pattern = sensor.selector
            recorder, station = device or sensor.id, own_station or station
            stem = _fitting(pattern) if pattern else stem
        while stem.lower() in stems:  # some file systems ignore case
            stem += "_"
        stems.add(stem.lower())
        folder.mkdir(parents=True, exist_ok=True)
        write_record(
            folder / f"{stem}.cfg",
            station,
            recorder,
            grid.frequency_hz,
            merged,
            list(rows),
            trigger_ns=merged.start_ns + lead_ns(merged.rate_hz),
        )
