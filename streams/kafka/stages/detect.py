"""The detect stage: waveforms in, arrivals and captures out.

Detectors store no state. The committed offset trails by the chunks that each detector still needs, and a
restart feeds them again. Output of records that were already done is dropped: a sensor whose replay
starts in the middle of a surge would otherwise report a reflection as a new arrival.
"""

import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from processors.association import zones_hearing
from processors.detection import Detector, UnusableChunk, is_slow_ac
from processors.grid import Grid
from processors.model.records import Chunk, Detection
from processors.model.timebase import NS_PER_S
from streams.kafka import metrics
from streams.kafka.health import HealthWatch
from streams.kafka.log import Log, Output, Progress, Record
from streams.kafka.settings import ARRIVALS, CAPTURES, DETECT, MAX_CHUNK_BYTES, WAVEFORMS
from streams.kafka.stage import Stage
from streams.kafka.stages.reading_order import next_to_read
from streams.kafka.stages.warm_up import warm_up_detector
from streams.wire.arrivals import encode_arrival
from streams.wire.chunks import decode_chunk, encode_chunk, encode_in_pieces
from streams.wire.limits import BadMessage

# Shorter than the locator's wait, so that a sensor which the fault itself cut off still counts.
CAPTURE_IDLE_S = 1.0
# A silent sensor holds back its partition's offset for this long.
QUIET_IDLE_S = 30.0


class _UnknownSensor(BadMessage):
    pass


class _WrongKey(BadMessage):
    pass


_DROP_REASONS: dict[type[Exception], metrics.DropReason] = {
    BadMessage: "malformed",
    _UnknownSensor: "unknown_sensor",
    _WrongKey: "wrong_key",
}


def detect_stage(grid: Grid) -> Stage:
    keys = {sensor.encode() for sensor in grid.sensors}
    return Stage(
        DETECT,
        WAVEFORMS,
        partial(DetectPartition, grid),
        warm_up=warm_up_detector,
        may_move=lambda record: record.key in keys,
        hurry=partial(read_nearest, grid),
    )


async def read_nearest(grid: Grid, partitions: Sequence["DetectPartition"]) -> int:
    """Reads what is most urgent. Gives 0 if nothing waited, and over 1 if more still does."""
    waiting = {sensor: partition for partition in partitions for sensor in partition.deferred_s}
    if not waiting:
        return 0
    onsets_ns = {sensor: ns for partition in partitions for sensor, ns in partition.onsets_ns.items()}
    since_s = {sensor: partition.deferred_s[sensor] for sensor, partition in waiting.items()}
    for sensor in next_to_read(grid, since_s, onsets_ns, time.monotonic()):
        await waiting.pop(sensor).read_deferred(sensor)
    return 1 + len(waiting)


@dataclass(slots=True)
class _Sensor:
    detector: Detector
    needed: deque[tuple[int, int]] = field(default_factory=deque)  # offset and end_ns of chunks to replay
    last: Chunk | None = None
    record: Record | None = None  # the last that it was fed
    heard_ns: int = 0  # by the broker's clock
    heard_s: float = 0.0  # by ours
    closing: bool = False

    def feed(self, chunk: Chunk, record: Record, may_defer: bool) -> list[Detection]:
        if self.has_outrun(chunk):
            return []
        needed_before_ns, self.record = self.detector.needed_from_ns, record
        detections = self.detector.feed(chunk, may_defer)
        needed_from_ns, end_ns = self.detector.needed_from_ns, chunk.end_ns
        if needed_from_ns is None:
            self.needed.clear()
            self.last = None
            return detections
        if needed_from_ns == needed_before_ns and self.needed and end_ns <= self.needed[-1][1]:
            return detections  # a repeat: a recorder stuck on one chunk must still count as stopped
        self.last, self.heard_ns, self.heard_s, self.closing = chunk, record.time_ns, time.monotonic(), False
        if needed_from_ns == chunk.start_ns:
            self.needed.clear()  # also where a new run starts earlier than the last one ended
        self.needed.append((record.offset, end_ns))
        while self.needed and self.needed[0][1] <= needed_from_ns:
            self.needed.popleft()
        return detections

    def has_outrun(self, chunk: Chunk) -> bool:
        """Whether samples came in between our deciding that the run had ended and the log saying so."""
        return (
            chunk.ends_run and not chunk.count and self.last is not None and chunk.end_ns < self.last.end_ns
        )


class DetectPartition:
    def __init__(self, grid: Grid, log: Log, number: int) -> None:
        self._grid = grid
        self._log = log
        self._number = number
        # By id, and whether slow: a sensor's fast and slow runs end, and are replayed, each by itself.
        self._sensors: dict[tuple[str, bool], _Sensor] = {}
        self.deferred_s: dict[str, float] = {}  # since when each sensor has had signal waiting to be read
        self.onsets_ns: dict[str, int | None] = {}  # the latest of each fast sensor that it follows
        self._captures: list[Output] = []
        self._has_ended_run = False
        self._done_offset = 0
        self._log_time_ns = 0
        self._health = HealthWatch(grid, log, number)

    async def recover(self, committed: Progress) -> int:
        self._done_offset = committed.done_offset
        await self._health.recover()
        return committed.resume_offset

    async def handle(self, record: Record) -> None:
        if (pause_ns := record.time_ns - self._log_time_ns) > CAPTURE_IDLE_S / 2 * NS_PER_S:
            for sensor in self._sensors.values():
                sensor.heard_ns += pause_ns  # nobody was heard: the broker may have been away
        self._log_time_ns = record.time_ns
        is_new = record.offset >= self._done_offset
        try:
            chunk = self._chunk(record)
            self._health.hear(chunk, record, is_new)
            key = chunk.sensor, is_slow_ac(self._grid, chunk)
            if key not in self._sensors:
                self._sensors[key] = _Sensor(Detector(self._grid, chunk.sensor))
            arrivals = self._detect(key, lambda sensor: sensor.feed(chunk, record, is_new), is_new)
        except (BadMessage, UnusableChunk) as error:
            if is_new:
                await self._drop(record, error)
            return
        if arrivals:
            await self._log.send(arrivals)
        if chunk.ends_run and is_new:
            self._has_ended_run = True

    async def read_deferred(self, sensor_id: str) -> None:
        record = self._sensors[sensor_id, False].record
        assert record is not None
        try:
            arrivals = self._detect((sensor_id, False), lambda sensor: sensor.detector.resume(), True)
        except (BadMessage, UnusableChunk) as error:
            await self._drop(record, error)
        else:
            await self._log.send(arrivals)

    async def _drop(self, record: Record, error: Exception) -> None:
        reason = _DROP_REASONS.get(type(error), "unusable")
        await self._log.send([metrics.dropped(DETECT, record, reason, str(error))])

    def _chunk(self, record: Record) -> Chunk:
        chunk = decode_chunk(record.value)
        if chunk.sensor not in self._grid.sensors:
            raise _UnknownSensor(f"sensor {chunk.sensor!r} is not in the grid")
        if record.key != chunk.sensor.encode():
            raise _WrongKey(f"the key must be the sensor's id, {chunk.sensor!r}, to keep its chunks in order")
        return chunk

    def _detect(
        self, key: tuple[str, bool], step: Callable[[_Sensor], list[Detection]], is_new: bool
    ) -> list[Output]:
        """The arrivals. Their captures are bulky and no alarm needs them, so they wait for `settle`."""
        sensor, (sensor_id, is_slow) = self._sensors[key], key
        try:
            with np.errstate(all="ignore"):
                detections = step(sensor)
        except UnusableChunk:
            raise
        except Exception as error:
            # It would recur at each restart, and stop every sensor of the partition for good.
            sensor = self._sensors[key] = _Sensor(Detector(self._grid, sensor_id))
            raise UnusableChunk(f"detection failed, and the sensor's run starts afresh: {error!r}") from None
        finally:
            if (onset_ns := sensor.detector.deferred_ns) is not None:
                self.onsets_ns[sensor_id] = onset_ns
                self.deferred_s.setdefault(sensor_id, time.monotonic())
            elif not is_slow:
                self.onsets_ns.setdefault(sensor_id, None)
                self.deferred_s.pop(sensor_id, None)
        arrivals: list[Output] = []
        for found in detections if is_new else ():
            value, pieces = encode_arrival(found.arrival), encode_in_pieces(found.capture, MAX_CHUNK_BYTES)
            arrivals += [Output(ARRIVALS, zone, value) for zone in zones_hearing(self._grid, sensor_id)]
            self._captures += [Output(CAPTURES, found.arrival.id, piece) for piece in pieces]
            metrics.ARRIVALS.inc()
        return arrivals

    async def attend(self, next_offset: int) -> None:
        """End the runs of sensors that have stopped. A backlog of ours is not their silence."""
        await self._health.attend(next_offset)
        caught_up: bool | None = None
        for sensor in self._sensors.values():
            if sensor.last is None or sensor.closing:
                continue
            wait_s = CAPTURE_IDLE_S if sensor.detector.capturing else QUIET_IDLE_S
            if self._log_time_ns - sensor.heard_ns < wait_s * NS_PER_S:
                if time.monotonic() - sensor.heard_s < wait_s:
                    continue
                if caught_up is None:
                    caught_up = next_offset >= await self._log.end_offset(WAVEFORMS, self._number)
                is_back = self._log.is_steady or time.monotonic() - sensor.heard_s > 2 * QUIET_IDLE_S
                if not (caught_up and is_back):
                    continue
            sensor.closing = True
            value = encode_chunk(_end_of_run(sensor.last))
            await self._log.deliver([Output(WAVEFORMS, sensor.last.sensor, value, self._number)])

    async def settle(self) -> None:
        for sensor in list(self.deferred_s):
            await self.read_deferred(sensor)
        captures, self._captures = self._captures, []
        await self._log.deliver(captures)
        if self._has_ended_run:
            self._has_ended_run = False
            await self._health.publish()  # the offset now moves on, so a restart would not see this end

    def progress(self, next_offset: int) -> Progress:
        held = (sensor.needed[0][0] for sensor in self._sensors.values() if sensor.needed)
        return Progress(min(held, default=next_offset), max(next_offset, self._done_offset))


def _end_of_run(last: Chunk) -> Chunk:
    nothing = np.empty((len(last.channels), 0), last.samples.dtype)
    return replace(last, samples=nothing, first_sample=last.first_sample + last.count, ends_run=True)
