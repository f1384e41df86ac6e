"""The health of sensors, from their chunks and from the flags of events. docs/operations.md gives the rules.

`HealthMonitor.hear` only takes notes, because it runs for every chunk. `poll` turns them into messages.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

from processors.model.advice import advice
from processors.model.events import Event
from processors.model.flags import (
    CHANNEL_TROUBLES,
    CLOCK_OFFSET,
    LEFT_OUT,
    PHASE_ORDER,
    UNLOCKED_CLOCK,
    WRONG_CLOCK,
    Flag,
)
from processors.model.records import Chunk
from processors.model.timebase import NS_PER_MS, NS_PER_S, samples_to_ns

# The constants below are design choices, not fitted to data.

# Outlasts a producer's reconnection.
SILENT_NS = 10 * NS_PER_S
# Three missed heartbeats, at one a minute.
HEARTBEAT_SILENT_NS = 180 * NS_PER_S
# No triggered record takes this long to come in. A run that does is a stream, however it ends.
STREAM_NS = 60 * NS_PER_S
# A recorder's own empty end-of-run follows its samples at once. A later one is a worker giving up on it.
OWN_END_NS = 900 * NS_PER_MS
# Beyond the error of a broker's clock and the delay of a link, yet short of GPS time's 18 s from UTC.
FAR_NS = 10 * NS_PER_S
# A triggered record may be uploaded this late.
LATE_RECORD_NS = 24 * 3600 * NS_PER_S
# The same trouble of one sensor is told no more often.
TELL_EVERY_NS = 60 * NS_PER_S
# A clock must be good for this long before it is called so.
SETTLE_NS = 5 * NS_PER_S

SILENT = "silent"
TIME_AHEAD = "time_ahead"
TIME_BEHIND = "time_behind"
GAP = "gap"
OVERLAP = "overlap"

_BEGINS_AND_ENDS = {
    SILENT: ("has stopped sending", "is sending again"),
    UNLOCKED_CLOCK: ("reports an unlocked clock", "has a locked clock again"),
    TIME_AHEAD: ("stamps its samples {:.0f} s ahead of the broker's time", "no longer stamps ahead of time"),
    TIME_BEHIND: ("stamps its samples {:.0f} s behind the broker's time", "no longer stamps behind time"),
}
_SENSOR_FLAGS = {
    WRONG_CLOCK: "has a clock that contradicts the other sensors",
    UNLOCKED_CLOCK: "had an unlocked clock",
    LEFT_OUT: "sent an arrival that the locator could not use",
}


@dataclass(frozen=True, slots=True)
class Health:
    sensor: str | None  # None where a whole line is meant
    condition: str
    state: Literal["begins", "ends", "seen"]  # what is "seen" happened, and has no end
    time_ns: int
    text: str
    count: int = 1
    role: str | None = None
    line: str | None = None
    event: str | None = None


@dataclass(frozen=True, slots=True)
class SensorState:
    """What must outlast a restart."""

    sensor: str
    is_streaming: bool = False
    has_heartbeat: bool = False
    standing: tuple[str, ...] = ()  # conditions whose beginning was told
    is_slow: bool = False  # it has sent nothing but slow AC records


@dataclass(slots=True)
class _Notes:
    stored: SensorState
    is_streaming: bool = False
    has_heartbeat: bool = False
    standing: set[str] = field(default_factory=set)
    is_slow: bool = False
    last_slow: Chunk | None = None
    heard_ns: int = 0
    run_since_ns: int = 0
    due_ns: int | None = None  # the next sample's stamp, while a run is open
    offset_ns: int = 0
    present: set[str] = field(default_factory=set)  # conditions that hold as of the last chunk
    noticed: set[str] = field(default_factory=set)  # and those of any chunk since the last poll
    breaks: dict[str, tuple[int, int]] = field(default_factory=dict)  # count and total ns, not yet told
    told_ns: dict[str, int] = field(default_factory=dict)
    held_ns: dict[str, int] = field(default_factory=dict)  # when each condition last held


class HealthMonitor:
    """Its caller passes only sensors of the grid, which bounds it."""

    def __init__(self) -> None:
        self._notes: dict[str, _Notes] = {}
        self._listening_since_ns = 0

    def restore(self, state: SensorState) -> None:
        self._notes[state.sensor] = _Notes(
            state,
            state.is_streaming,
            state.has_heartbeat,
            set(state.standing),
            state.is_slow,
            present=set(state.standing),
        )

    def resume(self, received_ns: int) -> None:
        """Nobody could be heard until now, so silence counts from here."""
        self._listening_since_ns = received_ns

    def hear(self, chunk: Chunk, received_ns: int, *, is_new: bool = True, is_slow: bool = False) -> None:
        """`is_new` is false for a chunk read again after a restart, whose troubles were told before."""
        notes = self._notes.get(chunk.sensor)
        if notes is None:
            notes = self._notes[chunk.sensor] = _Notes(SensorState(chunk.sensor), is_slow=is_slow)
        if is_slow and not notes.is_slow:
            return  # a relay's record says nothing of the wave recorder beside it
        if notes.is_slow and not is_slow:
            notes.is_slow, notes.last_slow, notes.due_ns = False, None, None
        has_samples = chunk.count > 0
        if not has_samples and chunk.ends_run and received_ns - notes.heard_ns >= OWN_END_NS:
            return
        start_ns = chunk.start_ns
        if notes.due_ns is None:
            notes.run_since_ns = received_ns
        elif has_samples and is_new and start_ns != notes.due_ns:
            _note_break(notes, start_ns - notes.due_ns, chunk)
        if is_slow and has_samples:
            notes.last_slow = chunk
        notes.heard_ns = received_ns
        run_ns = received_ns - notes.run_since_ns
        is_heartbeat = not (has_samples or chunk.ends_run)
        if is_heartbeat:
            notes.has_heartbeat = True
            notes.is_streaming = notes.due_ns is not None
        else:
            notes.due_ns = None if chunk.ends_run else chunk.end_ns
            notes.is_streaming = not chunk.ends_run or run_ns >= STREAM_NS
        if not is_new:
            return
        offset_ns = start_ns - received_ns
        present = set() if chunk.clock_locked else {UNLOCKED_CLOCK}
        if abs(offset_ns) > FAR_NS:
            notes.offset_ns = offset_ns
            is_live = is_heartbeat or run_ns >= FAR_NS or TIME_BEHIND in notes.present
            if offset_ns > 0:
                present.add(TIME_AHEAD)
            elif (is_live and not chunk.ends_run) or -offset_ns > LATE_RECORD_NS:
                present.add(TIME_BEHIND)
        notes.present = present
        notes.noticed |= present

    def overdue(self, received_ns: int) -> list[str]:
        """Sensors that would newly be silent, had everything received up to that time been heard."""
        return [
            sensor
            for sensor, notes in self._notes.items()
            if (notes.is_streaming or notes.has_heartbeat)
            and SILENT not in notes.present
            and received_ns - max(notes.heard_ns, self._listening_since_ns)
            >= (SILENT_NS if notes.is_streaming else HEARTBEAT_SILENT_NS)
        ]

    def poll(self, now_ns: int, heard_all_ns: int | None = None) -> list[Health]:
        """Silence is judged only with `heard_all_ns`: every chunk received before it has been heard."""
        if heard_all_ns is not None:
            for sensor in self.overdue(heard_all_ns):
                self._notes[sensor].present.add(SILENT)
        return [message for sensor, notes in self._notes.items() for message in _tell(sensor, notes, now_ns)]

    def changed_states(self) -> list[SensorState]:
        """Since the last call. Store them after the messages of `poll` are published."""
        changed = []
        for sensor, notes in self._notes.items():
            state = SensorState(
                sensor, notes.is_streaming, notes.has_heartbeat, tuple(sorted(notes.standing)), notes.is_slow
            )
            if state != notes.stored:
                notes.stored = state
                changed.append(state)
        return changed


def _note_break(notes: _Notes, jump_ns: int, chunk: Chunk) -> None:
    if notes.last_slow and chunk.carries_on(notes.last_slow):
        return  # its rate has changed
    if 2 * abs(jump_ns) > samples_to_ns(1, chunk.rate_hz):  # less is the jitter of a time stamp
        condition = GAP if jump_ns > 0 else OVERLAP
        count, total_ns = notes.breaks.get(condition, (0, 0))
        notes.breaks[condition] = count + 1, total_ns + abs(jump_ns)


def _tell(sensor: str, notes: _Notes, now_ns: int) -> Iterator[Health]:
    def may_tell(condition: str) -> bool:
        if condition in notes.told_ns and 0 <= now_ns - notes.told_ns[condition] < TELL_EVERY_NS:
            return False
        notes.told_ns[condition] = now_ns
        return True

    holding, notes.noticed = notes.present | notes.noticed, set()
    for condition, (begins, ends) in _BEGINS_AND_ENDS.items():
        if condition in holding:
            notes.held_ns[condition] = now_ns
            if condition not in notes.standing and may_tell(condition):
                notes.standing.add(condition)
                text = begins.format(abs(notes.offset_ns) / NS_PER_S)
                yield Health(sensor, condition, "begins", now_ns, f"{sensor} {text}")
        elif condition in notes.standing and (
            condition == SILENT or now_ns - notes.held_ns.get(condition, 0) >= SETTLE_NS
        ):
            notes.standing.remove(condition)
            yield Health(sensor, condition, "ends", now_ns, f"{sensor} {ends}")
    for condition in [condition for condition in notes.breaks if may_tell(condition)]:
        count, total_ns = notes.breaks.pop(condition)
        text = f"{sensor} had {count} {condition}{'s' * (count > 1)}, {total_ns / NS_PER_MS:.6g} ms in all"
        yield Health(sensor, condition, "seen", now_ns, text, count)


class EventHealth:
    """What the locator learned about sensors. Each finding is told once a minute at most."""

    def __init__(self) -> None:
        self._told_ns: dict[tuple[str | None, ...], int] = {}

    def step(self, event: Event, now_ns: int) -> list[Health]:
        self._told_ns = {key: ns for key, ns in self._told_ns.items() if now_ns - ns < TELL_EVERY_NS}
        messages = []
        for flag in event.flags:
            for found in _findings(Flag.parse(flag), event, now_ns):
                key = (found.sensor, found.line, found.condition, found.role)
                if key not in self._told_ns:
                    self._told_ns[key] = now_ns
                    messages.append(found)
        return messages


def _findings(flag: Flag, event: Event, now_ns: int) -> Iterator[Health]:
    name, subject, detail = flag.name, flag.subject, flag.detail
    found = Health(None, name, "seen", now_ns, "", event=event.id)
    if text := advice(flag):
        if name in (PHASE_ORDER, CLOCK_OFFSET):
            yield replace(found, sensor=subject, text=text)
        else:
            yield replace(found, line=subject, text=text[0].upper() + text[1:])
    elif name in _SENSOR_FLAGS and subject:
        yield replace(found, sensor=subject, text=f"{subject} {_SENSOR_FLAGS[name]}")
    elif name == CLOCK_OFFSET and subject:
        yield replace(found, sensor=subject, text=f"{subject} has a clock that is off by {detail}")
    elif name in CHANNEL_TROUBLES and subject:
        yield replace(found, sensor=subject, role=detail, text=f"{subject} has a {name} channel, {detail}")
    elif name == "late_record":
        for arrival in event.arrivals:
            yield replace(
                found,
                sensor=arrival.sensor,
                text=f"{arrival.sensor} sent a record too late to join its event",
            )
