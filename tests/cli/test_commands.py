import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

import faultwave
from faultwave.cli import main
from faultwave.cli.demo import GRIDS
from faultwave.examples import EXAMPLES

GRID = EXAMPLES["two-ended"]

# The most that the demo may be off where 100 m does not suit: one sensor, a very long line, or short ones.
DEMO_ERROR_KM = {"relay-end": 0.3, "single-ended": 0.3, "single-point": 0.15, "hvdc": 0.4, "feeder": 0.03}


def run(*words):
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "records"
    assert run("simulate", "--grid", GRID, "--fault", "North-Central:48.2:BG", "--out", folder).exit_code == 0
    return folder


def test_locate_prints_the_documented_event(records):
    result = run("locate", "--grid", GRID, "--json", records)
    (event,) = map(json.loads, result.stdout.splitlines())
    assert (result.exit_code, result.stderr) == (0, "Found: 1 fault.\n")
    assert (event["schema"], event["kind"], event["line"], event["phases"]) == (
        1,
        "fault",
        "North-Central",
        "BG",
    )
    assert event["distance_km"] == pytest.approx(48.2, abs=event["uncertainty_km"])
    assert event["uncertainty_km"] < 0.1
    assert {"id", "revision", "time", "method", "complete", "alternatives", "declined", "flags"} < set(event)
    assert {"sensor", "time", "residual_ns", "used"} < set(event["arrivals"][0])


def test_a_bad_file_costs_nothing_else(records, tmp_path):
    (tmp_path / "broken.cfg").write_text("not a record")
    result = run("locate", "--grid", GRID, tmp_path, records)
    assert result.exit_code == 1
    assert "broken.cfg" in result.stderr
    assert result.stdout == run("locate", "--grid", GRID, records).stdout
    assert "North-Central" in result.stdout


def test_check_lists_every_problem(tmp_path):
    grid = tmp_path / "grid.toml"
    grid.write_text(
        GRID.read_text().replace('to = "South"', 'to = "Suoth"').replace("kv = 500", "kilovolts = 500", 1)
    )
    result = run("check", grid)
    assert result.exit_code == 2
    assert "Suoth" in result.stderr
    assert "kilovolts" in result.stderr


def test_the_demo_finds_every_fault():
    result = run("demo", "--json", "--faults", 2, "--seed", 1)
    events = map(json.loads, result.stdout.splitlines())
    grids = {name: faultwave.load_grid(path) for name, path in GRIDS.items()}
    faults = [(name, fault) for name, grid in grids.items() for fault in faultwave.random_faults(grid, 2, 1)]
    for (name, fault), event in zip(faults, events, strict=True):
        assert (event["kind"], event["line"], event["phases"]) == ("fault", fault.line, fault.phases), name
        assert event["distance_km"] == pytest.approx(fault.km, abs=DEMO_ERROR_KM.get(name, 0.1)), name


def test_the_python_api(records, tmp_path):
    grid = faultwave.load_grid(str(GRID))
    (event,) = faultwave.locate(grid, records)
    assert faultwave.event_to_dict(event)["line"] == "North-Central"
    assert event.distance_km == pytest.approx(48.2, abs=0.05)
    with pytest.raises(faultwave.InputError, match="absent"):
        faultwave.locate(grid, [tmp_path / "absent.cfg"])


def test_locate_does_not_import_faust(records):
    script = (
        "import sys; from faultwave.cli import main;"
        f"main(['locate', '--grid', {str(GRID)!r}, {str(records)!r}], standalone_mode=False);"
        "sys.exit('faust' in sys.modules or 'aiokafka' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=False).returncode == 0


@pytest.mark.parametrize("encoding", ["ascii", "cp1251"])
def test_output_is_spelled_out_where_its_encoding_lacks_a_character(records, tmp_path, encoding):
    grid = tmp_path / "grid.toml"
    grid.write_text(GRID.read_text("utf-8").replace("North-Central", "Nörth-Central"), "utf-8")
    result = CliRunner(encoding).invoke(
        main, ["locate", "--grid", str(grid), str(records)], catch_exceptions=False
    )
    header, _, row = result.stdout.splitlines()[:3]
    assert ("+/-" if encoding == "ascii" else "±") in result.stdout
    assert row.index("N\\xf6rth-Central") == header.index("Line")
    assert row.index("BG") == header.index("Phases")
    assert CliRunner(encoding).invoke(main, ["check", str(grid)], catch_exceptions=False).exit_code == 0
