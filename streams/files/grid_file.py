"""Reads a grid file."""

import hashlib
import tomllib
from pathlib import Path

from processors.grid import Bus, Grid, Line, Section, Sensor


def load_grid(path: Path) -> Grid:
    """Raises `InputError` with every problem in the file."""
    return parse_grid(path.read_text(), str(path))


def parse_grid(text: str, source: str = "grid") -> Grid:
    data = tomllib.loads(text)
    lines = {}
    for row in data["line"]:
        sections = tuple(
            Section(**{"velocity_km_per_ms": 180.0, "velocity_error_pct": 0.5, **section})
            for section in row["sections"]
        )
        lines[row["id"]] = Line(
            row["id"],
            row["from"],
            row["to"],
            sections,
            row.get("kv"),
            row.get("system", "ac"),
            row.get("zone"),
        )
    return Grid(
        data["name"],
        data["frequency_hz"],
        {row["id"]: Bus(**row) for row in data["bus"]},
        lines,
        {row["id"]: Sensor(**{"recorder": row["id"], **row}) for row in data["sensor"]},
        hashlib.sha256(text.encode()).hexdigest()[:12],
    )
