"""What is taken of a bus whose `other_lines` is not stated, and which networks count as feeders."""

from dataclasses import replace

import pytest

from processors.grid.substations import is_compact, is_count_unknown, is_dead_end
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import parse_grid
from streams.simulator import Conditions, random_faults, simulate_records
from tests.networks import VOLTAGES, network

TEXT = """name = "g"
frequency_hz = 50
bus = [{ id = "A", other_lines = 2 }, { id = "B"%s }]
line = [{ id = "AB", from = "A", to = "B", sections = [{ medium = "overhead", length_km = 90 }] }]
sensor = [{ id = "S", line = "AB", at_km = 0, channels = { ia = "IA", ib = "IB", ic = "IC" } }]
"""


def unstated(grid):
    buses = {name: replace(bus, other_lines=0, is_count_stated=False) for name, bus in grid.buses.items()}
    return replace(grid, buses=buses)


def test_only_a_stated_zero_makes_a_dead_end():
    silent, stated = parse_grid(TEXT % ""), parse_grid(TEXT % ", other_lines = 0")
    assert not is_dead_end(silent, "B")
    assert is_dead_end(stated, "B")
    assert silent.version == stated.version


def test_a_feeder_with_one_long_line_is_still_a_feeder():
    grid = unstated(network({"AB": 2, "BC": 1, "BD": 3, "DE": 20}, channels=VOLTAGES))
    assert not is_compact(grid, "A")
    feeder = replace(grid, lines={name: replace(line, kv=10) for name, line in grid.lines.items()})
    assert is_compact(feeder, "A")
    assert not any(is_count_unknown(feeder, bus) for bus in feeder.buses)


@pytest.mark.parametrize("far_lines", [0, 3])
def test_reflections_locate_with_no_counts_whether_the_far_bus_is_a_dead_end_or_not(far_lines):
    grid = network({"AB": 120}, {"A": ("AB", 0.0)}, other_lines=3)
    grid = replace(grid, buses={**grid.buses, "B": replace(grid.buses["B"], other_lines=far_lines)})
    for fault in random_faults(grid, 3, 1):
        records = list(simulate_records(grid, [fault], Conditions(seed=1)))
        (told,), (untold,) = (locate_all(known, records) for known in (grid, unstated(grid)))
        assert untold.distance_km == pytest.approx(told.distance_km, abs=0.1)
