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


FIELD_CASES = [case for case in CASES if "field" in case["case"] or case["case"] == "single-ended-345kv"]


def test_the_crews_place_is_inside_the_interval_in_the_field():
    assert len(FIELD_CASES) == 7
    for case in FIELD_CASES:
        folder = FOLDER / case["case"]
        (event,) = faultwave.locate(faultwave.load_grid(folder / "grid.toml"), folder / "arrivals.csv")
        assert abs(event.distance_km - float(case["true_km"])) <= event.uncertainty_km < 1.5, case["case"]
