"""Relays' records from files, arrays and the drop folder."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from faultwave import Waveform, locate
from processors.detection import Detector
from processors.model.records import SLOW_RECORD
from processors.monitoring.health import HealthMonitor
from streams.drivers.edge import Edge
from streams.drivers.runner import locate_all
from streams.files.inputs import read_inputs
from tests.dropfolder.test_drop_folder import SETTLED, Folder
from tests.files import records
from tests.slow_records import FAULT, GRID, START_NS, fast, only, slow, streams, write


def check(events):
    (event,) = events
    assert (event.kind, event.line, event.phases) == ("fault", FAULT.line, "AG")
    return event


@pytest.mark.parametrize("rate_hz", [625, 4000])
def test_slow_records_alone(tmp_path, rate_hz):
    for run in streams():
        write(tmp_path, "relay", slow(run, rate_hz))
    check(locate(GRID, tmp_path))


def test_slow_arrays_and_tables(tmp_path):
    waveforms = []
    for run in map(slow, streams()):
        rows = {c.role: row * c.scale + c.offset for c, row in zip(run.channels, run.samples, strict=True)}
        waveforms.append(Waveform(run.sensor, rows, 4000, START_NS))
        heading = ",".join(["time (s)", *(GRID.sensors[run.sensor].channels[role] for role in rows)])
        table = np.column_stack([np.arange(run.count) / 4000, *rows.values()])
        np.savetxt(tmp_path / f"{run.sensor}.csv", table, "%.6f", ",", header=heading, comments="")
    check(locate(GRID, waveforms))
    check(locate(GRID, tmp_path, time_zero_ns=START_NS))


def test_a_slow_record_gives_what_the_fast_one_lacks(tmp_path):
    for run in streams():
        write(tmp_path, "waves", only(fast(run), "i"))
        write(tmp_path, "relay", slow(run))
    problems = []
    event = check(locate(GRID, tmp_path, problems.append))
    assert problems == []
    assert event.distance_km == pytest.approx(FAULT.km, abs=0.3)
    assert event.cleared_after_ms is not None


def test_through_the_drop_folder(tmp_path):
    folder = Folder(tmp_path)
    folder.restart(read=lambda path, report: read_inputs([path], GRID, report))
    for run in streams():
        write(tmp_path, "waves", only(fast(run), "i"))
        write(tmp_path, "relay", slow(run))
    for _ in range(3):
        folder.watcher.turn()
        folder.now_s += SETTLED
    assert all(problem.is_warning for problem in folder.problems)
    assert check(locate_all(GRID, folder.sent)).cleared_after_ms is not None


@pytest.mark.parametrize(
    "stretches",
    [[(1000, 50), (10**6, 5003), (2000, 300)], [(1600 - cycle, 32) for cycle in range(10)]],
    ids=["fast in the middle", "tracked, by stamps alone"],
)
def test_a_record_of_several_rates_is_one_recording(tmp_path, stretches):
    times_s = np.cumsum(np.concatenate([np.full(n, 1 / rate_hz) for rate_hz, n in stretches]))
    times_s -= times_s[0]
    wave = np.cos(2 * np.pi * 50 * times_s) * np.where(times_s > 0.051, 5000, 500)
    stops = np.cumsum([n for _, n in stretches])
    declared = ["3", *(f"{rate_hz},{stop}" for (rate_hz, _), stop in zip(stretches, stops, strict=True))]
    path = records.write(
        tmp_path,
        [(round(value), 0, 0) for value in wave],
        stamps=[round(time_s * 1e9) for time_s in times_s],
        rates=declared if len(stretches) == 3 else ("0", f"0,{len(wave)}"),
    )
    chunks, problems = records.read(path)
    detector, monitor = Detector(records.GRID, "N"), HealthMonitor()
    found = [part.arrival for chunk in chunks for part in detector.feed(chunk)]
    parts = [arrival for arrival in found if SLOW_RECORD in arrival.flags]
    assert problems == []
    assert len({part.oscillogram.trigger_ns for part in parts}) == 1
    assert parts[0].time_ns - records.START_NS < 15e6 < 140e6 < parts[-1].end_ns - records.START_NS
    for chunk in chunks:
        monitor.hear(chunk, records.START_NS, is_slow=chunk.rate_hz < 90_000)
    assert monitor.poll(records.START_NS, records.START_NS + 10**13) == []


def test_a_relays_record_neither_breaks_nor_hides_the_silence_of_a_stream():
    run, monitor = replace(streams()[0], ends_run=False), HealthMonitor()
    monitor.hear(run.cut(0, 100), START_NS)
    monitor.hear(slow(run), START_NS, is_slow=True)
    assert [health.condition for health in monitor.poll(START_NS, START_NS + 10**11)] == ["silent"]


def test_a_long_triggered_record_starts_no_heartbeats_in_edge_mode():
    relay = slow(streams()[0], 1000)
    long = replace(relay, samples=np.tile(relay.samples[:, :20], 400))
    assert list(Edge(GRID, clock=count(0, 20).__next__).screen([long], pytest.fail)) == []
