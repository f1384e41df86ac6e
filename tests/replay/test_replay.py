"""Replay from archives, which needs no broker."""

import io
import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from faultwave.cli import main
from faultwave.examples import EXAMPLES
from processors.model.events import Event
from processors.model.records import Arrival, Chunk, Front
from processors.model.timebase import NS_PER_MS, NS_PER_S, format_time
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import load_grid
from streams.replay.archive import Contents, read_archive, write_archive
from streams.replay.rerun import paced
from streams.replay.selection import Message, TimeRange, select
from streams.simulator import Conditions, random_faults, simulate_records, simulate_stream
from streams.wire.arrivals import encode_arrival
from streams.wire.chunks import decode_chunk, encode_chunk, encode_in_pieces
from streams.wire.events import encode_event
from tests.kafka.conftest import GRID_PATH

GRID = load_grid(GRID_PATH)
SAMPLE = Path(__file__).parent / "samples" / "archive-v1.fwar"
START_NS = 1_780_000_000 * NS_PER_S


def history(grid, records):
    """What the workers would have stored, and the events."""
    found = []
    events = locate_all(grid, records, on_detection=found.append)
    arrivals = [one for one in records if isinstance(one, Arrival)] + [one.arrival for one in found]
    messages = [Message("locations", event.id.encode(), encode_event(event)) for event in events]
    messages += [Message("arrivals", b"zone", encode_arrival(arrival)) for arrival in arrivals]
    messages += [
        Message("waveforms", one.sensor.encode(), encode_chunk(one))
        for one in records
        if not isinstance(one, Arrival)
    ]
    messages += [
        Message("captures", one.arrival.id.encode(), piece)
        for one in found
        for piece in encode_in_pieces(one.capture, 20_000)
    ]
    return messages, events


def archived(folder, messages, source="waveforms", times=TimeRange()):  # noqa: B008 (frozen)
    path = folder / f"{source}.fwar"
    kept = [message for message in messages if message.topic in (source, "arrivals", "locations")]
    with path.open("wb") as file:
        write_archive(file, Contents(source, times), (one.message for one in select(kept, times, print)))
    return path


def replay(path, *options, grid=GRID_PATH):
    return CliRunner().invoke(main, list(map(str, ["replay", "--grid", grid, "--archive", path, *options])))


def answers(lines):
    return [{**json.loads(line), "id": 0, "revision": 0} for line in lines]


def replayed(path, *options, grid=GRID_PATH):
    result = replay(path, "--json", *options, grid=grid)
    assert result.exit_code == 0, result.output
    return answers(result.stdout.splitlines())


def timed(at_ns):
    """A fault at 30 km, as arrival times."""
    return [Arrival("W", (Front(at_ns + 101_351, 1),)), Arrival("E", (Front(at_ns + 236_486, 1),))]


@pytest.fixture(scope="module")
def three():
    faults = random_faults(GRID, 3, seed=2)
    messages, events = history(GRID, simulate_records(GRID, faults))
    assert [event.distance_km for event in events] == pytest.approx([fault.km for fault in faults], abs=0.3)
    return messages, events


@pytest.mark.parametrize(("example", "span_ms"), [("two-ended", 40), ("hvdc", 40), ("dc-ring", 400)])
@pytest.mark.parametrize("streamed", [False, True])
def test_the_same_grid_gives_the_same_faults(tmp_path, example, span_ms, streamed):
    grid = load_grid(EXAMPLES[example])
    faults, span_ns = random_faults(grid, 2, seed=4), span_ms * NS_PER_MS
    records = simulate_records(grid, faults)
    if streamed:
        start_ns = faults[0].time_ns - span_ns // 2
        records = list(simulate_stream(grid, faults[:1], Conditions(), start_ns, span_ns, 1000))
    messages, events = history(grid, records)
    found = [(event.line, event.distance_km) for event in events if event.kind == "fault"]
    assert found == [
        (fault.line, pytest.approx(fault.km, abs=0.4)) for fault in faults[: 1 if streamed else 2]
    ]
    for source in ("waveforms", "captures", "arrivals"):
        path = archived(tmp_path, messages, source)
        assert replayed(path, grid=EXAMPLES[example]) == answers(map(encode_event, events)), source


@pytest.mark.parametrize("source", ["waveforms", "captures"])
def test_the_samples_alone_give_the_faults(tmp_path, three, source):
    messages, events = three
    path = archived(tmp_path, [message for message in messages if message.topic == source], source)
    assert replayed(path) == answers(map(encode_event, events))


def test_a_fault_at_an_edge_is_whole_or_absent(tmp_path, three):
    messages, events = three
    expected = answers(map(encode_event, events))
    for edge_ns, before in ((events[1].time_ns, 1), (events[1].time_ns + 1, 2)):
        assert replayed(archived(tmp_path, messages, times=TimeRange(None, edge_ns))) == expected[:before]
        assert replayed(archived(tmp_path, messages), "--from", format_time(edge_ns)) == expected[before:]


def test_expired_samples_are_reported_and_lose_no_fault(tmp_path, three):
    messages, events = three
    result = replay(archived(tmp_path, [one for one in messages if one.topic != "waveforms"]), "--json")
    assert "have no samples left" in result.stderr
    assert answers(result.stdout.splitlines()) == answers(map(encode_event, events))


def test_a_heartbeat_at_the_very_time_of_an_arrival_loses_no_fault(tmp_path, three):
    messages, events = three
    channels = decode_chunk(next(one.value for one in messages if one.topic == "waveforms")).channels
    nothing = np.zeros((len(channels), 0), np.int16)
    beats = [
        Message(
            "waveforms",
            fit.sensor.encode(),
            encode_chunk(Chunk(fit.sensor, fit.time_ns, Fraction(10**6), channels, nothing)),
        )
        for fit in events[0].arrivals
    ]
    path = archived(tmp_path, [one for one in messages if one.topic != "waveforms"] + beats)
    assert replayed(path) == answers(map(encode_event, events))


def test_compare_lists_changed_new_and_gone(tmp_path):
    old, events = history(GRID, timed(START_NS) + timed(START_NS + 60 * NS_PER_S))
    new, _ = history(GRID, timed(START_NS) + timed(START_NS + 120 * NS_PER_S))
    path = archived(tmp_path, old[: len(events)] + new[len(events) :])
    assert "1 same, 1 gone, 1 new" in replay(path, "--compare").stderr
    other = tmp_path / "other.toml"
    other.write_text(GRID_PATH.read_text().replace('id = "W"', 'id = "W"\ndelay_us = 2'))
    moved, gone, added = map(json.loads, replay(path, "--compare", "--json", grid=other).stdout.splitlines())
    assert moved["after"]["distance_km"] == pytest.approx(moved["before"]["distance_km"] - 0.296, abs=0.002)
    assert (moved["change"], gone["after"], added["before"]) == ("changed", None, None)
    assert "distance -0.29" in replay(path, "--compare", grid=other).stdout


def test_a_retracted_original_is_not_gone(tmp_path):
    messages, (event,) = history(GRID, timed(START_NS))
    revisions = [replace(event, id="other"), Event("other", 2, "retracted", event.time_ns)]
    path = archived(tmp_path, [Message("locations", b"", encode_event(e)) for e in revisions] + messages)
    assert "events: 1 same." in replay(path, "--compare").stderr


def test_version_1_stays_readable_and_a_file_is_never_replaced(tmp_path):
    assert replay(SAMPLE, "--out", tmp_path / "out").exit_code == 0
    assert replay(SAMPLE, "--out", tmp_path / "out").exit_code == 2
    (event,) = answers((tmp_path / "out").read_text().splitlines())
    assert (event["line"], event["distance_km"]) == ("L1", pytest.approx(30, abs=0.05))
    assert "L1" in replay(SAMPLE).stdout
    assert "L1" in replay(SAMPLE, "--speed", 1).stdout


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.data())
def test_damage_is_reported_and_costs_one_message_at_most(tmp_path_factory, data):
    messages = [Message("waveforms", b"W", bytes([number]) * 40) for number in range(5)]
    write_archive(file := io.BytesIO(), Contents("waveforms", TimeRange()), messages)
    content = bytearray(file.getvalue())
    at = data.draw(st.integers(8, len(content) - 1))
    if is_cut := data.draw(st.booleans()):
        del content[at:]
    else:
        content[at] ^= data.draw(st.integers(1, 255))
    path = tmp_path_factory.getbasetemp() / "damaged.fwar"
    path.write_bytes(content)
    problems = []
    values = [message.value for message in read_archive(path, problems.append)]
    assert problems
    assert set(values) <= {message.value for message in messages}
    assert is_cut or len(values) >= 4


def test_a_damaged_first_frame_loses_no_fault(tmp_path):
    content = bytearray(SAMPLE.read_bytes())
    content[50] ^= 1
    (tmp_path / "a").write_bytes(content)
    result = replay(tmp_path / "a", "--json")
    assert (result.exit_code, "bytes 8 to" in result.stderr) == (1, True)
    assert answers(result.stdout.splitlines()) == replayed(SAMPLE)


@pytest.mark.parametrize(("content", "words"), [(b"", "not an archive"), (b"FWAR\2\0\0\0", "version 2")])
def test_other_files_are_refused(tmp_path, content, words):
    (tmp_path / "a").write_bytes(content)
    result = replay(tmp_path / "a")
    assert (result.exit_code, words in result.stderr) == (1, True)


@pytest.mark.parametrize(
    "options",
    ["--from yesterday", "--from 2026-03-02 --to 2026-03-01", "--speed nan", "--speed 0", "--out-prefix a"],
)
def test_wrong_usage(options):
    assert replay(SAMPLE, *options.split()).exit_code == 2


def test_pacing_keeps_the_gaps_and_does_not_drift():
    now_s, seen_s = [5.0], []
    events = [Event("", 1, "fault", START_NS + at_s * NS_PER_S) for at_s in (0, 10, 11, 30)]
    for _ in paced(events, 2, lambda: sum(now_s), now_s.append):
        seen_s.append(sum(now_s))
        now_s.append(1.0)
    assert seen_s == [5, 10, 11, 20]
