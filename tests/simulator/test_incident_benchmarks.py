"""The benchmarks on whole incidents and quiet signal count what they say."""

import numpy as np
from click.testing import CliRunner

from benchmarks.__main__ import main
from benchmarks.accuracy.scores import Trials
from benchmarks.incidents import HEADERS, Tally
from benchmarks.quiet import cut
from processors.model.events import Event
from streams.simulator import Conditions, Fault, simulate_stream
from tests.simulator.grids import T0, grid_of, one_line, overhead

S = 10**9


def test_lost_false_and_misplaced_faults_are_told_apart():
    grid = grid_of({"M": 1, "N": 1}, {"MN": [overhead(100.0)], "NM": [overhead(100.0)]}, [])
    tally = Tally(Trials("kind", grid))
    both = [Event("a", 0, "fault", T0, "NM", 70.02, 0.1), Event("b", 0, "fault", T0 + 9, "MN", 30.02, 0.1)]
    tally.add([Fault("MN", 30, T0), Fault("NM", 70, T0)], both, "")
    tally.add([Fault("MN", 30, T0)], [Event("at the trip", 0, "fault", T0 + S // 20, "MN", 1, 0.1)], "")
    tally.add([Fault("MN", 30, T0)], [Event("other circuit", 0, "fault", T0, "NM", 70, 0.1)], "")
    tally.add([], [Event("c", 0, "fault", T0, "MN", 5, 0.1), Event("c", 1, "retracted", T0)], "")
    row = dict(zip(HEADERS, tally.row(), strict=True))
    assert [row[name] for name in ("Faults", "Lost", "False", "Wrong line")] == ["4", "1", "1", "1"]
    assert (row["Median m"], row["Inside %"]) == ("20", "67")
    assert int(row["Alarms"]) >= 4


def test_a_failed_reclose_counts_as_two_faults():
    result = CliRunner().invoke(main, ["incidents", "--quick", "--only", "failed"], catch_exceptions=False)
    assert result.stdout.splitlines()[-1].split()[:4] == ["reclose", "failed", "2", "4"]


def test_records_cut_from_a_stream_keep_its_samples_and_times():
    *_, chunk = simulate_stream(one_line(), [], Conditions(), T0, 32 * 10**6, 16_000)
    first, second = cut(chunk, 8)
    assert (first.start_ns, second.start_ns) == (chunk.start_ns, chunk.start_ns + 8 * 10**6)
    assert first.ends_run
    assert np.array_equal(np.hstack([first.samples, second.samples]), chunk.samples)
