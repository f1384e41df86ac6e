import json
import tracemalloc
from fractions import Fraction

import numpy as np
from click.testing import CliRunner

from faultwave.cli import main
from processors.model.records import Channel, Chunk
from streams.files.comtrade import write_record
from streams.files.inputs import read_inputs
from tests.files.records import CHANNELS, CLEAN, GRID, START_NS, VALUES, read, timeline, write


def test_a_folder_with_everything_in_it(tmp_path):
    (tmp_path / "b").mkdir()
    (tmp_path / "b" / "loop").symlink_to(tmp_path)
    write(tmp_path / "b", VALUES[:3])
    write(tmp_path, name="a")
    write(tmp_path, name="lone").with_suffix(".dat").unlink()
    for name in ("a.hdr", "a.inf", "grid.toml", "broken.cfg", "broken.zip", "log.csv", "orphan.dat", "x.pdf"):
        (tmp_path / name).write_text("x,y\n1,2\n")
    progress = []
    chunks, problems = read(
        tmp_path, tmp_path / "a.dat", tmp_path / "gone", on_file=lambda *p: progress.append(p)
    )
    assert [chunk.count for chunk in chunks] == [8, 3]
    assert sorted((problem.source.rpartition("/")[2], problem.is_warning) for problem in problems) == [
        ("broken.cfg", False),
        ("broken.zip", False),
        ("gone", False),
        ("log.csv", True),
        ("lone.cfg", False),
        ("orphan.dat", False),
        ("x.pdf", True),
    ]
    assert progress == [(done, 5) for done in range(6)]


def test_nothing_to_read_is_an_error(tmp_path):
    _, (problem,) = read(tmp_path)
    assert (problem.cause, problem.is_warning) == ("holds no records or arrival times", False)
    (tmp_path / "log.csv").write_text("x,y\n")
    assert [problem.is_warning for problem in read(tmp_path / "log.csv")[1]] == [False]


def test_sensors_share_a_record_named_by_either_file(tmp_path):
    path = write(tmp_path)
    for paths in ([path.with_suffix(".dat")], [path, path.with_suffix(".dat")]):
        chunks, problems = read(*paths, sensor=None)
        roles = [(chunk.sensor, [channel.role for channel in chunk.channels]) for chunk in chunks]
        assert (roles, problems) == ([("N", ["ia", "ib"]), ("NV", ["va"])], [])


def test_a_missing_channel_is_named_and_the_rest_is_used(tmp_path):
    chunks, (problem,) = read(write(tmp_path, channels=[line.replace("IB", "IB1") for line in CHANNELS]))
    assert timeline(chunks) == CLEAN
    assert str(problem).endswith("sensor N: the record has no channel 'IB' for ib; did you mean 'IB1'?")


def test_a_dc_sensor_may_be_slow(tmp_path):
    (chunk,), problems = read(
        write(tmp_path, identity="Rectifier,R,2013", rates=("1", "10000,8")), sensor="R"
    )
    assert (chunk.rate_hz, problems) == (10_000, [])


def test_a_long_record_is_never_held_whole(tmp_path):
    samples = np.zeros((3, 2_000_000), np.int16)
    chunk = Chunk("N", START_NS, Fraction(10**6), (Channel("ia"), Channel("ib"), Channel("va")), samples)
    write_record(tmp_path / "r.cfg", "North", "DFR 1", 50, chunk, ["IA", "IB", "VA"])
    tracemalloc.start()
    try:
        count = sum(piece.count for piece in read_inputs([tmp_path], GRID, print))
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 2 * chunk.count
    assert peak_bytes < samples.nbytes / 2


def test_inspect_gives_values_as_stored(tmp_path):
    channels = ("1,IA,,,kA,-2,1,0,-999,999,1000,5,S", *CHANNELS[1:])
    path = write(tmp_path, [*VALUES[:7], (-32768, 0, 100)], channels=channels)
    result = CliRunner().invoke(main, ["inspect", "--json", str(path)])
    found = json.loads(result.stdout)
    assert (result.exit_code, found["recorder"], found["samples"]) == (0, "DFR 1", 8)
    assert found["start"] == "2026-03-14T08:15:41.119500222Z"
    expected = {
        "name": "IA",
        "unit": "kA",
        "min": -119,
        "max": 1,
        "missing": 1,
        "to_primary": 200,
        "skew_ns": 0,
    }
    assert found["channels"][0] == expected


def test_inspect_shows_a_short_record_and_fails(tmp_path):
    path = write(tmp_path, count=20, identity="\x1b[2J[bold]North,DFR 1,2013")
    result = CliRunner().invoke(main, ["inspect", str(path)])
    assert result.exit_code == 1
    assert "8 of 20 declared" in result.stdout
    assert "\\x1b[2J[bold]North" in result.stdout
    assert "only 8 of the 20" in result.stderr
