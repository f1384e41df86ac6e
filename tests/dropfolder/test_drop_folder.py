"""The drop folder's decisions, with a clock and a destination of the test's own."""

import io
import os
import zipfile
from pathlib import Path

import pytest

from streams.dropfolder.receipts import decode_receipt
from streams.dropfolder.watcher import MOST_DROPS_A_TURN, Waits, Watcher
from streams.files.grid.grid_file import load_grid
from streams.files.inputs import read_inputs
from streams.kafka.settings import BrokerError

TESTS = Path(__file__).parents[1]
GRID = load_grid(TESTS / "kafka" / "grid.toml")
DAT = (TESTS / "cli" / "same_metre" / "M10-TW.dat").read_bytes()
CFG = (
    "West,W,2013\n3,3A,0D\n"
    + "".join(f"{n},I{phase},{phase},,A,1,0,0,-32767,32767,1,1,P\n" for n, phase in enumerate("ABC", 1))
    + "50\n1\n1000000,4000\n"
    + "01/03/2026,00:00:49.696010054\n" * 2
    + "BINARY\n1\n+1,+1\n0,0\n"
).encode()
CFF = b"--- file type: CFG ---\n" + CFG + b"--- file type: DAT BINARY: 56000 ---\n" + DAT
CSV = b"sensor,time\nW,2026-03-01T00:00:49.696522011Z\n"
SETTLED, IMPATIENT = 3, 61


def zipped():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("r.cff", CFF)
    return data.getvalue()


class Folder:
    def __init__(self, root):
        self.root, self.now_s, self.sent, self.problems = root, 0, [], []
        self.before_confirming = lambda: None
        self.restart()

    def restart(self, destination="here", read=lambda path, report: read_inputs([path], GRID, report)):
        self.watcher = Watcher(
            self.root,
            destination,
            Waits(2, 60),
            read=read,
            send=self._send,
            report=self.problems.append,
            say=lambda _: None,
            clock=lambda: self.now_s,
        )

    def _send(self, records, _report):
        records = list(records)
        self.before_confirming()
        self.sent += records
        return len(records)

    def put(self, files):
        for name, data in files.items():
            (self.root / name).parent.mkdir(exist_ok=True)
            (self.root / name).write_bytes(data)

    def after(self, seconds):
        """How many chunks and arrivals were sent meanwhile."""
        before = len(self.sent)
        self.watcher.turn()
        self.now_s += seconds
        self.watcher.turn()
        return len(self.sent) - before


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"r.cfg": CFG}, {"r.dat": DAT}),
        ({"sub/R.DAT": DAT}, {"sub/r.cfg": CFG}),
        ({"r.cfg": CFG, "r.dat": DAT[:28000]}, {"r.dat": DAT}),
        ({"r.cfg": CFG, "r.dat": DAT[:28000].ljust(len(DAT), b"\0")}, {"r.dat": DAT}),
        ({"r.cfg": CFG[:60], "r.dat": DAT}, {"r.cfg": CFG}),
        ({"r.cfg": CFG[: CFG.index(b"+1")], "r.dat": DAT}, {"r.cfg": CFG}),
        ({"r.cff": CFF[:-1]}, {"r.cff": CFF}),
        ({"r.zip": zipped()[:-30]}, {"r.zip": zipped()}),
        ({"r.csv": CSV[:-7]}, {"r.csv": CSV}),
        ({"r.csv": b""}, {"r.csv": CSV}),
        ({"r.csv.part": CSV, ".r.csv": CSV, "~$r.csv": CSV}, {"r.csv": CSV}),
    ],
)
def test_a_record_is_sent_once_and_only_when_whole(folder, first, then):
    folder.put(first)
    assert folder.after(30) == 0
    folder.put(then)
    assert folder.after(1) == 0
    assert folder.after(SETTLED) == 1
    folder.restart()
    assert folder.after(IMPATIENT) == 0
    assert folder.problems == []


def test_nothing_is_done_until_it_is_confirmed(folder):
    def fail():
        raise BrokerError("down")

    folder.put({"r.csv": CSV})
    folder.before_confirming = fail
    with pytest.raises(BrokerError):
        folder.after(IMPATIENT)
    folder.before_confirming = lambda: None
    folder.restart()
    assert folder.after(SETTLED) == 1
    folder.restart("another broker")
    assert folder.after(SETTLED) == 1


def test_a_file_that_changes_while_it_is_sent_goes_again(folder):
    folder.put({"r.csv": CSV})
    folder.before_confirming = lambda: folder.put({"r.csv": CSV + b"E,2026-03-01T00:00:49.696622011Z\n"})
    assert folder.after(SETTLED) == 1
    folder.before_confirming = lambda: None
    assert folder.after(SETTLED) == 2


def test_a_replaced_pair_is_sent_again_but_not_half_of_it(folder):
    folder.put({"r.cfg": CFG, "r.dat": DAT})
    assert folder.after(SETTLED) == 1
    was = (folder.root / "r.dat").stat()
    while (folder.root / "r.dat").stat().st_ctime_ns == was.st_ctime_ns:  # the file clock is coarse
        os.utime(folder.root / "r.dat", ns=(was.st_atime_ns, was.st_mtime_ns))
    assert folder.after(30) == 0
    folder.put({"r.cfg": CFG.replace(b":49.", b":59.")})
    assert folder.after(SETTLED) == 1
    assert folder.sent[1].start_ns - folder.sent[0].start_ns == 10**10


def test_a_stalled_record_is_sent_in_part_and_later_whole(folder):
    folder.put({"r.cfg": CFG, "r.dat": DAT[:28000]})
    assert folder.after(IMPATIENT) == 1
    assert f"{folder.root}/r.dat: holds only 2,000" in (folder.root / "r.cfg.problems.log").read_text()
    folder.put({"r.dat": DAT})
    assert folder.after(SETTLED) == 1
    assert [chunk.samples.shape[1] for chunk in folder.sent] == [2000, 4000]


def test_bad_records_of_one_name_are_all_kept_with_their_reasons(folder):
    for text in (b"one\ntwo\n", b"three\nfour\n"):
        folder.put({"r.cfg": text, "r.dat": DAT, "r.hdr": b"notes", "good.csv": text + CSV})
        assert folder.after(IMPATIENT) == 1
    kept = sorted(folder.root.glob("set-aside/*"))
    assert [(path / "r.cfg").read_bytes() for path in kept] == [b"one\ntwo\n", b"three\nfour\n"]
    assert all("channel counts" in (path / "r.cfg.problems.log").read_text() for path in kept)
    assert all((path / "r.dat").read_bytes() == DAT and (path / "r.hdr").exists() for path in kept)
    assert not list(folder.root.glob("r.*"))


def test_a_reader_that_fails_does_not_end_the_watch(folder):
    folder.restart(read=lambda *_: 1 / 0)
    folder.put({"r.csv": CSV})
    folder.after(IMPATIENT)
    assert "ZeroDivisionError" in next(folder.root.glob("set-aside/*/*.log")).read_text()


def test_a_folder_that_goes_away_is_reported_once_and_taken_up_again(tmp_path):
    (tmp_path / "share").mkdir()
    folder = Folder(tmp_path / "share")
    folder.put({"r.csv": CSV})
    folder.root.rename(tmp_path / "gone")
    assert (folder.after(IMPATIENT), len(folder.problems)) == (0, 1)
    (tmp_path / "gone").rename(folder.root)
    assert folder.after(SETTLED) == 1


def test_a_backlog_goes_in_turns_and_receipts_leave_with_their_files(folder):
    folder.put({f"{number}.csv": CSV for number in range(MOST_DROPS_A_TURN + 5)})
    assert [folder.after(SETTLED), folder.after(0)] == [MOST_DROPS_A_TURN, 5]
    for path in list(folder.root.glob("*.csv"))[1:]:
        path.unlink()
    assert folder.after(SETTLED) == 0
    assert len(list(folder.root.glob(".faultwave/*/*"))) == 1


def test_the_first_version_of_a_receipt_is_read_and_a_damaged_one_is_not():
    data = (TESTS / "files" / "samples" / "receipt-v1.json").read_bytes()
    assert [stamp[:2] for stamp in decode_receipt(data).stamps] == [("W.cfg", 238), ("W.dat", 56000)]
    assert decode_receipt(data[:40]) is None
    assert decode_receipt(data.replace(b'"version": 1', b'"version": 2')) is None
