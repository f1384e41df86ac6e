import pytest

from faultwave.examples import EXAMPLES
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, random_faults, simulate_records


def test_reflections_that_cancel_at_mid_line_do_not_double_its_length():
    grid = load_grid(EXAMPLES["cable"])
    fault = min(random_faults(grid, 30, 1), key=lambda fault: abs(fault.km - 10.8))
    (event,) = locate_all(grid, simulate_records(grid, [fault], Conditions(seed=1)))
    assert event.distance_km == pytest.approx(fault.km, abs=0.1)
    assert not [flag for flag in event.flags if flag.startswith("length_mismatch")]
