"""The console's SQLite store.

Messages are kept as they came, beside the few columns that lists are sorted and filtered by. Storing
a message twice changes nothing, and a batch goes in with its topic offsets or not at all.
"""

import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import orjson

from faultwave.console import acknowledgements, troubles
from processors.alarms import Alarm
from processors.model.events import Event
from processors.model.records import Arrival, Chunk
from processors.model.timebase import NS_PER_S
from processors.monitoring.health import Health
from streams.problems import InputError, Problem
from streams.wire.acknowledgements import Acknowledgement
from streams.wire.alarms import decode_alarm, encode_alarm
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival
from streams.wire.chunks import decode_chunk, encode_chunk
from streams.wire.events import encode_event

STORE_FILE = "console.sqlite"
STORE_VERSION = 1

# Far more than lies between the first and the last fault of one alarm.
_LONGEST_ALARM_NS = 24 * 3600 * NS_PER_S

_SCHEMA = """
CREATE TABLE events (
    id TEXT PRIMARY KEY, revision INT, time_ns INT, kind TEXT, line TEXT, km REAL, body BLOB
);
CREATE INDEX events_by_time ON events (time_ns, id, kind);
CREATE INDEX events_by_line ON events (line, time_ns, id, kind, km);
CREATE INDEX events_by_kind ON events (kind, time_ns, id);
CREATE TABLE revisions (id TEXT, revision INT, body BLOB, PRIMARY KEY (id, revision));
CREATE TABLE alarms (
    id TEXT PRIMARY KEY, revision INT, time_ns INT, is_open INT, body BLOB,
    acked_revision INT, acked_by TEXT, acked_ns INT
);
CREATE INDEX alarms_in_order ON alarms (is_open, time_ns);
CREATE TABLE arrivals (id TEXT PRIMARY KEY, body BLOB);
CREATE TABLE captures (id TEXT, start_ns INT, stored_ns INT, body BLOB, PRIMARY KEY (id, start_ns));
CREATE INDEX captures_by_age ON captures (stored_ns);
CREATE TABLE health (
    subject TEXT, condition TEXT, time_ns INT, state TEXT, body BLOB, PRIMARY KEY (subject, condition)
);
CREATE TABLE notes (number INTEGER PRIMARY KEY, event TEXT, kind TEXT, body BLOB);
CREATE INDEX notes_by_event ON notes (event, kind);
CREATE TABLE offsets (topic TEXT, partition INT, next INT, PRIMARY KEY (topic, partition));
"""
_URGENCY = (
    "CASE json_extract(CAST(body AS TEXT), '$.severity') WHEN 'critical' THEN 0 WHEN 'major' THEN 1 "
    "ELSE 2 END, time_ns DESC, id"
)
# An old alarm that was acknowledged just now must be within reach of Undo.
_LAST_DEALT_WITH = "IFNULL(acked_ns, time_ns) DESC, id"
# Added to any store that lacks them. An older faultwave ignores them.
_ADDITIONS = f"""
CREATE TABLE IF NOT EXISTS marks (topic TEXT, partition INT, marks TEXT, PRIMARY KEY (topic, partition));
CREATE INDEX IF NOT EXISTS alarms_by_urgency ON alarms (is_open, {_URGENCY});
CREATE INDEX IF NOT EXISTS alarms_dealt_with ON alarms (is_open, {_LAST_DEALT_WITH});
{acknowledgements.SCHEMA}
"""


@dataclass(slots=True)
class Batch:
    events: list[Event] = field(default_factory=list)
    alarms: list[Alarm] = field(default_factory=list)
    acknowledgements: list[Acknowledgement] = field(default_factory=list)
    health: list[Health] = field(default_factory=list)
    arrivals: list[Arrival] = field(default_factory=list)
    captures: list[tuple[str, Chunk]] = field(default_factory=list)
    offsets: dict[tuple[str, int], int] = field(default_factory=dict)
    marks: dict[tuple[str, int], str] = field(default_factory=dict)  # of the records before those offsets


@dataclass(frozen=True, slots=True)
class Filter:
    line: str | None = None
    kind: str | None = None  # None: all but the retracted
    from_ns: int | None = None
    to_ns: int | None = None
    before: str | None = None  # an event's id: the page after it

    def where(self) -> tuple[str, list[Any]]:
        tests = {
            "line = ?": self.line,
            "kind = ?": self.kind,
            "time_ns >= ?": self.from_ns,
            "time_ns < ?": self.to_ns,
            "(time_ns, id) < (SELECT time_ns, id FROM events WHERE id = ?)": self.before,
        }
        given = {test: value for test, value in tests.items() if value is not None}
        return " AND ".join([*given, "1" if self.kind else "kind != 'retracted'"]), list(given.values())


class Store:
    """Any thread may use it; each gets a connection of its own."""

    def __init__(self, folder: Path, create: bool = True) -> None:
        """Raises `InputError`."""
        self.path = folder / STORE_FILE
        self._local = threading.local()
        if not create and not self.path.is_file():
            raise InputError(Problem(str(folder), "", f"holds no console store ({STORE_FILE})"))
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version == 0:
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.executescript(f"BEGIN; {_SCHEMA} PRAGMA user_version = {STORE_VERSION}; COMMIT;")
            if create and version <= STORE_VERSION:
                self._db.executescript(f"BEGIN IMMEDIATE; {_ADDITIONS} COMMIT;")
        except (OSError, sqlite3.Error) as error:
            raise InputError(Problem(str(self.path), "", f"cannot be opened: {error}")) from None
        if version > STORE_VERSION:
            cause = f"is a version {version} store, but this faultwave reads up to {STORE_VERSION}"
            raise InputError(Problem(str(self.path), "", f"{cause}; upgrade faultwave"))

    @property
    def _db(self) -> sqlite3.Connection:
        if not hasattr(self._local, "connection"):
            self._local.connection = sqlite3.connect(self.path, timeout=30)
        connection: sqlite3.Connection = self._local.connection
        return connection

    def add(self, batch: Batch) -> None:
        with self._db as db:
            db.execute("BEGIN IMMEDIATE")  # one that has read first would fail, and not wait, for the lock
            for event in batch.events:
                body = encode_event(event)
                db.execute(
                    "INSERT OR IGNORE INTO revisions VALUES (?, ?, ?)", (event.id, event.revision, body)
                )
                db.execute(
                    "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET "
                    "(revision, time_ns, kind, line, km, body) = (excluded.revision, excluded.time_ns, "
                    "excluded.kind, excluded.line, excluded.km, excluded.body) "
                    "WHERE excluded.revision > revision",
                    (
                        event.id,
                        event.revision,
                        event.time_ns,
                        event.kind,
                        event.line,
                        event.distance_km,
                        body,
                    ),
                )
            db.executemany(
                "INSERT INTO alarms VALUES (?, ?, ?, ?, ?, NULL, NULL, NULL) ON CONFLICT (id) DO UPDATE SET "
                "(revision, time_ns, is_open, body) = (excluded.revision, excluded.time_ns, "
                "excluded.is_open, excluded.body) WHERE excluded.revision > revision",
                (
                    (alarm.id, alarm.revision, alarm.time_ns, alarm.action != "clear", encode_alarm(alarm))
                    for alarm in batch.alarms
                ),
            )
            for alarm in batch.alarms:
                acknowledgements.settle(db, alarm.id)
            acknowledgements.add(db, batch.acknowledgements, is_sent=True)
            for notice in batch.health:
                troubles.add(db, notice)
            db.executemany(
                "INSERT OR REPLACE INTO arrivals VALUES (?, ?)",
                ((arrival.id, encode_arrival(arrival)) for arrival in batch.arrivals),
            )
            db.executemany(
                "INSERT OR REPLACE INTO captures VALUES (?, ?, ?, ?)",
                (
                    (name, chunk.start_ns, time.time_ns(), encode_chunk(chunk))
                    for name, chunk in batch.captures
                ),
            )
            db.executemany(
                "INSERT OR REPLACE INTO offsets VALUES (?, ?, ?)",
                ((*place, at) for place, at in batch.offsets.items()),
            )
            for place, marks in batch.marks.items():
                db.execute("INSERT OR REPLACE INTO marks VALUES (?, ?, ?)", (*place, marks))

    def positions(self) -> dict[tuple[str, int], tuple[int, str]]:
        marks = {(topic, number): text for topic, number, text in self._db.execute("SELECT * FROM marks")}
        return {place: (at, marks.get(place, "")) for place, at in self.offsets().items()}

    def offsets(self) -> dict[tuple[str, int], int]:
        return {(topic, number): at for topic, number, at in self._db.execute("SELECT * FROM offsets")}

    def drop_captures_before(self, stored_ns: int) -> None:
        with self._db as db:
            db.execute("DELETE FROM captures WHERE stored_ns < ?", (stored_ns,))

    def events(self, wanted: Filter, limit: int = -1) -> Iterator[bytes]:
        """As JSON, newest first."""
        where, values = wanted.where()
        query = f"SELECT body FROM events WHERE {where} ORDER BY time_ns DESC, id DESC LIMIT ?"
        return (body for (body,) in self._db.execute(query, [*values, limit]))

    def revisions(self, event_id: str) -> list[bytes]:
        """Newest first."""
        return [
            body
            for (body,) in self._db.execute(
                "SELECT body FROM revisions WHERE id = ? ORDER BY revision DESC", (event_id,)
            )
        ]

    def as_next_revision(self, event: Event) -> Event:
        """Files located again, as under a corrected grid, must supersede what they gave before."""
        row = self._db.execute("SELECT revision, body FROM events WHERE id = ?", (event.id,)).fetchone()
        if row is None:
            return event
        return replace(event, revision=row[0] + (encode_event(replace(event, revision=row[0])) != row[1]))

    def counts(self, wanted: Filter, bin_km: float) -> list[tuple[str, int, int]]:
        """Kind, bin along the line, and how many."""
        where, values = wanted.where()
        query = (
            "SELECT kind, CAST(km / ? AS INT) AS bin, COUNT(*) FROM events "
            f"WHERE km IS NOT NULL AND {where} GROUP BY 1, 2"
        )
        return self._db.execute(query, [bin_km, *values]).fetchall()

    def alarms(self, most_open: int, most_closed: int) -> dict[str, Any]:
        """Those that wait for an operator, the most severe first, and the latest of the others."""
        (count,) = self._db.execute("SELECT COUNT(*) FROM alarms WHERE is_open = 1").fetchone()
        return {
            "open_count": count,
            "open": self._alarms(f"is_open = 1 ORDER BY {_URGENCY} LIMIT ?", [most_open]),
            "closed": self._alarms(f"is_open = 0 ORDER BY {_LAST_DEALT_WITH} LIMIT ?", [most_closed]),
        }

    def alarm_of_event(self, event_id: str) -> dict[str, Any] | None:
        """As `alarms` lists it. A fault that moved to another alarm is still named by the cleared one."""
        near = self._alarms(
            "id = :id OR (is_open IN (0, 1) AND instr(body, :quoted) AND time_ns BETWEEN "
            "(SELECT time_ns - :reach FROM events WHERE id = :id) AND "
            "(SELECT time_ns + :reach FROM events WHERE id = :id))",
            {"id": event_id, "quoted": orjson.dumps(event_id), "reach": _LONGEST_ALARM_NS},
        )
        holding = (alarm for alarm in near if event_id in alarm["events"])
        return min(holding, key=lambda alarm: (alarm["action"] == "clear", alarm["id"]), default=None)

    def _alarms(self, where: str, values: Sequence[Any] | Mapping[str, Any]) -> list[dict[str, Any]]:
        query = f"SELECT body, acked_revision, acked_by, acked_ns / 1000000 FROM alarms WHERE {where}"
        return [
            {
                **orjson.loads(body),
                "acknowledged": revision and {"revision": revision, "by": by, "at_ms": at_ms},
            }
            for body, revision, by, at_ms in self._db.execute(query, values)
        ]

    def acknowledge(
        self, alarm_id: str, revision: int, by: str, action: acknowledgements.Action = "acknowledge"
    ) -> bool:
        """False unless that is the alarm's latest revision: nobody acknowledges what they have not seen."""
        with self._db as db:
            return acknowledgements.enter(db, alarm_id, revision, action, by)

    def unsent_acknowledgements(self, most: int) -> dict[int, Acknowledgement]:
        return acknowledgements.unsent(self._db, most)

    def mark_sent(self, numbers: Iterable[int]) -> None:
        with self._db as db:
            acknowledgements.mark_sent(db, numbers)

    def health(self, seen_since_ns: int) -> list[Any]:
        """Trouble that stands, and what was seen lately."""
        return troubles.standing(self._db, seen_since_ns)

    def arrivals(self, ids: Iterable[str]) -> dict[str, Arrival]:
        rows = (
            self._db.execute("SELECT body FROM arrivals WHERE id = ?", (name,)).fetchone() for name in ids
        )
        found = (decode_arrival_or_timeout(row[0]) for row in rows if row)
        return {arrival.id: arrival for arrival in found if isinstance(arrival, Arrival)}

    def arrival_times(self) -> list[tuple[str, int]]:
        """Each arrival's id, and the time that the id ends in."""
        stamps = ((name, name.rpartition("@")[2]) for (name,) in self._db.execute("SELECT id FROM arrivals"))
        return [(name, int(stamp)) for name, stamp in stamps if stamp.removeprefix("-").isdecimal()]

    def arrival_ids(self, sensor: str, from_ns: int, to_ns: int) -> list[str]:
        """Of one sensor, stamped between two times. Ids sort by time where the times are of one length."""
        is_sorted = from_ns >= 0 and len(str(from_ns)) == len(str(to_ns))
        bounds = [f"{sensor}@{end}" for end in ((from_ns, to_ns) if is_sorted else ("-", ":"))]
        rows = self._db.execute("SELECT id FROM arrivals WHERE id BETWEEN ? AND ?", bounds)
        stamps = ((name, name.removeprefix(f"{sensor}@")) for (name,) in rows)
        return [
            name for name, at in stamps if at.removeprefix("-").isdecimal() and from_ns <= int(at) <= to_ns
        ]

    def drop_arrivals(self, ids: Iterable[str]) -> None:
        with self._db as db:
            db.executemany("DELETE FROM arrivals WHERE id = ?", ((name,) for name in ids))

    def alarm(self, alarm_id: str) -> Alarm | None:
        row = self._db.execute("SELECT body FROM alarms WHERE id = ?", (alarm_id,)).fetchone()
        return decode_alarm(row[0]) if row else None

    def capture(self, capture_id: str) -> list[Chunk]:
        """Its pieces, in order."""
        return [
            decode_chunk(body)
            for (body,) in self._db.execute(
                "SELECT body FROM captures WHERE id = ? ORDER BY start_ns", (capture_id,)
            )
        ]

    def add_note(self, event_id: str, kind: str, content: Mapping[str, Any]) -> None:
        """A correction or a finding. Notes are only ever added."""
        with self._db as db:
            body = orjson.dumps({**content, "at_ms": time.time_ns() // 1_000_000})
            db.execute("INSERT INTO notes VALUES (NULL, ?, ?, ?)", (event_id, kind, body))

    def notes(self, event_id: str, kind: str) -> list[Any]:
        """Newest first."""
        query = "SELECT body FROM notes WHERE event = ? AND kind = ? ORDER BY number DESC"
        return [orjson.loads(body) for (body,) in self._db.execute(query, (event_id, kind))]

    def latest_notes(self, kind: str) -> Sequence[tuple[bytes, Any]]:
        """Each event that has such a note, with its latest."""
        query = (
            "SELECT events.body, notes.body, MAX(number) FROM notes JOIN events ON events.id = event "
            "WHERE notes.kind = ? GROUP BY event ORDER BY time_ns"
        )
        return [(event, orjson.loads(note)) for event, note, _ in self._db.execute(query, (kind,))]
