"""The store's sensor troubles: the last notice of each, and since when it has lasted."""

import sqlite3
from typing import Any

import orjson

from processors.model.timebase import NS_PER_S, format_time
from processors.monitoring.health import Health
from streams.files.times import parse_time
from streams.wire.health import health_to_dict

# Trouble that has no end, such as a dead channel, shows for this long after it was last seen.
SEEN_TROUBLE_NS = 24 * 3600 * NS_PER_S
# What only an event can show is seen again at the next event, which may be months off.
_BETWEEN_EVENTS_NS = 90 * SEEN_TROUBLE_NS


def add(db: sqlite3.Connection, notice: Health) -> None:
    key = notice.sensor or notice.line or "", f"{notice.condition}:{notice.role or ''}"
    since_ns = notice.time_ns
    query = "SELECT time_ns, body FROM health WHERE subject = ? AND condition = ? AND state = ?"
    if last := db.execute(query, (*key, notice.state)).fetchone():
        longest_pause_ns = _BETWEEN_EVENTS_NS if notice.event else SEEN_TROUBLE_NS
        if notice.state == "begins" or notice.time_ns - last[0] <= longest_pause_ns:
            since_ns = min(since_ns, parse_time(_read(last[1])["since"]))
    body = orjson.dumps({**health_to_dict(notice), "since": format_time(since_ns)})
    db.execute(
        "INSERT OR REPLACE INTO health VALUES (?, ?, ?, ?, ?)", (*key, notice.time_ns, notice.state, body)
    )


def standing(db: sqlite3.Connection, seen_since_ns: int) -> list[Any]:
    """The newest trouble first."""
    query = "SELECT body FROM health WHERE state = 'begins' OR (state = 'seen' AND time_ns >= ?)"
    found = [_read(body) for (body,) in db.execute(query, (seen_since_ns,))]
    return sorted(found, key=lambda trouble: (trouble["since"], trouble["text"]), reverse=True)


def _read(body: bytes) -> Any:
    """An older faultwave stored no `since`."""
    trouble = orjson.loads(body)
    return {"since": trouble["time"], **trouble}
