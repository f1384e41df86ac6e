"""How much the locator's episodes hold, and how old they are."""

from bisect import bisect_left, insort
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from processors.association.records import Episode, Published, arrival_bytes, stored_bytes
from processors.model.records import Arrival

# The constants below are design choices, not fitted to data.

# An episode is stored as one message of at most 16 MiB, with the keys that its step dropped.
MAX_EPISODE_ARRIVALS = 1_000
MAX_EPISODE_BYTES = 12 * 2**20
# A chattering sensor must leave room in the episode for the others.
SENSOR_SHARE = 0.25


class Tally:
    """One episode's arrivals, counted as they come: a big mesh sends hundreds for one fault."""

    __slots__ = ("by_sensor", "bytes", "count")

    def __init__(self, arrivals: Iterable[Arrival] = ()) -> None:
        self.count = self.bytes = 0
        self.by_sensor: dict[str, tuple[int, int]] = {}  # count and bytes
        for arrival in arrivals:
            self.add(arrival.sensor, arrival_bytes(arrival))

    def add(self, sensor: str, size: int) -> None:
        own_count, own_bytes = self.by_sensor.get(sensor, (0, 0))
        self.by_sensor[sensor] = own_count + 1, own_bytes + size
        self.count += 1
        self.bytes += size

    def overflow(self, sensor: str, size: int, published: Sequence[Published], max_bytes: int) -> str | None:
        """Why there is no room for one more arrival of this size."""
        own_count, own_bytes = self.by_sensor.get(sensor, (0, 0))
        for count, held, share, whose in (
            (own_count, own_bytes + stored_bytes(()), SENSOR_SHARE, f" of {sensor}"),
            (self.count, self.bytes + stored_bytes((), published), 1, ""),
        ):
            most, room = round(share * MAX_EPISODE_ARRIVALS), share * max_bytes
            if count >= most or held + size > room:
                return f"more than {most} arrivals{whose}, or {room / 2**20:g} MiB, came with no pause"
        return None


class Ledger:
    """Each episode counts against the sensor that began it."""

    def __init__(self) -> None:
        self.arrivals = 0
        self.bytes = 0
        self.by_age: list[tuple[int, str]] = []
        self.tallies: dict[str, Tally] = {}
        self._sizes: dict[str, int] = {}
        self._by_sensor: dict[str, list[tuple[int, str]]] = defaultdict(list)
        self._sensor_bytes: Counter[str] = Counter()

    def add(self, episode: Episode, tally: Tally) -> None:
        self.tallies[episode.key] = tally
        self._sizes[episode.key] = tally.bytes + stored_bytes((), episode.published)
        for entries in self._count(episode, 1):
            insort(entries, (episode.received_ns, episode.key))

    def remove(self, episode: Episode) -> None:
        for entries in self._count(episode, -1):
            del entries[bisect_left(entries, (episode.received_ns, episode.key))]
        del self.tallies[episode.key], self._sizes[episode.key]

    def _count(self, episode: Episode, sign: int) -> tuple[list[tuple[int, str]], ...]:
        sensor = episode.arrivals[0].sensor if episode.arrivals else ""
        size = sign * self._sizes[episode.key]
        self.arrivals += sign * len(episode.arrivals)
        self.bytes += size
        self._sensor_bytes[sensor] += size
        return self.by_age, self._by_sensor[sensor]

    def oldest_of_heaviest_sensor(self) -> str:
        _, sensor = max((size, sensor) for sensor, size in self._sensor_bytes.items())
        return self._by_sensor[sensor][0][1]
