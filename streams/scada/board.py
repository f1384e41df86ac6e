"""Which fault each line shows, and the present reading of every point."""

import asyncio
import logging
import time
from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from processors.grid import Grid
from processors.model.events import Event
from processors.model.timebase import NS_PER_S
from processors.monitoring.health import Health
from streams.scada.addresses import Blocks
from streams.scada.points import (
    BLOCK_SIZE,
    EXACT_BELOW,
    FAULT_COUNT,
    GATEWAY,
    KAFKA_READ,
    NO_FAULT,
    SENSORS_HEALTHY,
    Reading,
    Values,
    points_of,
    values_of,
)
from streams.scada.store import Change, Known, Store

logger = logging.getLogger(__name__)

# Design choices. A withdrawn event this near another on its line was a second account of that fault.
_SAME_FAULT_NS = NS_PER_S
# Trouble that has no end, such as a dead channel, counts for as long as the console shows it.
_SEEN_TROUBLE_NS = 24 * 3600 * NS_PER_S


class Board:
    def __init__(self, grid: Grid, blocks: Blocks, store: Store) -> None:
        self.store = store
        self.watchers: set[asyncio.Event] = set()
        self._grid = grid
        self._blocks = {GATEWAY: 0} | {line: blocks[line] for line in grid.lines}
        self._shown = store.shown()
        self._is_live = False
        self._started_ns = self._live_changed_ns = time.time_ns()
        self._health: dict[str, tuple[bool, int]] = {}
        self._present: dict[str, list[Reading]] = {}
        self.judge_health(self._started_ns)

    def take(
        self,
        messages: Iterable[tuple[Event | Health, int]],
        positions: Mapping[tuple[str, int], tuple[int, str]],
    ) -> None:
        """Each message comes with the time at which Kafka took it."""
        has_health = False
        with self.store.reading_up_to(positions):
            for message, logged_ns in messages:
                if isinstance(message, Health):
                    self.store.note(message)
                    has_health = True
                else:
                    self._take_event(message, logged_ns)
        if has_health:
            self.judge_health(time.time_ns())

    def set_live(self, is_live: bool) -> None:
        if is_live != self._is_live:
            self._is_live, self._live_changed_ns = is_live, time.time_ns()
            self._touch(*self._blocks)

    def judge_health(self, now_ns: int) -> None:
        found: dict[str, tuple[bool, int]] = {}
        for notice in self.store.notices():
            sensor = self._grid.sensors.get(notice.sensor)
            line = sensor.line if sensor else notice.line
            is_well, since_ns = notice.state == "ends", notice.time_ns
            if notice.state == "seen" and now_ns >= since_ns + _SEEN_TROUBLE_NS:
                is_well, since_ns = True, since_ns + _SEEN_TROUBLE_NS
            others_well, others_ns = found.get(line, (True, 0))
            found[line] = is_well and others_well, max(since_ns, others_ns)
        changed = [line for line in found if found[line] != self._health.get(line)]
        self._health = found
        self._touch(*changed)

    def present(self) -> list[Reading]:
        for line in self._blocks.keys() - self._present.keys():
            self._present[line] = self._read(line)
        return [reading for line in self._blocks for reading in self._present[line]]

    def readings(self, line: str, values: Values, time_ns: int) -> list[Reading]:
        if line not in self._blocks:
            return []
        first = self._blocks[line] * BLOCK_SIZE
        return [
            Reading(first + point.offset, point.is_binary, values[name], time_ns)
            for name, point in points_of(line).items()
            if name in values
        ]

    def _read(self, line: str) -> list[Reading]:
        shown = self._shown.get(line) or Change(line, "", self._started_ns, {**NO_FAULT, FAULT_COUNT: 0})
        is_well, since_ns = self._health.get(line, (True, self._started_ns))
        health = int(is_well) if self._grid.sensors_on.get(line) else None
        readings = self.readings(line, {SENSORS_HEALTHY: health}, since_ns)
        readings += self.readings(line, shown.values, shown.time_ns)
        if not self._is_live:
            readings = [reading._replace(is_stale=reading.value is not None) for reading in readings]
        return readings + self.readings(line, {KAFKA_READ: int(self._is_live)}, self._live_changed_ns)

    def _touch(self, *lines: str) -> None:
        for line in lines:
            self._present.pop(line, None)
        for watcher in self.watchers if lines else ():
            watcher.set()

    def _take_event(self, event: Event, logged_ns: int) -> None:
        old = self.store.known(event.id) or Known(0, logged_ns, (), None)
        if event.revision <= old.revision:
            return
        fault = self._fault_of(event)
        is_new = fault is not None and fault.line not in old.counted_on
        counted_on = (*old.counted_on, fault.line) if fault and is_new else old.counted_on
        self.store.remember(event.id, Known(event.revision, old.logged_ns, counted_on, fault, event.follows))
        if old.fault and (fault is None or fault.line != old.fault.line):
            self._withdraw(old.fault, old.follows)
        if fault and fault != old.fault:
            # Even a late one is sent, for the master's record. The newest then takes its place again.
            self._show(fault, is_new)
            newest = self.store.newest_fault(fault.line)
            if newest and newest.fault and fault.line != GATEWAY:
                self._show(newest.fault)

    def _fault_of(self, event: Event) -> Change | None:
        if event.kind != "fault":
            return None
        if event.line and event.line in self._grid.lines:
            return Change(event.line, event.id, event.time_ns, dict(values_of(event, self._grid)))
        if event.line:
            logger.warning("event %r is on line %.80r, which the grid file lacks", event.id, event.line)
        return Change(GATEWAY, event.id, event.time_ns, {})

    def _withdraw(self, fault: Change, follows: str | None) -> None:
        if fault.line == GATEWAY:
            return
        shown = self._shown[fault.line]
        self._show(replace(fault, values=dict(NO_FAULT)))
        if shown.event != fault.event:
            self._show(shown)
            return
        newest = self.store.newest_fault(fault.line)
        heir = newest.fault if newest else None
        # Any earlier fault would be taken for the one that has just been withdrawn.
        if heir and (heir.event == follows or heir.time_ns >= fault.time_ns - _SAME_FAULT_NS):
            self._show(heir)

    def _show(self, fault: Change, is_new: bool = False) -> None:
        shown = self._shown.get(fault.line)
        count = ((shown.values[FAULT_COUNT] if shown else 0) or 0) + is_new
        change = replace(fault, values=fault.values | {FAULT_COUNT: count % EXACT_BELOW})
        if change != shown:
            self.store.show(change)
            self._shown[fault.line] = change
            self._touch(fault.line)
