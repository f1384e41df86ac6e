"""Arrivals and their captures in a temporary database, which sorts them by time in flat memory."""

import sqlite3
from collections.abc import Iterator

from processors.model.records import SLOW_RECORD, Arrival, Chunk
from streams.kafka.settings import MAX_CHUNK_BYTES
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival
from streams.wire.chunks import decode_chunk, encode_in_pieces

# `stale`: an earlier detector's reading, of samples that this replay has not met.
_TABLES = """
CREATE TABLE arrivals (time_ns, sensor, stale, slow, value);
CREATE INDEX by_time ON arrivals (time_ns, sensor);
CREATE TABLE captures (id, first_ns, value, UNIQUE (id, first_ns));
"""


class Spool:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")  # on disk, and deleted when it closes
        self._db.executescript(_TABLES)

    def close(self) -> None:
        self._db.close()

    def add(self, arrival: Arrival, stale: bool = False) -> None:
        """Each zone that hears an arrival holds a copy of it; one is kept."""
        place = (arrival.time_ns, arrival.sensor)
        self._db.execute(
            "INSERT INTO arrivals SELECT ?, ?, ?, ?, ? EXCEPT "
            "SELECT * FROM arrivals WHERE time_ns = ? AND sensor = ?",
            (*place, stale, SLOW_RECORD in arrival.flags, encode_arrival(arrival), *place),
        )

    def holds(self, arrival: Arrival) -> bool:
        query = "SELECT 1 FROM arrivals WHERE time_ns = ? AND sensor = ?"
        return self._db.execute(query, (arrival.time_ns, arrival.sensor)).fetchone() is not None

    def add_capture(self, capture_id: str, samples: Chunk) -> None:
        rows = (
            (capture_id, decode_chunk(piece).start_ns, piece)
            for piece in encode_in_pieces(samples, MAX_CHUNK_BYTES)
        )
        self._db.executemany("INSERT OR IGNORE INTO captures VALUES (?, ?, ?)", rows)

    def drop_stale(self, sensor: str, first_ns: int, last_ns: int, is_slow: bool = False) -> None:
        """A slow record's samples replace no reading of a fast one's, nor the other way round."""
        self._db.execute(
            "DELETE FROM arrivals WHERE time_ns BETWEEN ? AND ? AND sensor = ? AND stale AND slow = ?",
            (first_ns, last_ns, sensor, is_slow),
        )

    def stale_times_ns(self) -> Iterator[int]:
        rows = self._db.execute("SELECT time_ns FROM arrivals WHERE stale ORDER BY time_ns")
        return (time_ns for (time_ns,) in rows)

    def arrivals(self) -> Iterator[Arrival]:
        for (value,) in self._db.execute("SELECT value FROM arrivals ORDER BY time_ns, sensor"):
            arrival = decode_arrival_or_timeout(value)
            assert isinstance(arrival, Arrival)
            yield arrival

    def capture(self, capture_id: str) -> Iterator[bytes]:
        rows = self._db.execute("SELECT value FROM captures WHERE id = ? ORDER BY first_ns", (capture_id,))
        return (value for (value,) in rows)
