"""`faultwave simulate`, as a user runs it."""

import json
import time

import numpy as np
import pytest
from click.testing import CliRunner

from faultwave.cli import main
from processors.model.timebase import NS_PER_S, format_time
from streams.files.grid.grid_file import load_grid
from streams.files.inputs import read_inputs
from streams.simulator import Conditions, Fault, simulate_records
from streams.simulator.faults import DEFAULT_START_NS

GRID = """
name = "tee"
frequency_hz = 60
bus = [{ id = "A", other_lines = 2 }, { id = "B", other_lines = 1 }, { id = "C", other_lines = 2 }]
line = [
  { id = "L:1", from = "A", to = "B", kv = 400, sections = [{ medium = "overhead", length_km = 50 }] },
  { id = "L2", from = "B", to = "C", kv = 400, sections = [{ medium = "overhead", length_km = 30 }] },
]
sensor = [
  { id = "A1", line = "L:1", at_km = 0, recorder = "../A", channels = { ia = "IA", ib = "IB", ic = "IC" } },
  { id = "B1", line = "L:1", at_km = 50, recorder = "B", channels = { ia = "1 IA", va = "VA" } },
  { id = "B2", line = "L2", at_km = 0, recorder = "B", delay_us = 2, channels = { ia = "2 IA", va = "VA2" } },
]
"""


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FAULTWAVE_BROKER", raising=False)
    (tmp_path / "grid.toml").write_text(GRID)
    return lambda words: CliRunner().invoke(main, ["simulate", "--grid", "grid.toml", *words.split()])


def test_the_files_read_back_as_what_was_simulated(simulate, tmp_path):
    result = simulate("--fault L:1:12.5:bc:20 --random 2 --seed 4 --rate 1.5M --out out --json")
    assert result.exit_code == 0, result.output
    truths = [json.loads(line) for line in result.stdout.splitlines()]
    assert truths == json.loads((tmp_path / "out/faults.json").read_text())
    assert [truth["folder"] for truth in truths] == ["001", "002", "003"]
    assert truths[0]["time"] == format_time(DEFAULT_START_NS)
    assert len(list(tmp_path.glob("out/001/*.cfg"))) == 2

    grid, problems = load_grid(tmp_path / "grid.toml"), []
    read = list(read_inputs([tmp_path / "out" / truth["folder"] for truth in truths], grid, problems.append))
    assert problems == []
    fault = Fault("L:1", 12.5, DEFAULT_START_NS, "BC", 20.0)
    for made in simulate_records(grid, [fault], Conditions(rate_hz=1_500_000, seed=4)):
        chunk = next(chunk for chunk in read if chunk.sensor == made.sensor)
        assert (chunk.start_ns, chunk.rate_hz) == (made.start_ns, made.rate_hz)
        assert [(c.role, c.scale) for c in chunk.channels] == [(c.role, c.scale) for c in made.channels]
        assert np.array_equal(chunk.samples, made.samples)


def test_nothing_is_overwritten_unasked_and_never_a_users_file(simulate, tmp_path):
    assert "L2" in simulate("--fault L2:3 --random 1 --out out").stdout
    assert "--force" in simulate("--fault L2:4 --out out").stderr
    assert simulate("--fault L2:4 --out out --force").exit_code == 0
    assert sorted(path.name for path in tmp_path.glob("out/*")) == ["001", "faults.json"]
    (tmp_path / "out/001/notes.txt").write_text("mine")
    assert simulate("--fault L2:4 --out out --force").exit_code == 2
    assert simulate("--fault L2:4 --out . --force").exit_code == 2
    assert (tmp_path / "out/001/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--fault L9:1", "no line 'L9'"),
        ("--fault L2:31", "30 km long"),
        ("--fault L2", "LINE:KM"),
        ("--fault L2:1,5", "LINE:KM"),
        ("--fault L2:1:XY", "AG, BG"),
        ("--fault L2:1:AG:-3", "resistance"),
        ("--random 1 --silent Z", "no sensor 'Z'"),
        ("--random 1 --silent A1 --silent B1 --silent B2", "no sensor"),
        ("--random 1 --rate 50k", "between 100 kHz"),
        ("--random 1 --rate 1/0", "not a rate"),
        ("--random 1 --every nan", "finite"),
        ("--random 1 --duration 3", "--broker"),
        ("--random 1 --start 1900-01-01", "1970"),
        ("", "which faults"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(simulate, tmp_path, words, message):
    result = simulate(f"{words} --out out")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


def test_a_stream_is_stamped_now_and_never_runs_ahead_of_the_clock(simulate, monkeypatch):
    sent = []

    def publish(chunks, _grid, _settings):
        sent.extend((chunk, time.time_ns()) for chunk in chunks)
        return len(sent)

    monkeypatch.setattr("streams.kafka.publisher.publish", publish)
    began_ns = time.time_ns()
    result = simulate("--broker 127.0.0.1:1 --duration 1.4 --every 0.25 --rate 100k --json")
    assert result.exit_code == 0, result.output
    assert len(result.stdout.splitlines()) == 2
    assert all(began_ns < chunk.end_ns < now_ns + NS_PER_S // 100 for chunk, now_ns in sent)
    assert sum(chunk.count for chunk, _ in sent if chunk.sensor == "A1") == 140_000


def test_a_whole_incident_is_written_with_its_truth(simulate, tmp_path):
    words = "--cause flashover --reclose failed --single-pole --dead-ms 60 --field-noise --rate 100k"
    result = simulate(f"--fault L:1:20 {words} --out records")
    assert "second fault cleared after" in result.stdout
    (truth,) = json.loads((tmp_path / "records" / "faults.json").read_text())
    assert (truth["reclose"], truth["poles"]) == ("failed", 1)
    assert 40 < truth["cleared_after_ms"] < 70
    assert truth["second_fault"]["time"] == truth["reclose_time"] > truth["time"]
    assert truth["second_fault"]["distance_km"] == 20


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--single-pole", "goes with --trip"),
        ("--trip --dead-ms 100", "goes with --reclose"),
        ("--trip --every 1", "--every 2.5 or more"),
        ("--trip --cause lightning", "no fault on the line"),
        ("--twin AG", "goes with --fault and --coupled"),
        ("--coupled L:1 L2", "cannot share towers"),
    ],
)
def test_an_incident_that_cannot_be_is_refused_before_any_file(simulate, tmp_path, words, message):
    result = simulate(f"--fault L2:5 {words} --out records")
    assert (result.exit_code, message in result.stderr) == (2, True)
    assert not (tmp_path / "records").exists()
