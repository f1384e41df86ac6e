"""Edge mode against the real broker."""

import json

from click.testing import CliRunner

from faultwave.cli import main
from faultwave.examples import EXAMPLES
from processors.model.timebase import NS_PER_MS
from streams.drivers.runner import locate_all
from streams.files.comtrade import write_record
from streams.files.grid.grid_file import load_grid
from streams.files.inputs import read_inputs
from streams.simulator import Conditions, Fault, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS
from streams.wire.chunks import decode_chunk
from streams.wire.events import encode_event

FIELDS = ("kind", "time", "line", "distance_km", "uncertainty_km", "phases", "method")


def brief(event):
    return [event[name] for name in FIELDS]


def use(site, example):
    site.grid_path, site.grid = EXAMPLES[example], load_grid(EXAMPLES[example])


def check_topics_and_replay(site, event):
    assert {decode_chunk(record.value).count for record in site.records("waveforms")} == {0}
    captures = {record.key.decode() for record in site.records("captures")}
    assert {arrival["capture"] for arrival in event["arrivals"]} <= captures
    assert site.records("dead-letters") == []
    # On a busy machine the simulator really does fall behind the broker's time.
    assert {health["condition"] for health in site.messages("health")} <= {"time_behind"}
    for source in ("waveforms", "captures"):
        result = site.command("replay", "--source", source, "--json")
        assert [brief(json.loads(line)) for line in result.stdout.splitlines()] == [brief(event)]


def test_a_watched_recording_with_a_seam_in_the_surge(site, tmp_path):
    use(site, "two-ended")
    fault = Fault("North-Central", 48.2, DEFAULT_START_NS + 100 * NS_PER_MS)
    runs = list(simulate_stream(site.grid, [fault], Conditions(), DEFAULT_START_NS, 120 * NS_PER_MS, 10**6))
    (expected,) = locate_all(site.grid, runs)
    folder = tmp_path / "drop"
    folder.mkdir()
    for run in runs:
        sensor = site.grid.sensors[run.sensor]
        names = [sensor.channels[channel.role] for channel in run.channels]
        for number, part in enumerate(run.pieces(100_160)):
            path = folder / f"{sensor.id}-{number}.cfg"
            write_record(path, "site", sensor.recorder, site.grid.frequency_hz, part, names)
    site.worker()
    watcher = site.start("publish", "--edge", "--watch", folder, "--settle", "0")
    site.until(lambda: len(list(folder.glob(".faultwave/*/[0-9a-f][0-9a-f]*"))) == 2 * len(runs))
    watcher.terminate()
    assert watcher.wait(30) == 0
    (event,) = site.settled_events()
    assert brief(event) == brief(json.loads(encode_event(expected)))
    check_topics_and_replay(site, event)


def test_dc_files_and_a_dc_stream(site, tmp_path):
    use(site, "dc-ring")
    folder, fault = tmp_path / "records", ("--fault", "Depot-Solar:4.1:NG:40")
    site.worker()
    assert site.command("simulate", "--edge", *fault, "--duration", "2").returncode == 0
    (event,) = site.settled_events()
    assert event["line"] == "Depot-Solar"
    check_topics_and_replay(site, event)
    runner = CliRunner()
    assert (
        runner.invoke(
            main, ["simulate", "--grid", str(site.grid_path), *fault, "--out", str(folder)]
        ).exit_code
        == 0
    )
    (expected,) = locate_all(site.grid, read_inputs([folder], site.grid, print))
    assert site.command("publish", "--edge", folder).returncode == 0
    assert brief(json.loads(encode_event(expected))) in map(brief, site.settled_events())
