from dataclasses import replace

import pytest

from faultwave.examples import REGION
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, Fault, Trip, simulate_records

# Where the closing wave's arrivals best fit a source on the line next door.
FAULT = Fault("Dune-Cedar", 45.88, 1_797_736_222_071_143_000)


@pytest.mark.parametrize(("reclose", "faults"), [("failed", 2), ("held", 1)])
def test_a_closing_wave_belongs_to_the_line_that_it_made_live(reclose, faults):
    grid = load_grid(REGION)
    events = locate_all(grid, simulate_records(grid, [replace(FAULT, trip=Trip(reclose))], Conditions()))
    assert [(event.kind, event.line) for event in events] == [("fault", FAULT.line)] * faults
    assert [event.distance_km for event in events] == pytest.approx([FAULT.km] * faults, abs=0.1)
    assert events[0].reclose == reclose
    assert [event.follows for event in events[1:]] == [events[0].id] * (faults - 1)
