"""Capacitance at both buses shifts every reflection alike, so many of them make the place no surer."""

import json
from pathlib import Path

from click.testing import CliRunner

from faultwave.cli import main

FOLDER = Path(__file__).parent / "interval-bus-capacitance"


def test_the_fault_is_inside_the_interval(monkeypatch):
    command = "locate --json --grid grid.toml --time-zero 2026-01-01T00:00:00Z run.csv"
    monkeypatch.chdir(FOLDER)
    done = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    event = json.loads(done.stdout)
    assert abs(event["distance_km"] - 84.04) <= event["uncertainty_km"] < 0.1
