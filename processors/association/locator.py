"""Joins arrivals into episodes and publishes their events.

`step` is a pure function of the state and the record: it reads no clock. An episode is a connected
set of linked arrivals, and its events are worked out afresh from that set, so the last revision
does not depend on the order of arrival. Retention counts log time, which no recorder can set.
"""

import heapq
from collections import defaultdict
from dataclasses import replace

from processors.association.grouping import group, richness
from processors.association.links import ArrivalIndex
from processors.association.records import Episode, Step, Timeout
from processors.association.revisions import revise
from processors.dc.injection import request_for
from processors.events import Event
from processors.grid import Grid
from processors.grid.surroundings import site_of, witnesses
from processors.records import Arrival
from processors.solve import solve
from processors.timebase import NS_PER_S

# Recorders upload up to a day late; the extra hour keeps that day whole.
RETENTION_NS = 25 * 3600 * NS_PER_S

# Bounds on memory, at some 10 kB an arrival. Past them the oldest episodes expire early.
MAX_ARRIVALS = 100_000
MAX_EPISODE_ARRIVALS = 1_000

LATE_RECORD = "late_record"


class Locator:
    def __init__(
        self, grid: Grid, retention_ns: int = RETENTION_NS, max_arrivals: int = MAX_ARRIVALS
    ) -> None:
        self._grid = grid
        self._retention_ns = retention_ns
        self._max_arrivals = max_arrivals
        self._episodes: dict[str, Episode] = {}
        self._waiting: dict[str, Episode] = {}
        self._indexes: dict[str, ArrivalIndex] = defaultdict(lambda: ArrivalIndex(grid))
        self._expired_to_ns: dict[str, int] = {}
        self._asked_ns: dict[str, int] = {}
        self._by_age: list[tuple[int, str]] = []  # a heap; entries of episodes since changed are skipped
        self._arrival_count = 0

    def restore(self, episode: Episode) -> None:
        """Take back an episode that an earlier `Step` saved."""
        if episode.expired_to_ns is not None:
            self._expired_to_ns[episode.zone] = episode.expired_to_ns
            return
        if episode.asked_converter is not None:
            self._asked_ns[episode.asked_converter] = episode.received_ns
            return
        known = tuple(arrival for arrival in episode.arrivals if arrival.sensor in self._grid.sensors)
        self._forget(episode.key)
        self._keep(replace(episode, arrivals=known), known)

    def waiting(self) -> dict[str, Episode]:
        """Episodes with arrivals that no event shows yet. Each needs a `Timeout`."""
        return dict(self._waiting)

    def step(self, zone: str, record: Arrival | Timeout, received_ns: int) -> Step:
        step = self._take(zone, record, received_ns)
        for event in step.events:
            if request := request_for(self._grid, event, received_ns, self._asked_ns):
                self._asked_ns[request.converter] = received_ns
                marker = Episode(
                    f"{zone}/asked/{request.converter}",
                    zone,
                    (),
                    (),
                    received_ns,
                    None,
                    asked_converter=request.converter,
                )
                step = replace(step, requests=(*step.requests, request), saved=(*step.saved, marker))
        return step

    def _take(self, zone: str, record: Arrival | Timeout, received_ns: int) -> Step:
        if isinstance(record, Timeout):
            episode = self._waiting.get(record.episode)
            if episode is None:
                return Step()
            events, episode = self._publish(episode, self._solve(episode))
            self._keep(episode, ())
            return Step(events, (episode,))
        if record.sensor not in self._grid.sensors:
            return Step(rejected=f"sensor {record.sensor!r} is not in the grid")
        markers, expired = self._expire(received_ns)
        step = self._join(zone, record, received_ns)
        dropped = tuple(key for key in expired + step.dropped if key not in self._episodes)
        return replace(step, saved=markers + step.saved, dropped=dropped)

    def _join(self, zone: str, arrival: Arrival, received_ns: int) -> Step:
        parts = [self._episodes[key] for key in sorted(self._indexes[zone].linked_episodes(arrival))]
        held = {(old.time_ns, old.sensor): old for part in parts for old in part.arrivals}
        repeat = held.get((arrival.time_ns, arrival.sensor))
        if repeat and (repeat == arrival or richness(repeat) >= richness(arrival)):
            return Step()
        if len(held) >= MAX_EPISODE_ARRIVALS:
            return Step(
                rejected=f"more than {MAX_EPISODE_ARRIVALS} arrivals follow one another with no pause"
            )
        held[arrival.time_ns, arrival.sensor] = arrival
        waits = [part.waiting_since_ns for part in parts if part.waiting_since_ns is not None]
        episode = Episode(
            key=parts[0].key if parts else f"{zone}/{arrival.id}",
            zone=zone,
            arrivals=tuple(held[key] for key in sorted(held)),
            published=tuple(old for part in parts for old in part.published),
            received_ns=received_ns,
            waiting_since_ns=min(waits, default=received_ns),
            late=all(part.late for part in parts) if parts else self._is_late(zone, arrival),
        )
        for part in parts[1:]:
            self._forget(part.key)
        if repeat:
            self._indexes[zone].remove(repeat)
        events: tuple[Event, ...] = ()
        if self._is_worth_solving(episode, arrival):
            solved = self._solve(episode)
            # Anything less than a whole fault may look otherwise once the other sensors are in.
            if solved and all(event.kind == "fault" and event.complete and event.line for event in solved):
                events, episode = self._publish(episode, solved)
        self._keep(
            episode, (arrival, *(old for part in parts[1:] for old in part.arrivals if old is not repeat))
        )
        return Step(events, (episode,), tuple(part.key for part in parts[1:]))

    def _is_late(self, zone: str, arrival: Arrival) -> bool:
        return zone in self._expired_to_ns and arrival.time_ns <= self._expired_to_ns[zone] + NS_PER_S

    def _is_worth_solving(self, episode: Episode, arrival: Arrival) -> bool:
        """Whether this arrival may make a whole fault. Those that only add to one go out together, later."""
        grid = self._grid
        needed = witnesses(grid, grid.sensors[arrival.sensor].line)
        if not needed <= {old.sensor for old in episode.arrivals}:
            return False
        if arrival.window:
            return True
        if episode.published and all(old.complete for old in episode.published):
            return False
        first_site = site_of(grid, grid.sensors[episode.arrivals[0].sensor])
        return any(site_of(grid, grid.sensors[sensor]) == first_site for sensor in needed)

    def _solve(self, episode: Episode) -> list[Event]:
        surges = group(self._grid, episode.arrivals) if episode.arrivals else []
        # A neighbouring zone hears the same arrivals; the zone of the faulted line publishes.
        events = [event for event in map(solve, surges) if event.zone == episode.zone]
        return (
            [replace(event, flags=(*event.flags, LATE_RECORD)) for event in events]
            if episode.late
            else events
        )

    def _publish(self, episode: Episode, solved: list[Event]) -> tuple[tuple[Event, ...], Episode]:
        # An expired event's revisions are forgotten, so a late one must not take its id.
        salt = str(episode.received_ns) if episode.late else ""
        events, published = revise(solved, episode.published, episode.zone, self._grid.version, salt)
        return events, replace(episode, published=published, waiting_since_ns=None)

    def _keep(self, episode: Episode, new_arrivals: tuple[Arrival, ...]) -> None:
        old = self._episodes.get(episode.key)
        self._arrival_count += len(episode.arrivals) - (len(old.arrivals) if old else 0)
        self._episodes[episode.key] = episode
        for arrival in new_arrivals:
            self._indexes[episode.zone].put(arrival, episode.key)
        if episode.waiting_since_ns is None:
            self._waiting.pop(episode.key, None)
            heapq.heappush(self._by_age, (episode.received_ns, episode.key))
        else:
            self._waiting[episode.key] = episode

    def _forget(self, key: str) -> None:
        if episode := self._episodes.pop(key, None):
            self._waiting.pop(key, None)
            self._arrival_count -= len(episode.arrivals)
            for arrival in episode.arrivals:
                self._indexes[episode.zone].remove(arrival)

    def _expire(self, now_ns: int) -> tuple[tuple[Episode, ...], tuple[str, ...]]:
        """Drop old episodes, never a waiting one. Each zone's marker records how far that has gone."""
        markers: dict[str, Episode] = {}
        expired = []
        while self._by_age and (
            self._by_age[0][0] < now_ns - self._retention_ns or self._arrival_count > self._max_arrivals
        ):
            received_ns, key = heapq.heappop(self._by_age)
            episode = self._episodes.get(key)
            if episode is None or episode.received_ns != received_ns or key in self._waiting:
                continue
            self._forget(key)
            expired.append(key)
            # A time stamp from the future says nothing of what is past.
            past = [arrival.time_ns for arrival in episode.arrivals if arrival.time_ns <= now_ns]
            if past:
                zone = episode.zone
                self._expired_to_ns[zone] = max(*past, self._expired_to_ns.get(zone, past[0]))
                markers[zone] = Episode(
                    f"{zone}/expired", zone, (), (), now_ns, None, expired_to_ns=self._expired_to_ns[zone]
                )
        return tuple(markers.values()), tuple(expired)
