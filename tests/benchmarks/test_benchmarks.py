import pytest
from click.testing import CliRunner

from benchmarks.__main__ import main
from benchmarks.accuracy.scores import HEADERS, Trials, complaints, rows
from faultwave.cli import main as faultwave_main
from faultwave.examples import EXAMPLES
from processors.model.events import Estimate, Event
from streams.simulator import Fault
from tests.networks import START_NS, network


def run(command, *words):
    return CliRunner().invoke(command, [str(word) for word in words], catch_exceptions=False)


def event_row(result):
    (row,) = (line for line in result.stdout.splitlines() if " event " in line)
    return dict(zip(HEADERS[2:], row.split(" event ")[1].split(), strict=True))


def test_each_kind_of_bad_answer_is_counted():
    times = [START_NS + second * 10**9 for second in range(5)]
    right = (Estimate("network", "AB", 50, 0.1),)
    events = [
        Event("good", 0, "fault", times[0], "AB", 50.05, 0.1),
        Event("repeat", 0, "fault", times[0] + 1000, "AB", 50, 0.1),
        Event("wrong", 0, "fault", times[1], "AB", 51, 0.1),
        Event("doubtful", 0, "fault", times[2], "AB", 52, 0.1, alternatives=right),
        Event("unplaced", 0, "fault", times[3]),
        Event("mistaken", 0, "disturbance", times[4], "AB", 50, 0.1),
    ]
    trials = Trials("set", network({"AB": 100}))
    trials.add([(Fault("AB", 50, time_ns), "") for time_ns in times], events, "set")
    assert rows(trials) == [("set", "event", "5", "3", "1000", "2000", "2000", "33", "100", "1", "1", "1")]
    assert [text.split()[0] for text in complaints(trials)] == ["wrong", "an", "missed", "missed", "false"]


def test_a_quick_run_scores_the_event_and_each_method():
    result = run(main, "accuracy", "--quick", "--only", "two-ended, silent")
    row = event_row(result)
    assert (row["Faults"], row["Located"], row["Wrong"], row["False"]) == ("10", "10", "0", "0")
    assert "single_ended" in result.stdout


@pytest.fixture
def recorded(tmp_path):
    grid = tmp_path / "grid.toml"
    grid.write_text(EXAMPLES["two-ended"].read_text())
    words = "--fault", "North-Central:48.2", "--start", "2026-01-01T00:00:00", "--out", tmp_path / "records"
    assert run(faultwave_main, "simulate", "--grid", grid, *words).exit_code == 0
    return tmp_path


@pytest.mark.parametrize(("km", "wrong"), [(48.2, "0"), (60, "1")])
def test_a_recorded_set_is_held_against_its_truth(recorded, km, wrong):
    (recorded / "truth.csv").write_text(
        f"time,kind,line,distance_km\n2026-01-01T00:00:00Z,fault,North-Central,{km}\n"
    )
    row = event_row(run(main, "--reference", recorded))
    assert (row["Located"], row["Wrong"], row["False"]) == ("1", wrong, "0")


@pytest.mark.parametrize("cells", ["fault,Nowhere,1", "fault,North-Central,nan", "fualt,North-Central,1"])
def test_a_bad_truth_file_is_named(recorded, cells):
    (recorded / "truth.csv").write_text(f"time,kind,line,distance_km\n2026-01-01T00:00:00Z,{cells}\n")
    result = run(main, "--reference", recorded)
    assert result.exit_code == 1
    assert "truth.csv: row 2" in result.stderr


def test_a_quick_run_places_faults_from_two_relays():
    result = run(main, "relays", "--quick", "--only", "both ends")
    faults, located, by_impedance, median_pct, *_, inside_pct, false = result.stdout.split("both ends")[
        1
    ].split()
    assert (faults, located, by_impedance, inside_pct, false) == ("2", "2", "2", "100", "0")
    assert float(median_pct) < 1
