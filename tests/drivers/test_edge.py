"""Edge mode with no broker: what it sends goes through the wire encoding to a locator."""

import subprocess
import sys
import time
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from faultwave.examples import EXAMPLES
from processors.model.records import NO_FRONT, Channel, Chunk, Detection
from processors.model.timebase import NS_PER_MS, NS_PER_S
from processors.monitoring.health import HealthMonitor
from streams.drivers.edge import Edge
from streams.drivers.runner import locate_all
from streams.dropfolder.screening import Screening
from streams.dropfolder.watcher import Waits, Watcher
from streams.files.comtrade import write_record
from streams.files.grid.grid_file import load_grid
from streams.files.inputs import read_inputs
from streams.kafka.publisher import messages
from streams.kafka.settings import ARRIVALS, CAPTURES, BrokerError
from streams.simulator import Conditions, Fault, simulate_records, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS as START_NS
from streams.wire.arrivals import decode_arrival_or_timeout
from streams.wire.chunks import decode_chunk
from streams.wire.events import encode_event

GRID = load_grid(EXAMPLES["single-ended"])
(SENSOR,) = GRID.sensors.values()
AT_NS = START_NS + 200 * NS_PER_MS


def fail(problem):
    pytest.fail(str(problem))


def received(grid, outgoing):
    """The arrivals and the keys of the captures, as read from the wire."""
    sent = [message for record in outgoing for message in messages(record, grid)]
    values = dict.fromkeys(value for topic, _, value in sent if topic == ARRIVALS)
    captures = {key for topic, key, value in sent if topic == CAPTURES and decode_chunk(value).count}
    return [decode_arrival_or_timeout(value) for value in values], captures


def events(grid, records):
    return [encode_event(event) for event in locate_all(grid, records)]


def found(outgoing):
    return [record.arrival for record in outgoing if isinstance(record, Detection)]


@pytest.mark.parametrize(
    ("example", "faults"),
    [
        ("two-ended", [(200, {}), (700, {"phases": "BC"})]),
        ("two-ended", [(200, {"angle_deg": 0, "ohm": 1})]),
        ("two-ended", [(200, {"ohm": 100}), (220, {"ohm": 1})]),
        ("hvdc", [(200, {"phases": "PG"}), (700, {"phases": "PN"})]),
        ("dc-ring", [(200, {"phases": "PG", "ohm": 40}), (700, {"phases": "PN", "ohm": 2, "onset_ms": 20})]),
    ],
    ids=["ac", "voltage-zero", "restrike", "hvdc", "slow-dc"],
)
def test_a_stream_gives_the_same_events(example, faults):
    grid = load_grid(EXAMPLES[example])
    line = next(iter(grid.lines.values()))
    faults = [Fault(line.id, 0.3 * line.length_km, START_NS + ms * NS_PER_MS, **more) for ms, more in faults]
    chunks = list(simulate_stream(grid, faults, Conditions(seed=3), START_NS, NS_PER_S))
    arrivals, captures = received(grid, Edge(grid, is_live=True).screen(chunks, fail))
    assert events(grid, arrivals) == events(grid, chunks) != []
    assert captures == {arrival.id for arrival in arrivals}
    if faults[0].angle_deg == 0:
        assert any(NO_FRONT in arrival.flags for arrival in arrivals)


def test_triggered_records_give_the_same_events_even_when_repeated():
    grid = load_grid(EXAMPLES["two-ended"])
    faults = [Fault("North-Central", km, AT_NS + km * NS_PER_S) for km in (40, 10)]
    chunks = [chunk for fault in faults for chunk in 2 * simulate_records(grid, [fault])]
    outgoing = list(Edge(grid).screen(chunks, fail))
    assert all(isinstance(record, Detection) for record in outgoing)
    assert events(grid, received(grid, outgoing)[0]) == events(grid, chunks) != []


@pytest.fixture(scope="module")
def recording():
    """A run with a fault, its arrivals, and the sample of its front."""
    fault = Fault(SENSOR.line, 30, AT_NS)
    (whole,) = simulate_stream(GRID, [fault], Conditions(), START_NS, 230 * NS_PER_MS, 10**6)
    arrivals = found(Edge(GRID).screen([whole], fail))
    return whole, arrivals, (arrivals[0].time_ns - whole.start_ns) // 1000


def write_halves(folder, whole, seam):
    for name, part in (("a", whole.cut(0, seam)), ("b", whole.cut(seam, whole.count))):
        names = [SENSOR.channels[channel.role] for channel in whole.channels]
        write_record(folder / f"{name}.cfg", "site", SENSOR.recorder, GRID.frequency_hz, part, names)


@pytest.mark.parametrize("after_front", [-10, 0, 3, 500])
def test_a_seam_between_files_changes_nothing(recording, tmp_path, after_front):
    whole, expected, front = recording
    write_halves(tmp_path, whole, front + after_front)
    arrivals = found(Edge(GRID).screen(read_inputs([tmp_path], GRID, fail), fail))
    assert [len(arrival.fronts) for arrival in arrivals] == [len(arrival.fronts) for arrival in expected]
    assert arrivals[0].time_ns == pytest.approx(expected[0].time_ns, abs=2, rel=0)


class Folder:
    def __init__(self, path, grid=GRID):
        self.now_s, self.sent, self.is_down = 0.0, [], False
        self.receipts = lambda: len(list(path.glob(".faultwave/*/*.json")))
        self.screening = Screening(Edge(grid, clock=lambda: self.now_s), self.deliver, 0, fail)
        self.watcher = Watcher(
            path,
            "here",
            Waits(0, 60),
            read=lambda path, report: read_inputs([path], grid, report),
            send=self.screening.send,
            report=fail,
            say=print,
            is_done_later=self.screening.is_done_later,
        )

    def deliver(self, records, _report):
        if self.is_down:
            raise BrokerError("away")
        self.sent += records
        return len(records)

    def turns(self):
        for _ in range(3):
            self.watcher.turn()
            self.screening.attend()


def test_a_watched_folder_joins_its_files(recording, tmp_path):
    whole, expected, front = recording
    write_halves(tmp_path, whole, front)
    folder = Folder(tmp_path)
    folder.turns()
    front_id, oscillogram_id = (arrival.id for arrival in expected)
    assert [arrival.id for arrival in found(folder.sent)] == [front_id]
    assert folder.receipts() == 1
    folder.now_s = 60
    count = len(folder.sent)
    folder.turns()
    assert folder.receipts() == 2
    # The run's end cuts the oscillogram short. The files have stopped, and so have the heartbeats.
    assert [record.arrival.id for record in folder.sent[count:]] == [oscillogram_id]


def test_a_capture_cut_short_has_no_receipt_until_the_broker_holds_it(recording, tmp_path):
    whole, _, front = recording
    write_halves(tmp_path, whole, front + 500)
    for path in tmp_path.glob("b.*"):
        path.unlink()
    folder = Folder(tmp_path)
    folder.turns()
    folder.now_s, folder.is_down = 60, True
    for _ in range(2):
        with pytest.raises(BrokerError):
            folder.turns()
    assert (folder.sent, folder.receipts()) == ([], 0)
    folder.is_down = False
    folder.turns()
    assert (len(found(folder.sent)), folder.receipts()) == (1, 1)


@pytest.mark.parametrize("is_live", [True, False])
def test_health_hears_heartbeats_and_misses_them(monkeypatch, is_live):
    """Live chunks of a second, or files of 200 s, which is more than health waits."""
    step_s, now_s = (1 if is_live else 200), 0
    flat = np.zeros((1, 100_000 * step_s), np.int16)
    monkeypatch.setattr(time, "time_ns", lambda: START_NS + now_s * NS_PER_S)
    edge, monitor, told = Edge(GRID, is_live=is_live, clock=lambda: now_s), HealthMonitor(), []
    last_s = 200 if is_live else 400
    for now_s in range(1, 1500):
        outgoing = list(edge.attend(5, fail))
        if now_s <= last_s and now_s % step_s == 0:
            start_ns = START_NS + (now_s - step_s) * NS_PER_S
            chunk = Chunk(
                SENSOR.id, start_ns, Fraction(100_000), (Channel("ia"),), flat, ends_run=not is_live
            )
            outgoing += edge.feed([chunk], fail)
        for record in outgoing:
            ((_, _, value),) = messages(record, GRID)
            monitor.hear(decode_chunk(value), time.time_ns())
        told += [(now_s, health.condition) for health in monitor.poll(time.time_ns(), time.time_ns())]
    ((when_s, condition),) = told
    assert condition == "silent"
    assert last_s + 160 < when_s < last_s + 2 * step_s + 190


def test_a_heartbeat_tells_of_a_clock_that_was_unlocked_in_between(recording):
    pieces = list(recording[0].pieces(10_000))[:4]
    pieces[1] = replace(pieces[1], clock_locked=False)
    edge = Edge(GRID, is_live=True, clock=iter([0, 1, 10, 20]).__next__)
    assert [beat.clock_locked for beat in edge.screen(pieces, fail)] == [True, False, True]


def test_unusable_chunks_are_reported_and_the_rest_is_screened(recording):
    whole, expected, _ = recording
    problems = []
    bad = [replace(whole, sensor="nobody"), replace(whole, rate_hz=Fraction(100))]
    assert found(Edge(GRID).screen([*bad, whole], problems.append)) == expected
    assert "not in the grid" in problems[0].cause
    assert "too slow" in problems[1].cause


def test_help_imports_no_numpy():
    script = (
        "import sys; from faultwave.cli import main; main(['--help'], standalone_mode=False);"
        "sys.exit('numpy' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (result.returncode, "locate" in result.stdout) == (0, True)
