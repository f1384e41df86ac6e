"""Lists of towers, and the site that they give a place."""

import shutil

import pytest

from faultwave.examples import REGION
from processors.grid.towers import site_at
from streams.files.grid.grid_file import load_grid
from streams.problems import InputError

GRID = """
name = "g"
frequency_hz = 50
bus = [{ id = "A" }, { id = "B" }]
[[line]]
id = "L"
from = "A"
to = "B"
towers = "towers.csv"
sections = [{ medium = "overhead", length_km = 1.12, velocity_km_per_ms = 298 }]
"""


@pytest.fixture
def with_towers(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "grid.toml").write_text(GRID)
        (tmp_path / "towers.csv").write_text(text, encoding=encoding)
        return load_grid(tmp_path / "grid.toml")

    return load


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("tower,distance_km\n007,0\nMäst 8,0.4\n9,0.8\n10,1.12\n", "utf-8"),
        (
            "Structure;Distance (km);Type\r\n10;1,12;x\r\n9;0,8;x\r\n;;\r\nMäst 8;0,4;x\r\n007;0;x\r\n",
            "utf-8-sig",
        ),
        ("Towers of L\n\nid\tchainage_m\n007\t0\nMäst 8\t400\n9\t800\n10\t1120\n", "utf-16"),
        ("id,distance_mi\n007,0\nMäst 8,0.2485485\n9,0.497097\n10,0.6959357\n", "utf-8"),
        ("id,km,note\n007,0,ß¿§\nMäst 8,0.4\n9,0.8\n10,1.12\n", "cp1252"),
        ("id,lat,lon\n007,50,8\nMäst 8,50.0036,8\n9,50.0072,8\n10,50.01008,8\n", "utf-8"),
    ],
)
def test_every_form_gives_the_same_towers(with_towers, text, encoding):
    towers = with_towers(text, encoding).towers["L"]
    assert [tower.id for tower in towers] == ["007", "Mäst 8", "9", "10"]
    assert [tower.km for tower in towers] == pytest.approx([0, 0.4, 0.8, 1.12], abs=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,distance\n1,0\n", "needs a unit"),
        ("id,km\n1,0\n1,0.4\n", "line 3.*also on line 2"),
        ("id,km\n1,0\n2,400\n", "line 3.*400 km is off L"),
        ("id,km\n1,\n", "line 2.*empty"),
        ("id,lat,lon\n1,50,8\n2,95,8\n", "line 3.*latitude within"),
        ("id,lat,lon\n1,50,8\n2,50.1,8\n", "route is 11.12 km long"),
        ("id,km\n", "no rows"),
    ],
)
def test_a_bad_list_is_refused_with_its_place_and_cause(with_towers, text, cause):
    with pytest.raises(InputError, match=f"towers.csv.*{cause}"):
        with_towers(text)


@pytest.mark.parametrize(
    ("km", "error_km", "towers"),
    [(0.5, 0.05, "bbc"), (0.5, 0.15, "bac"), (0.7, 0.15, "cbd"), (0.01, 0.1, "aab"), (1.1, 0.1, "dcd")],
)
def test_the_span_encloses_the_interval(with_towers, km, error_km, towers):
    site = site_at(with_towers("id,km\na,0\nb,0.4\nc,0.8\nd,1.12\n"), "L", km, error_km)
    assert site.tower + site.first_tower + site.last_tower == towers
    assert (site.from_bus, site.from_km, site.to_bus, site.to_km) == ("A", km, "B", round(1.12 - km, 4))


def test_coordinates_run_between_the_towers_that_have_them_and_over_the_date_line(with_towers):
    grid = with_towers("id,km,lat,lon\na,0,-16,179.998\nb,0.4,,\nc,0.8,-16.004,-179.994\nd,1.12,,\n")
    assert (site_at(grid, "L", 0.4, 0).latitude, site_at(grid, "L", 0.4, 0).longitude) == (-16.002, -179.998)
    assert site_at(grid, "L", 1.1, 0).latitude is None


def test_an_id_in_an_unknown_code_page_is_refused_rather_than_garbled(with_towers):
    with pytest.raises(InputError, match=r"line 2.*CSV UTF-8"):
        with_towers("id,km\n鉄塔1,0\n", "cp932")


def test_other_towers_make_another_grid_version(with_towers):
    assert with_towers("id,km\na,0\n").version != with_towers("id,km\nb,0\n").version


def test_a_list_from_the_wrong_end_is_given_away_by_its_neighbours(tmp_path):
    folder = shutil.copytree(REGION.parent, tmp_path / "region")
    rows = [row.split(",") for row in (folder / "Birch-Cedar.csv").read_text().splitlines()]
    backwards = [f"{tower},{north},{east}" for tower, _, north, east in (rows[0], *rows[:0:-1])]
    (folder / "Birch-Cedar.csv").write_text("\n".join(backwards))
    with pytest.raises(InputError, match=r"Alder-Birch and of Birch-Cedar end \d+ km apart at bus Birch"):
        load_grid(folder / "grid.toml")
