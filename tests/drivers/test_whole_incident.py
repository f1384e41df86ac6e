"""One incident gives the same two events and one alarm by every way in that needs no broker."""

import json

import pytest

from faultwave import AlarmRules, Pipeline, simulate_records
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.drivers.edge import Edge
from streams.drivers.runner import last_revisions
from streams.files.comtrade import write_record
from streams.files.inputs import read_inputs
from streams.replay import selection
from streams.replay.selection import SOURCES, TimeRange
from streams.wire.alarms import alarm_to_dict
from streams.wire.events import encode_event
from tests import incident
from tests.drivers.test_edge import Folder, fail, received
from tests.incident import FAULT, GRID
from tests.replay.test_replay import archived, history, replay


def outcome(records):
    """The events that stand, and every alarm message."""
    pipeline, rules = Pipeline(GRID), AlarmRules(GRID)
    revisions = [event for record in records for event in pipeline.feed(record)] + pipeline.finish()
    alarms = [alarm_to_dict(alarm) for event in revisions for alarm in rules.step(event, 0).alarms]
    return [json.loads(encode_event(event)) for event in last_revisions(revisions)], alarms


def write(folder, chunks):
    for number, chunk in enumerate(chunks):
        sensor = GRID.sensors[chunk.sensor]
        names = [sensor.channels[channel.role] for channel in chunk.channels]
        write_record(folder / f"{number:02}.cfg", "site", sensor.recorder, GRID.frequency_hz, chunk, names)


def test_from_files(tmp_path):
    write(tmp_path, simulate_records(GRID, [FAULT], incident.CONDITIONS))
    events, alarms = outcome(read_inputs([tmp_path], GRID, fail))
    incident.check_events(events)
    incident.check_alarms(alarms)


@pytest.mark.parametrize("is_edge", [False, True])
def test_from_a_stream(is_edge):
    records = incident.stream()
    if is_edge:
        records, _ = received(GRID, Edge(GRID, is_live=True).screen(records, fail))
    events, alarms = outcome(records)
    incident.check_same(events)
    incident.check_alarms(alarms)


def test_from_a_drop_folder_in_edge_mode_with_seams_in_the_fault_and_the_dead_time(tmp_path):
    write(tmp_path, incident.stream(230_000))
    folder = Folder(tmp_path, GRID)
    folder.turns()
    folder.now_s = 60
    folder.turns()
    assert folder.receipts() == len(incident.stream(230_000))
    events, alarms = outcome(received(GRID, folder.sent)[0])
    incident.check_events(events)
    incident.check_alarms(alarms)


def test_a_heavy_fault_is_published_within_5_ms_of_signal():
    pipeline = Pipeline(GRID)
    pieces = [piece for chunk in incident.stream() for piece in chunk.pieces(250)]
    pieces = [piece for piece in pieces if piece.end_ns <= FAULT.time_ns + 5 * NS_PER_MS]
    pieces.sort(key=lambda piece: piece.start_ns)
    (event,) = [event for piece in pieces for event in pipeline.feed(piece)]
    assert (event.kind, event.complete, event.oscillograms) == ("fault", True, ())
    assert event.distance_km == pytest.approx(FAULT.km, abs=0.3)


@pytest.fixture(scope="module")
def stored():
    return history(GRID, incident.stream())[0]


def replayed(path):
    result = replay(path, "--json")
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("source", SOURCES)
def test_from_an_archive(stored, tmp_path, source):
    events = replayed(archived(tmp_path, stored, source))
    incident.check_same(events)


def test_a_range_that_starts_in_a_long_dead_time_still_holds_the_trip(stored):
    times = TimeRange(FAULT.time_ns + 60 * NS_PER_S)
    kept = [selected.message for selected in selection.select(stored, times, fail)]
    assert kept == [message for message in stored if message.topic == "arrivals"]


@pytest.mark.parametrize("source", SOURCES)
def test_a_range_that_starts_in_the_dead_time_knows_the_reclose(stored, tmp_path, source):
    (event,) = replayed(archived(tmp_path, stored, source, TimeRange(incident.DEAD_TIME_NS)))
    assert event["follows"]
    assert event["distance_km"] == incident.expected()[1]["distance_km"]
