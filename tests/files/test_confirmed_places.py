from pathlib import Path

import pytest

from streams.files.confirmed_csv import read_confirmed
from streams.files.grid.grid_file import load_grid

GRID = load_grid(Path(__file__).parents[1] / "kafka" / "grid.toml")
HEADER, ROW = "time,line,distance_km\n", "2026-01-01T00:00:00Z,L1,"


@pytest.mark.parametrize(
    ("text", "places_km", "causes"),
    [
        (f"{HEADER}{ROW}12.5 km", [12.5], []),
        (f"{HEADER}{ROW}\uff11\uff12\uff0e\uff15", [12.5], []),
        (f"{HEADER}UTC,,(km)\n{ROW}12.5", [12.5], []),
        (f"{HEADER},,mi", [], ["its time cell is empty"]),
        (f"{HEADER}{ROW}12.5 mi", [], ["distance_km '12.5 mi' is not a number"]),
        (f"{HEADER}{ROW}5²", [], ["distance_km '5²' is not a number"]),
        (f"{HEADER}{ROW}", [], ["its distance_km cell is empty"]),
        (HEADER, [], ["has no rows below its header"]),
        (
            f"time,line,distance_km,error_m\n{ROW}1,300",
            [1],
            ["column 'error_m' is not used; give it in km, as error_km"],
        ),
    ],
)
def test_cells_as_people_type_them(tmp_path, text, places_km, causes):
    (tmp_path / "found.csv").write_text(text, encoding="utf-8")
    problems = []
    found = read_confirmed(tmp_path / "found.csv", GRID, problems.append)
    assert [one.place.km for one in found] == places_km
    assert [problem.cause for problem in problems] == causes
