"""What the gateway must not forget. Kafka's offsets and the changes that they caused are stored together."""

import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec

from processors.monitoring.health import Health
from streams.problems import InputError, Problem

STORE_FILE = "scada.sqlite"
STORE_VERSION = 1
# Design choices. At three revisions a fault, the queue holds years of a large grid's faults.
MAX_QUEUED = 10_000
# Far more than can pass between an event and its last revision.
_MAX_EVENTS = 100_000

_SCHEMA = """
CREATE TABLE events (id TEXT PRIMARY KEY, line TEXT, rank_ns INT, body BLOB);
CREATE INDEX events_by_line ON events (line, rank_ns, id);
CREATE TABLE shown (line TEXT PRIMARY KEY, body BLOB);
CREATE TABLE queue (number INTEGER PRIMARY KEY AUTOINCREMENT, body BLOB);
CREATE TABLE confirmed (protocol TEXT PRIMARY KEY, number INT);
CREATE TABLE health (
    sensor TEXT, line TEXT, condition TEXT, time_ns INT, state TEXT, PRIMARY KEY (sensor, line, condition)
);
CREATE TABLE offsets (topic TEXT, partition INT, next INT, marks TEXT, PRIMARY KEY (topic, partition));
"""


class Change(msgspec.Struct, frozen=True):
    """A line's points as one fault leaves them. It names no address, so it outlasts a change of map."""

    line: str
    event: str
    time_ns: int
    values: dict[str, int | None]


class Known(msgspec.Struct, frozen=True):
    """An event, as of its last revision."""

    revision: int
    logged_ns: int  # when Kafka took its first revision
    counted_on: tuple[str, ...]
    fault: Change | None
    follows: str | None = None

    @property
    def rank_ns(self) -> int:
        """A fault dated in the future by a wrong clock must not hide all those that follow it."""
        return min(self.fault.time_ns, self.logged_ns) if self.fault else 0


class Notice(NamedTuple):
    sensor: str
    line: str
    time_ns: int
    state: str


class Store:
    def __init__(self, folder: Path) -> None:
        """Raises `InputError`."""
        self.path = folder / STORE_FILE
        try:
            self._db = sqlite3.connect(self.path, timeout=1.0, isolation_level=None)
            # Two gateways on one queue would each release what the other's master has not seen.
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")
            self._db.executescript("BEGIN EXCLUSIVE; COMMIT;")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version == 0:
                self._db.executescript(f"BEGIN; {_SCHEMA} PRAGMA user_version = {STORE_VERSION}; COMMIT;")
        except sqlite3.Error as error:
            cause = f"cannot be opened: {error}"
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                cause = "another gateway is using it. Give each its own --data-dir"
            raise InputError(Problem(str(self.path), "", cause)) from None
        if version > STORE_VERSION:
            self.close()
            cause = f"has version {version}, from a later faultwave; this one reads {STORE_VERSION}"
            raise InputError(Problem(str(self.path), "", cause))

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def reading_up_to(self, positions: Mapping[tuple[str, int], tuple[int, str]]) -> Iterator[None]:
        """One transaction."""
        self._db.execute("BEGIN")
        with self._db:
            yield
            rows = [(*place, *position) for place, position in positions.items()]
            self._db.executemany("INSERT OR REPLACE INTO offsets VALUES (?, ?, ?, ?)", rows)
            for table, most in (("queue", MAX_QUEUED), ("events", _MAX_EVENTS)):
                self._db.execute(
                    f"DELETE FROM {table} WHERE rowid <= (SELECT max(rowid) FROM {table}) - ?", (most,)
                )

    def positions(self) -> dict[tuple[str, int], tuple[int, str]]:
        return {row[:2]: row[2:] for row in self._db.execute("SELECT * FROM offsets")}

    def known(self, event: str) -> Known | None:
        return self._one_event("WHERE id = ?", event)

    def newest_fault(self, line: str) -> Known | None:
        return self._one_event("WHERE line = ? ORDER BY rank_ns DESC, id DESC LIMIT 1", line)

    def _one_event(self, choice: str, key: str) -> Known | None:
        row = self._db.execute(f"SELECT body FROM events {choice}", (key,)).fetchone()
        return msgspec.json.decode(row[0], type=Known) if row else None

    def remember(self, event: str, known: Known) -> None:
        row = event, known.fault.line if known.fault else None, known.rank_ns, msgspec.json.encode(known)
        self._db.execute("INSERT OR REPLACE INTO events VALUES (?, ?, ?, ?)", row)

    def shown(self) -> dict[str, Change]:
        rows = self._db.execute("SELECT * FROM shown")
        return {line: msgspec.json.decode(body, type=Change) for line, body in rows}

    def show(self, change: Change) -> None:
        """It becomes the line's present state, and joins the queue."""
        body = msgspec.json.encode(change)
        self._db.execute("INSERT OR REPLACE INTO shown VALUES (?, ?)", (change.line, body))
        self._db.execute("INSERT INTO queue (body) VALUES (?)", (body,))

    def queued_after(self, number: int) -> tuple[int, Change] | None:
        query = "SELECT * FROM queue WHERE number > ? ORDER BY number LIMIT 1"
        row = self._db.execute(query, (number,)).fetchone()
        return (row[0], msgspec.json.decode(row[1], type=Change)) if row else None

    def confirmed(self, protocol: str) -> int:
        row = self._db.execute("SELECT number FROM confirmed WHERE protocol = ?", (protocol,)).fetchone()
        return int(row[0]) if row else 0

    def confirm(self, protocol: str, number: int) -> None:
        if number > self.confirmed(protocol):
            self._db.execute("INSERT OR REPLACE INTO confirmed VALUES (?, ?)", (protocol, number))

    def note(self, health: Health) -> None:
        # What an event saw must not take the place of trouble that stands under the same name.
        condition = f"{health.condition}:{health.role or ''}" + ":seen" * (health.state == "seen")
        self._db.execute(
            "INSERT INTO health VALUES (?, ?, ?, ?, ?) ON CONFLICT (sensor, line, condition) DO UPDATE "
            "SET time_ns = excluded.time_ns, state = excluded.state WHERE excluded.time_ns >= time_ns",
            (health.sensor or "", health.line or "", condition, health.time_ns, health.state),
        )

    def notices(self) -> list[Notice]:
        return [Notice(*row) for row in self._db.execute("SELECT sensor, line, time_ns, state FROM health")]
