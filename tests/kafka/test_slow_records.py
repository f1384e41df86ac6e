"""Relays' records against the real broker."""

import json

import pytest

from streams.drivers.runner import locate_all
from streams.wire.events import encode_event
from tests.kafka.test_edge import brief, use
from tests.slow_records import GRID, fast, slow, streams, write


@pytest.mark.parametrize("edge", [(), ("--edge",)], ids=["central", "edge"])
def test_a_relay_at_each_end_and_a_wave_recorder_at_one(site, tmp_path, edge):
    use(site, "two-ended")
    folder = tmp_path / "records"
    folder.mkdir()
    runs = [fast(streams()[0]), *map(slow, streams())]
    for number, run in enumerate(runs):
        write(folder, number, run)
    (expected,) = locate_all(GRID, runs)
    site.worker()
    assert site.command("publish", *edge, folder).returncode == 0
    (event,) = site.settled_events()
    assert brief(event) == brief(json.loads(encode_event(expected)))
    assert event["cleared_after_ms"] == expected.cleared_after_ms is not None
    assert site.records("dead-letters") == []
    # The records are dated long ago.
    assert {health["condition"] for health in site.messages("health")} <= {"time_behind"}
    for source in ("waveforms", "captures"):
        result = site.command("replay", "--source", source, "--json")
        assert [brief(json.loads(line)) for line in result.stdout.splitlines()] == [brief(event)]
