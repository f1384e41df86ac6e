"""Runs the detector in the substation, so that only detections and heartbeats leave it. It knows no broker.

The arrival goes with its capture, because a capture lacks the past that tells a surge from an echo, a
swell from the load, or a slow DC fault from the level before it.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from processors.detection import Detector, UnusableChunk, is_slow_ac
from processors.grid import Grid
from processors.model.records import Arrival, Chunk, Detection
from processors.model.timebase import NS_PER_S, format_time, samples_to_ns
from streams.problems import Problem

Outgoing = Chunk | Arrival | Detection
Report = Callable[[Problem], None]

# Well within the minute that health allows, even if some are lost.
HEARTBEAT_EVERY_S = 10.0
# Triggered records are shorter. Their recorders get no heartbeats, or they would be called silent.
CONTINUOUS_NS = 5 * NS_PER_S
# The next file of a recording is due after as long as the last one took; allow twice that.
_NEXT_FILE_MARGIN = 2


@dataclass(frozen=True, slots=True, eq=False)
class Hold:
    """A file has ended, and its run stays open in case the next file carries it on."""

    since_s: float
    file_s: float


@dataclass(slots=True)
class _Sensor:
    detector: Detector
    is_continuous: bool
    end: Chunk | None = None  # no samples, stamped where the open run has got to
    file_ns: int = 0
    hold: Hold | None = None
    beat_s: float | None = None
    was_unlocked: bool = False  # at any time since the last heartbeat


class Edge:
    def __init__(
        self, grid: Grid, *, is_live: bool = False, clock: Callable[[], float] = time.monotonic
    ) -> None:
        """`is_live`: chunks come as they are sampled, and not from files."""
        self._grid, self._is_live, self._clock = grid, is_live, clock
        self._sensors: dict[tuple[str, bool], _Sensor] = {}  # by id, and whether slow
        self.captures = self.heartbeats = 0

    @property
    def holds(self) -> set[Hold]:
        return {sensor.hold for sensor in self._sensors.values() if sensor.hold}

    def screen(self, records: Iterable[Chunk | Arrival], report: Report) -> Iterator[Outgoing]:
        """What to send for all of these records, when no more will follow."""
        yield from self.feed(records, report)
        for sensor in self._sensors.values():
            yield from self._end_run(sensor, report)

    def feed(self, records: Iterable[Chunk | Arrival], report: Report) -> Iterator[Outgoing]:
        """Leaves runs open for later records. Arrival times pass through."""
        for record in records:
            if isinstance(record, Arrival):
                yield record
            elif record.sensor not in self._grid.sensors:
                report(_problem(record, "it is not in the grid"))
            else:
                yield from self._take(record, report)

    def attend(self, grace_s: float, report: Report) -> Iterator[Outgoing]:
        """Between files: ends each run whose next file is `grace_s` overdue, and beats for the others."""
        for sensor in self._sensors.values():
            if hold := sensor.hold:
                if self._clock() - hold.since_s > _NEXT_FILE_MARGIN * hold.file_s + grace_s:
                    yield from self._end_run(sensor, report)
                else:
                    yield from self._beat(sensor)

    def _take(self, chunk: Chunk, report: Report) -> Iterator[Outgoing]:
        is_slow = is_slow_ac(self._grid, chunk)
        sensor = self._sensors.get((chunk.sensor, is_slow))
        if sensor is None:
            sensor = self._sensors[chunk.sensor, is_slow] = _Sensor(
                Detector(self._grid, chunk.sensor), self._is_live
            )
        if sensor.hold and sensor.end and chunk.count:
            if _follows(sensor.end, chunk):
                sensor.hold, sensor.file_ns, sensor.is_continuous = None, 0, True
            else:
                yield from self._end_run(sensor, report)
        if sensor.end is None:
            yield from self._end_triggered_records_far_from(chunk.start_ns, report)
        open_ended = replace(chunk, ends_run=False) if chunk.ends_run else chunk
        found = self._detect(sensor, chunk, lambda: sensor.detector.feed(open_ended), report)
        if found is None:
            return
        yield from found
        nothing = np.empty((len(chunk.channels), 0), chunk.samples.dtype)
        sensor.end = replace(open_ended, samples=nothing, first_sample=chunk.first_sample + chunk.count)
        sensor.file_ns += chunk.end_ns - chunk.start_ns
        # A fault recorder's triggered record may last minutes, so its length shows nothing.
        sensor.is_continuous |= not is_slow and sensor.file_ns >= CONTINUOUS_NS
        sensor.was_unlocked |= not chunk.clock_locked
        yield from self._beat(sensor)
        if chunk.ends_run and self._is_live:
            yield from self._end_run(sensor, report)
        elif chunk.ends_run:
            sensor.hold = Hold(self._clock(), sensor.file_ns / NS_PER_S)

    def _end_triggered_records_far_from(self, time_ns: int, report: Report) -> Iterator[Detection]:
        """The input has moved on to another fault, and the locator does not wait for ever."""
        for sensor in self._sensors.values():
            is_triggered = sensor.hold and not sensor.is_continuous
            if is_triggered and sensor.end and abs(time_ns - sensor.end.start_ns) > CONTINUOUS_NS:
                yield from self._end_run(sensor, report)

    def _end_run(self, sensor: _Sensor, report: Report) -> list[Detection]:
        end, sensor.end, sensor.hold, sensor.file_ns = sensor.end, None, None, 0
        return (self._detect(sensor, end, sensor.detector.flush, report) if end else None) or []

    def _detect(
        self, sensor: _Sensor, at: Chunk, step: Callable[[], list[Detection]], report: Report
    ) -> list[Detection] | None:
        """None where the step was refused or failed."""
        try:
            with np.errstate(all="ignore"):
                found = step()
        except UnusableChunk as error:
            report(_problem(at, str(error)))
            return None
        except Exception as error:  # or one file would stop every sensor of the substation at each restart
            sensor.detector = Detector(self._grid, at.sensor)
            report(_problem(at, f"detection failed, and the sensor's run starts afresh: {error!r}"))
            return None
        self.captures += len(found)
        return found

    def _beat(self, sensor: _Sensor) -> Iterator[Chunk]:
        now_s, end = self._clock(), sensor.end
        is_due = sensor.beat_s is None or now_s - sensor.beat_s >= HEARTBEAT_EVERY_S
        if end is None or not (sensor.is_continuous and is_due):
            return
        # A file is always older than its samples' stamps, which health would take for a slow clock.
        stamp_ns = end.start_ns if self._is_live else max(end.start_ns, time.time_ns())
        is_locked = end.clock_locked and not sensor.was_unlocked
        sensor.beat_s, sensor.was_unlocked = now_s, False
        self.heartbeats += 1
        yield replace(end, origin_ns=stamp_ns, first_sample=0, clock_locked=is_locked)


def _follows(end: Chunk, chunk: Chunk) -> bool:
    return 2 * abs(chunk.start_ns - end.start_ns) < samples_to_ns(1, chunk.rate_hz)


def _problem(chunk: Chunk, cause: str) -> Problem:
    return Problem(f"sensor {chunk.sensor}", format_time(chunk.start_ns), cause)
