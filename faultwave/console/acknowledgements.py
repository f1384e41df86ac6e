"""The store's log of acknowledgements, from this console and from others.

Entries are only added. An alarm's `is_open` and `acked_` columns follow from the entries that are there, so
consoles that hold the same entries agree, in whatever order entries and alarms came.
"""

import sqlite3
import time
from collections.abc import Iterable
from dataclasses import astuple
from typing import Literal

from streams.wire.acknowledgements import MAX_COUNT, Acknowledgement

Action = Literal["acknowledge", "undo"]

_FIELDS = "alarm, revision, action, sequence, time_ns, by"
# The last statement takes over what a faultwave with no such log has acknowledged.
SCHEMA = f"""
CREATE TABLE IF NOT EXISTS acknowledgements (
    alarm TEXT, revision INT, action TEXT, sequence INT, time_ns INT, by TEXT, is_sent INT, UNIQUE ({_FIELDS})
);
CREATE INDEX IF NOT EXISTS acknowledgements_unsent ON acknowledgements (is_sent) WHERE is_sent = 0;
INSERT INTO acknowledgements
SELECT id, acked_revision, 'acknowledge', 1 + (
    SELECT IFNULL(MAX(sequence), 0) FROM acknowledgements WHERE alarm = id AND revision = acked_revision
), acked_ns, acked_by, 0
FROM alarms WHERE acked_revision IS NOT NULL
AND NOT EXISTS (SELECT 1 FROM acknowledgements WHERE alarm = id AND time_ns = acked_ns);
"""


def enter(db: sqlite3.Connection, alarm_id: str, revision: int, action: Action, by: str) -> bool:
    """What an operator did here. False unless that is the alarm's latest revision."""
    db.execute("BEGIN IMMEDIATE")  # or a new revision could come between the check and the entry
    row = db.execute(
        "SELECT acked_revision IS revision FROM alarms WHERE id = ? AND revision = ?", (alarm_id, revision)
    ).fetchone()
    if row and bool(row[0]) != (action == "acknowledge"):
        (last,) = db.execute(
            "SELECT IFNULL(MAX(sequence), 0) FROM acknowledgements WHERE alarm = ? AND revision = ?",
            (alarm_id, revision),
        ).fetchone()
        entry = Acknowledgement(alarm_id, revision, action, min(last + 1, MAX_COUNT), time.time_ns(), by)
        add(db, [entry], is_sent=False)
    return row is not None


def add(db: sqlite3.Connection, entries: Iterable[Acknowledgement], is_sent: bool) -> None:
    for entry in entries:
        db.execute(
            "INSERT OR IGNORE INTO acknowledgements VALUES (?, ?, ?, ?, ?, ?, ?)", (*astuple(entry), is_sent)
        )
        settle(db, entry.alarm)


def settle(db: sqlite3.Connection, alarm_id: str) -> None:
    """An entry for a revision that has yet to come waits for it."""
    standing = db.execute(
        "SELECT action, revision, by, time_ns FROM acknowledgements "
        "WHERE alarm = :id AND revision <= (SELECT revision FROM alarms WHERE id = :id) "
        "ORDER BY revision DESC, sequence DESC, action = 'undo' DESC, time_ns, by LIMIT 1",
        {"id": alarm_id},
    ).fetchone()
    if standing:
        revision, by, time_ns = standing[1:] if standing[0] == "acknowledge" else (None, None, None)
        db.execute(
            "UPDATE alarms SET acked_revision = ?, acked_by = ?, acked_ns = ?, is_open = "
            "revision IS NOT ? AND json_extract(CAST(body AS TEXT), '$.action') != 'clear' WHERE id = ?",
            (revision, by, time_ns, revision, alarm_id),
        )


def unsent(db: sqlite3.Connection, most: int) -> dict[int, Acknowledgement]:
    """The oldest that Kafka has not confirmed, by their numbers."""
    query = f"SELECT rowid, {_FIELDS} FROM acknowledgements WHERE is_sent = 0 ORDER BY rowid LIMIT ?"
    return {number: Acknowledgement(*fields) for number, *fields in db.execute(query, (most,))}


def mark_sent(db: sqlite3.Connection, numbers: Iterable[int]) -> None:
    db.executemany("UPDATE acknowledgements SET is_sent = 1 WHERE rowid = ?", zip(numbers))
