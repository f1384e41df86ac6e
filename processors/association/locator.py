"""Joins arrivals into episodes and publishes their events.

`step` is a pure function of the state and the record: it reads no clock. An episode is a connected
set of linked arrivals, and its events are worked out afresh from that set, so the last revision
does not depend on the order of arrival. Retention counts log time, which no recorder can set.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from processors.association.ledger import MAX_EPISODE_BYTES, Ledger, Tally
from processors.association.links import ArrivalIndex
from processors.association.records import Episode, Step, Timeout, arrival_bytes
from processors.association.revisions import revise
from processors.classification.verdict import UNCONFIRMED
from processors.dc.injection import request_for
from processors.grid import Grid
from processors.grid.surroundings import bounding_terminals, site_of
from processors.incidents.containment import UNSOLVED, Solved, solve_contained
from processors.incidents.surges import richness
from processors.location.selection import MAYBE_EXTERNAL, WEAK_EVIDENCE
from processors.model.events import Event
from processors.model.records import NO_FRONT, Arrival
from processors.model.timebase import NS_PER_MS, NS_PER_S

# The constants below are design choices, not fitted to data.

# Recorders upload up to a day late; the extra hour keeps that day whole.
RETENTION_NS = 25 * 3600 * NS_PER_S

# Bounds on memory. Past them, the sensor that holds most gives up its oldest episodes early.
MAX_ARRIVALS = 100_000
MAX_BYTES = 512 * 2**20

# The keys that a step drops are stored in one message with its episode.
MAX_EXPIRED_A_STEP = 500

# A stamp further ahead of the log's clock than this comes from a wrong clock.
AHEAD_NS = 60 * NS_PER_S

# Fronts that come sooner than this after a published fault only add to it, and go out together, later.
SETTLING_NS = 30 * NS_PER_MS

LATE_RECORD = "late_record"


class Locator:
    def __init__(
        self,
        grid: Grid,
        retention_ns: int = RETENTION_NS,
        max_arrivals: int = MAX_ARRIVALS,
        max_bytes: int = MAX_BYTES,
        max_episode_bytes: int = MAX_EPISODE_BYTES,
        is_live: bool = True,
    ) -> None:
        """`is_live`: an alarm waits for first revisions, so they may be preliminary."""
        self._is_live = is_live
        self._grid = grid
        self._retention_ns = retention_ns
        self._max_arrivals = max_arrivals
        self._max_bytes = max_bytes
        self._max_episode_bytes = max_episode_bytes
        self._zones = frozenset(grid.zone_of.values())
        self._episodes: dict[str, Episode] = {}
        self._waiting: dict[str, Episode] = {}
        self._indexes: dict[str, ArrivalIndex] = defaultdict(lambda: ArrivalIndex(grid))
        self._expired_to_ns: dict[str, int] = {}
        self._asked_ns: dict[str, int] = {}
        self._holders: dict[tuple[str, int, str], str] = {}  # zone, time and sensor to episode
        self._restored: set[str] = set()
        self._ledger = Ledger()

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
        self._keep(replace(episode, arrivals=known), Tally(known), known)
        self._restored.add(episode.key)

    def waiting(self) -> dict[str, Episode]:
        """Episodes with arrivals that no event shows yet. Each needs a `Timeout`."""
        return dict(self._waiting)

    def step(self, zone: str, record: Arrival | Timeout, received_ns: int) -> Step:
        step = self._take(zone, record, received_ns)
        for event in step.events:
            if request := request_for(self._grid, event, received_ns, self._asked_ns):
                home = self._episodes[record.episode].zone if isinstance(record, Timeout) else zone
                self._asked_ns[request.converter] = received_ns
                marker = Episode(
                    f"{home}/asked/{request.converter}",
                    home,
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
            step = self._answer(episode)
            self._keep(step.saved[0], self._ledger.tallies[episode.key], ())
            return step
        if record.sensor not in self._grid.sensors:
            return Step(rejected=f"sensor {record.sensor!r} is not in the grid")
        expiry = self._expire(received_ns)
        step = self._join(zone, record, received_ns)
        return Step(
            expiry.events + step.events,
            expiry.saved + step.saved,
            tuple(key for key in expiry.dropped + step.dropped if key not in self._episodes),
            rejected=step.rejected or expiry.rejected,
        )

    def _join(self, zone: str, arrival: Arrival, received_ns: int) -> Step:
        keys = self._indexes[zone].linked_episodes(arrival)
        if holder := self._holders.get((zone, arrival.time_ns, arrival.sensor)):
            keys.add(holder)  # a DC window and a front of one moment are not linked
        parts = [self._episodes[key] for key in sorted(keys)]
        others = parts[0].arrivals if len(parts) == 1 else _in_order(parts)
        at = bisect_left(others, _order(arrival), key=_order)
        repeat = others[at] if at < len(others) and _order(others[at]) == _order(arrival) else None
        if repeat:
            if repeat == arrival or richness(repeat) >= richness(arrival):
                return Step()
            others = others[:at] + others[at + 1 :]
        only_grows = len(parts) == 1 and not repeat
        tally = self._ledger.tallies[parts[0].key] if only_grows else Tally(others)
        published = tuple(old for part in parts for old in part.published)
        size = arrival_bytes(arrival)
        if reason := tally.overflow(arrival.sensor, size, published, self._max_episode_bytes):
            return Step(rejected=reason)
        tally.add(arrival.sensor, size)
        waits = [part.waiting_since_ns for part in parts if part.waiting_since_ns is not None]
        episode = Episode(
            key=parts[0].key if parts else f"{zone}/{arrival.sensor}@{arrival.time_ns}",
            zone=zone,
            arrivals=(*others[:at], arrival, *others[at:]),
            published=published,
            received_ns=received_ns,
            waiting_since_ns=min(waits, default=received_ns),
            late=all(part.late for part in parts) and self._is_late(zone, arrival),
            foreign_lines=self._foreign_lines(zone, parts, arrival),
        )
        for part in parts[1:]:
            self._forget(part.key)
        if repeat:
            self._indexes[zone].remove(repeat)
        events: tuple[Event, ...] = ()
        if self._is_worth_solving(episode, tally, arrival):
            events, episode = self._publish_early(episode)
        self._keep(
            episode,
            tally,
            (arrival, *(old for part in parts[1:] for old in part.arrivals if old is not repeat)),
        )
        return Step(events, (episode,), tuple(part.key for part in parts[1:]))

    def _publish_early(self, episode: Episode) -> tuple[tuple[Event, ...], Episode]:
        """Anything less than a whole fault may look otherwise once the other sensors are in."""
        solved = self._solve(episode, may_wait=True)
        ready = [event for event in solved.events if _is_ready(event)]
        is_all = len(ready) == len(solved.events)
        # With fronts alone, one surge that is still open casts doubt on the others.
        ready = [event for event in ready if is_all or UNCONFIRMED not in event.flags]
        if solved.failure or not ready:
            return (), episode
        if is_all and not solved.is_partial:
            return self._publish(episode, ready)
        events, published = self._publish(episode, ready, retract=False)
        return events, replace(published, waiting_since_ns=episode.waiting_since_ns)

    def _foreign_lines(self, zone: str, parts: Sequence[Episode], arrival: Arrival) -> tuple[str, ...]:
        if self._restored.isdisjoint(part.key for part in parts):
            lines = {self._grid.sensors[arrival.sensor].line}.union(*(part.foreign_lines for part in parts))
        else:  # its list may be that of an older grid file
            self._restored.difference_update(part.key for part in parts)
            lines = {self._grid.sensors[member.sensor].line for member in (arrival, *_in_order(parts))}
        return tuple(sorted(line for line in lines if self._grid.zone_of[line] != zone))

    def _is_late(self, zone: str, arrival: Arrival) -> bool:
        return zone in self._expired_to_ns and arrival.time_ns <= self._expired_to_ns[zone] + NS_PER_S

    def _is_worth_solving(self, episode: Episode, tally: Tally, arrival: Arrival) -> bool:
        """Whether this arrival may make a whole fault. Those that only add to one go out together, later."""
        grid = self._grid
        needed = bounding_terminals(grid, grid.sensors[arrival.sensor].line)
        if not needed <= tally.by_sensor.keys():
            return False
        if arrival.window:
            return True
        if episode.published and all(old.complete for old in episode.published):
            latest_ns = max(old.time_ns for old in episode.published)
            return arrival.time_ns > latest_ns + SETTLING_NS and _may_begin_fault(arrival)
        if arrival.oscillogram:
            return True
        first = next(
            (first for first in episode.arrivals if not (first.oscillogram or first.is_all_faint)), arrival
        )
        first_site = site_of(grid, grid.sensors[first.sensor])
        return any(site_of(grid, grid.sensors[sensor]) == first_site for sensor in needed)

    def _answer(self, episode: Episode) -> Step:
        """End the episode's wait."""
        solved = self._solve(episode)
        events, episode = self._publish(episode, solved.events)
        return Step(events, (episode,), rejected=solved.failure)

    def _solve(self, episode: Episode, may_wait: bool = False) -> Solved:
        """The zone's events, and what failed on the way to them."""
        shown = {capture for old in episode.published for capture in old.arrivals}
        in_haste = may_wait and self._is_live and not episode.published
        solved = solve_contained(self._grid, episode.arrivals, shown, may_wait, in_haste)
        late = (LATE_RECORD,) if episode.late else ()
        own = [replace(e, flags=e.flags + late) for e in solved.events if self._publishes(episode, e)]
        return replace(solved, events=own)

    def _publishes(self, episode: Episode, event: Event) -> bool:
        """A neighbouring zone hears the same arrivals; the zone of the faulted line publishes."""
        lines = [self._grid.sensors[fit.sensor].line for fit in event.arrivals]
        if UNSOLVED in event.flags:
            return not set(lines) <= set(episode.foreign_lines)
        if episode.zone in self._zones:
            return event.zone == episode.zone
        return (event.line or lines[0]) not in episode.foreign_lines  # the grid file has renamed its zone

    def _publish(
        self, episode: Episode, solved: list[Event], retract: bool = True
    ) -> tuple[tuple[Event, ...], Episode]:
        # An expired event's revisions are forgotten, so a late one must not take its id.
        # Where its time was ahead, no marker will say that a repeat is late.
        may_repeat = episode.late or any(_is_ahead(arrival, episode) for arrival in episode.arrivals)
        salt = str(episode.received_ns) if may_repeat else ""
        # Neither a failure nor the removal of its sensors from the grid is evidence against an event.
        retract = retract and bool(episode.arrivals) and not any(UNSOLVED in event.flags for event in solved)
        events, published = revise(solved, episode.published, episode.zone, self._grid.version, salt, retract)
        return events, replace(episode, published=published, waiting_since_ns=None)

    def _keep(self, episode: Episode, tally: Tally, new_arrivals: tuple[Arrival, ...]) -> None:
        if old := self._episodes.get(episode.key):
            self._ledger.remove(old)
        self._ledger.add(episode, tally)
        self._episodes[episode.key] = episode
        for arrival in new_arrivals:
            self._indexes[episode.zone].put(arrival, episode.key)
            self._holders[episode.zone, arrival.time_ns, arrival.sensor] = episode.key
        if episode.waiting_since_ns is None:
            self._waiting.pop(episode.key, None)
        else:
            self._waiting[episode.key] = episode

    def _forget(self, key: str) -> None:
        if episode := self._episodes.pop(key, None):
            self._waiting.pop(key, None)
            self._restored.discard(key)
            self._ledger.remove(episode)
            for arrival in episode.arrivals:
                self._indexes[episode.zone].remove(arrival)
                self._holders.pop((episode.zone, arrival.time_ns, arrival.sensor), None)

    def _next_to_expire(self, now_ns: int) -> str | None:
        ledger = self._ledger
        for received_ns, key in ledger.by_age:
            if received_ns >= now_ns - self._retention_ns:
                break
            if key not in self._waiting:  # after a long outage, its other arrivals are next in the log
                return key
        if ledger.arrivals > self._max_arrivals or ledger.bytes > self._max_bytes:
            return ledger.oldest_of_heaviest_sensor()
        return None

    def _expire(self, now_ns: int) -> Step:
        """Drop old episodes; one that waits is answered first. A zone's marker says how far that has gone."""
        markers: dict[str, Episode] = {}
        expired: list[str] = []
        events: list[Event] = []
        failure = None
        while len(expired) < MAX_EXPIRED_A_STEP and (key := self._next_to_expire(now_ns)):
            episode = self._episodes[key]
            if key in self._waiting:
                answer = self._answer(episode)
                events += answer.events
                failure = failure or answer.rejected
            self._forget(key)
            expired.append(key)
            # A time stamp from the future says nothing of what is past.
            past = [arrival.time_ns for arrival in episode.arrivals if not _is_ahead(arrival, episode)]
            if past:
                zone = episode.zone
                self._expired_to_ns[zone] = max(*past, self._expired_to_ns.get(zone, past[0]))
                markers[zone] = Episode(
                    f"{zone}/expired", zone, (), (), now_ns, None, expired_to_ns=self._expired_to_ns[zone]
                )
        return Step(tuple(events), tuple(markers.values()), tuple(expired), rejected=failure)


def _is_ready(event: Event) -> bool:
    is_unsure_of_line = {WEAK_EVIDENCE, MAYBE_EXTERNAL, NO_FRONT}.intersection(
        event.flags
    ) and event.oscillograms
    return (
        event.kind == "fault"
        and event.complete
        and event.line is not None
        and not (is_unsure_of_line and event.fault_current_a is None)
    )


def _may_begin_fault(arrival: Arrival) -> bool:
    """Whether its current rose steeply, as it does when a breaker closes onto a fault and not when
    one opens."""
    trace = arrival.trace
    if trace is None or arrival.quantity != "current":
        return False
    rise_a = max((abs(value) for role in arrival.roles for value in trace.values.get(role, ())), default=0.0)
    return rise_a > 2 * arrival.load and not arrival.is_all_faint


def _order(arrival: Arrival) -> tuple[int, str]:
    return arrival.time_ns, arrival.sensor


def _in_order(parts: Sequence[Episode]) -> tuple[Arrival, ...]:
    held = {_order(arrival): arrival for part in parts for arrival in part.arrivals}
    return tuple(held[key] for key in sorted(held))


def _is_ahead(arrival: Arrival, episode: Episode) -> bool:
    """Files have no log time, and give 0."""
    return 0 < episode.received_ns < arrival.time_ns - AHEAD_NS
