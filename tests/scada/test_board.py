"""Which fault a line shows, and what joins the queue."""

import shutil
import sqlite3
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from processors.model.events import Estimate
from processors.monitoring.health import Health
from streams.problems import InputError
from streams.scada.outbox import Outbox
from streams.scada.store import STORE_FILE, Store
from tests.scada.conftest import AT, GRID, START_NS, fault, open_board, take

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def board(tmp_path):
    board = open_board(tmp_path)
    yield board
    board.store.close()


def shown(board, *names):
    values = {reading.address: reading.value for reading in board.present()}
    return [values[AT[name]] for name in names or ("distance_from", "fault_count")]


def queued(board, protocol="dnp3"):
    """The distance, the count and the second of each change that waits."""
    board.set_live(True)
    outbox, found = Outbox(board, protocol), []
    while parcel := outbox.next_parcel():
        first, last = parcel.readings[0], parcel.readings[-1]
        found.append((first.value, last.value, (first.time_ns - START_NS) / 1e9))
    return found


def test_nothing_is_good_until_kafka_has_been_read(board):
    take(board, fault("a", 40.0))
    assert [one.is_stale for one in board.present() if one.address in AT.values()] == [True] * 10
    board.set_live(True)
    assert not any(one.is_stale for one in board.present())


def test_repeated_messages_and_idle_revisions_change_nothing(board):
    first, second = fault("a", 40.1), fault("a", 40.0, revision=2)
    take(board, first, second, first, second, replace(second, revision=3, fault_current_a=9e3))
    take(board, fault("b", 7.0, revision=2, kind="retracted"), fault("b", 7.0))
    take(board, fault("c", 9.0, 5, kind="disturbance"))
    assert queued(board) == [(40_100, 1, 0), (40_000, 1, 0)]


def test_a_late_older_fault_is_counted_and_sent_but_the_newer_stays(board):
    take(board, fault("new", 70.0, 60), fault("old", 40.0))
    assert shown(board) == [70_000, 2]
    assert queued(board) == [(70_000, 1, 60), (40_000, 2, 0), (70_000, 2, 60)]
    take(board, fault("old", None, revision=2, kind="retracted"))
    assert shown(board) == [70_000, 2]


def test_a_fault_dated_in_the_future_does_not_hide_the_next(board):
    board.take([(fault("a", 40.0, 1e8), START_NS), (fault("b", 70.0, 60), START_NS + 61 * 10**9)], {})
    assert shown(board) == [70_000, 2]


@pytest.mark.parametrize(
    ("after_s", "follows", "left_m"), [(600, None, None), (0.001, None, 40_000), (15, "a", 40_000)]
)
def test_a_withdrawal_uncovers_only_a_fault_of_the_same_incident(board, after_s, follows, left_m):
    take(board, fault("a", 40.0), fault("b", 70.0, after_s, follows=follows))
    take(board, fault("b", 70.0, after_s, revision=2, kind="disturbance"))
    assert shown(board) == [left_m, 2]


def test_a_fault_that_comes_back_is_not_counted_again(board):
    take(board, fault("a", 40.0), fault("a", 40.0, revision=2, kind="external"), fault("a", 41.0, revision=3))
    assert queued(board) == [(40_000, 1, 0), (None, 1, 0), (41_000, 1, 0)]


def test_a_fault_that_moves_to_another_line_leaves_the_first_invalid(tmp_path):
    board = open_board(
        tmp_path, replace(GRID, lines={**GRID.lines, "L2": replace(GRID.lines["L1"], id="L2")})
    )
    take(board, fault("a", 99.0), fault("a", 1.0, revision=2, line="L2"))
    assert shown(board) == [None, 1]
    assert queued(board)[-1] == (1000, 1, 0)


@pytest.mark.parametrize("line", [None, "not in the grid"])
def test_a_fault_on_no_known_line_is_counted_by_the_gateway(board, line):
    take(board, fault("a", None, line=line), fault("a", None, revision=2, line=line))
    assert [(one.value, one.time_ns) for one in board.present() if one.address == 9] == [(1, START_NS)]
    assert shown(board) == [None, 0]


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        (fault("a", None, phases=None), [None, None, None, None, 0]),
        (fault("a", 100.1, phases="CAG"), [100_100, 0, 150, 13, 0]),
        (fault("a", 103.0, phases="PN", flags=("length_mismatch:L1",)), [103_000, None, 150, 48, 1]),
        (fault("a", 40.0, alternatives=(Estimate("m", "L1", 60.0, 0.1),)), [40_000, 60_000, 150, 10, 1]),
    ],
    ids=["no place", "just past the end", "far past the end", "ambiguous"],
)
def test_values(board, event, expected):
    take(board, event)
    assert shown(board, "distance_from", "distance_to", "uncertainty", "phases", "doubtful") == expected


def test_a_line_is_healthy_when_no_sensor_has_trouble(board):
    now_ns = time.time_ns()

    def after(sensor, state, second, condition="unlocked_clock"):
        take(board, Health(sensor, condition, state, now_ns + second * 10**9, ""))
        return shown(board, "sensors_healthy")[0]

    steps = [("W", "begins", 0), ("E", "begins", 1), ("W", "ends", 2), ("E", "ends", 3), ("W", "begins", 0)]
    assert [after(*step) for step in steps] == [0, 0, 0, 1, 1]
    assert after("E", "seen", 4, "dead") == 0
    board.judge_health(now_ns + 25 * 3600 * 10**9)
    assert shown(board, "sensors_healthy") == [1]


def test_offsets_and_changes_are_stored_together_or_not_at_all(board):
    def failing():
        yield fault("a", 40.0), START_NS
        raise sqlite3.OperationalError("disk full")

    with pytest.raises(sqlite3.Error):
        board.take(failing(), {("locations", 0): (1, "")})
    assert (board.store.positions(), board.store.known("a"), board.store.queued_after(0)) == ({}, None, None)


def test_version_1_of_the_stored_state_opens(tmp_path):
    shutil.copy(SAMPLES / "points-v1.csv", tmp_path / "points.csv")
    with closing(sqlite3.connect(tmp_path / STORE_FILE)) as db:
        db.executescript((SAMPLES / "scada-v1.sql").read_text())
    board = open_board(tmp_path)
    take(board, fault("a", 40.0))
    assert shown(board, "distance_from", "fault_count", "sensors_healthy") == [70_000, 2, 0]
    assert queued(board, "dnp3") == [(40_000, 1, 0), (70_000, 2, 60)]
    assert queued(board, "iec104") == [(70_000, 2, 60)]
    assert board.store.positions() == {("faultwave.locations", 0): (2, "")}


def test_a_store_that_is_in_use_newer_or_damaged_is_refused(tmp_path):
    with closing(Store(tmp_path)), pytest.raises(InputError, match="another gateway"):
        Store(tmp_path)
    with closing(sqlite3.connect(tmp_path / STORE_FILE)) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="later faultwave"):
        Store(tmp_path)
    (tmp_path / STORE_FILE).write_text("not a database" * 100)
    with pytest.raises(InputError, match="cannot be opened"):
        Store(tmp_path)
