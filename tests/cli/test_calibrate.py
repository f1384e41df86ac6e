import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

from faultwave.cli import main
from faultwave.examples import EXAMPLES
from processors.calibration import Confirmed, applied, calibrate
from processors.grid import Place
from processors.model.timebase import NS_PER_S
from streams.drivers.calibration import gather_timings
from streams.drivers.runner import locate_all
from streams.files.confirmed_csv import read_confirmed
from streams.simulator import Conditions, Fault, simulate_records
from tests.networks import START_NS, VOLTAGES, cable, network

EXACT = Conditions(velocity_errors=False)
LINE = network({"AB": 149})
CABLE = network({"AB": [cable(30)]}, other_lines=0, channels=VOLTAGES)


def misdescribed(grid, slower, delay_us):
    """A grid file whose speed is off by a share, and which leaves out the first sensor's delay."""
    line = grid.lines["AB"]
    section = replace(
        line.sections[0],
        velocity_km_per_ms=line.sections[0].velocity_km_per_ms * (1 + slower),
        velocity_error_pct=200 * abs(slower),
    )
    truth = replace(grid, sensors={**grid.sensors, "A-AB": replace(grid.sensors["A-AB"], delay_us=delay_us)})
    return truth, replace(grid, lines={"AB": replace(line, sections=(section,))})


def spaced(*faults):
    return [replace(fault, time_ns=START_NS + 100 * index * NS_PER_S) for index, fault in enumerate(faults)]


def learn(truth, stated, faults, confirmed=()):
    problems = []
    result = calibrate(
        stated, gather_timings(stated, simulate_records(truth, faults, EXACT), confirmed, problems.append)
    )
    assert problems == []
    return result, applied(stated, result.changes)


def double_ended_error_km(truth, grid, km):
    (event,) = locate_all(grid, simulate_records(truth, [Fault("AB", km, START_NS)], EXACT))
    return abs(next(found for found in event.estimates if found.method == "double_ended").distance_km - km)


@pytest.mark.parametrize(("grid", "cause"), [(LINE, "outside"), (CABLE, "energisation")])
def test_surges_from_both_ends_give_speed_and_delay(grid, cause):
    truth, stated = misdescribed(grid, 0.01, 0.8)
    length_km = grid.lines["AB"].length_km
    _, learnt = learn(
        truth, stated, spaced(*(Fault("AB", km, 0, "BG", cause=cause) for km in (0, length_km) * 3))
    )
    speed = grid.lines["AB"].sections[0].velocity_km_per_ms
    assert learnt.lines["AB"].sections[0].velocity_km_per_ms == pytest.approx(speed, rel=0.001)
    assert learnt.sensors["A-AB"].delay_us - learnt.sensors["B-AB"].delay_us == pytest.approx(0.8, abs=0.15)
    assert (
        double_ended_error_km(truth, learnt, 0.8 * length_km)
        < double_ended_error_km(truth, stated, 0.8 * length_km) / 4
    )


def test_one_current_sensor_times_an_energisations_round_trip():
    truth, stated = misdescribed(LINE, 0.01, 0.0)
    _, learnt = learn(truth, stated, spaced(Fault("AB", 0, 0, "BG", cause="energisation")))
    assert learnt.lines["AB"].sections[0].velocity_km_per_ms == pytest.approx(298, rel=0.001)


def test_a_wrongly_entered_place_is_left_out():
    truth, stated = misdescribed(LINE, 0.004, 0.6)
    faults = spaced(*(Fault("AB", km, 0, "BG") for km in (12, 40, 66, 95, 120, 140)))
    places = [Confirmed(fault.time_ns, Place("AB", fault.km + 2.0 * (fault.km == 95))) for fault in faults]
    result, learnt = learn(truth, stated, faults, places)
    assert [round(timing.time_ns, -9) for timing, _ in result.rejected] == [faults[3].time_ns]
    assert double_ended_error_km(truth, learnt, 25.0) < 0.03


def test_a_right_grid_and_unconfirmed_faults_propose_nothing():
    assert learn(LINE, LINE, spaced(Fault("AB", 30, 0)))[0].used == ()
    result, _ = learn(LINE, LINE, spaced(*(Fault("AB", km, 0, "BG", cause="outside") for km in (0, 149))))
    assert (len(result.used), result.changes) == (2, ())


@pytest.mark.parametrize(
    "text",
    [
        "time,line,distance_km\n2026-01-01T00:00:00Z,AB,12.5\n",
        'Crews\r\nTime;Line;Distance (km);Note\r\n2026-01-01 00:00:00;ab;12,5;"a; b"\r\n;;;\r\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_confirmed_places_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "found.csv").write_bytes(text.encode(encoding))
    problems = []
    assert read_confirmed(tmp_path / "found.csv", LINE, problems.append) == [
        Confirmed(1_767_225_600 * NS_PER_S, Place("AB", 12.5))
    ]
    assert problems == []


def test_a_bad_row_is_named_and_costs_no_other(tmp_path):
    rows = [
        "time,line,distance_km",
        *(f"2026-01-01T00:00:00Z,{rest}" for rest in ("AB,12,5", "BA,1", "AB,500", "AB,7")),
    ]
    (tmp_path / "found.csv").write_text("\n".join(rows))
    problems = []
    assert [found.place.km for found in read_confirmed(tmp_path / "found.csv", LINE, problems.append)] == [7]
    assert [problem.place for problem in problems] == ["line 2", "line 3", "line 4"]


def test_the_command_proposes_and_changes_nothing(tmp_path):
    grid = tmp_path / "grid.toml"
    grid.write_text(EXAMPLES["cable"].read_text())
    closings = ["--fault", "Quay-Farm:0", "--fault", "Quay-Farm:21.6", "--cause", "energisation"]
    assert (
        CliRunner()
        .invoke(main, ["simulate", "--grid", str(grid), *closings, "--out", str(tmp_path / "r")])
        .exit_code
        == 0
    )
    result = CliRunner().invoke(main, ["calibrate", "--grid", str(grid), "--json", str(tmp_path / "r")])
    changes = {change["key"]: change for change in map(json.loads, result.stdout.splitlines())}
    assert changes["velocity_error_pct"]["new"] < 1
    assert changes["velocity_km_per_ms"]["evidence"] == {"energisation": 2}
    assert grid.read_text() == EXAMPLES["cable"].read_text()
