import csv
from pathlib import Path

import pytest

import faultwave

FOLDER = Path(__file__).parent
CASES = list(csv.DictReader((FOLDER / "expected.csv").read_text().splitlines()))


def test_every_case_has_a_printed_result():
    assert {case["case"] for case in CASES} == {path.parent.name for path in FOLDER.glob("*/grid.toml")}
    assert len(CASES) == 20


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["case"])
def test_the_printed_result_is_among_the_estimates(case):
    folder = FOLDER / case["case"]
    (event,) = faultwave.locate(faultwave.load_grid(folder / "grid.toml"), folder / "arrivals.csv")
    found = {estimate.method: estimate.distance_km for estimate in event.estimates}
    assert event.kind == "fault"
    assert found.get(case["method"]) == pytest.approx(float(case["printed_km"]), abs=0.005), event.declined
