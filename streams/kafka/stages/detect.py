"""The detect stage: waveforms in, arrivals and captures out.

Detectors store no state. The committed offset trails by the chunks that each detector still needs, and a
restart feeds them again. Output of records that were already done is dropped: a sensor whose replay
starts in the middle of a surge would otherwise report a reflection as a new arrival.
"""

import time
from collections import deque
from collections.abc import Iterator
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
    )


@dataclass(slots=True)
class _Sensor:
    detector: Detector
    needed: deque[tuple[int, int]] = field(default_factory=deque)  # offset and end_ns of chunks to replay
    last: Chunk | None = None
    heard_ns: int = 0  # by the broker's clock
    heard_s: float = 0.0  # by ours
    closing: bool = False

    def feed(self, chunk: Chunk, record: Record) -> list[Detection]:
        needed_before_ns = self.detector.needed_from_ns
        detections = self.detector.feed(chunk)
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
            detections = self._feed(chunk, record)
            outputs = [output for found in detections if is_new for output in self._outputs(found)]
        except (BadMessage, UnusableChunk) as error:
            if is_new:
                reason = _DROP_REASONS.get(type(error), "unusable")
                await self._log.deliver([metrics.dropped(DETECT, record, reason, str(error))])
            return
        if detections and is_new:
            await self._log.deliver(outputs)
            metrics.ARRIVALS.inc(len(detections))
        if chunk.ends_run and is_new:
            await self._health.publish()  # the offset now moves on, so a restart would not see this end

    def _chunk(self, record: Record) -> Chunk:
        chunk = decode_chunk(record.value)
        if chunk.sensor not in self._grid.sensors:
            raise _UnknownSensor(f"sensor {chunk.sensor!r} is not in the grid")
        if record.key != chunk.sensor.encode():
            raise _WrongKey(f"the key must be the sensor's id, {chunk.sensor!r}, to keep its chunks in order")
        return chunk

    def _feed(self, chunk: Chunk, record: Record) -> list[Detection]:
        key = chunk.sensor, is_slow_ac(self._grid, chunk)
        sensor = self._sensors.get(key)
        if sensor is None:
            sensor = self._sensors[key] = _Sensor(Detector(self._grid, chunk.sensor))
        try:
            with np.errstate(all="ignore"):
                return [] if sensor.has_outrun(chunk) else sensor.feed(chunk, record)
        except UnusableChunk:
            raise
        except Exception as error:
            # It would recur at each restart, and stop every sensor of the partition for good.
            del self._sensors[key]
            raise UnusableChunk(f"detection failed, and the sensor's run starts afresh: {error!r}") from None

    def _outputs(self, detection: Detection) -> Iterator[Output]:
        arrival = detection.arrival
        value = encode_arrival(arrival)
        for zone in zones_hearing(self._grid, arrival.sensor):
            yield Output(ARRIVALS, zone, value)
        for piece in encode_in_pieces(detection.capture, MAX_CHUNK_BYTES):
            yield Output(CAPTURES, arrival.id, piece)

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
        """`handle` leaves nothing over."""

    def progress(self, next_offset: int) -> Progress:
        held = (sensor.needed[0][0] for sensor in self._sensors.values() if sensor.needed)
        return Progress(min(held, default=next_offset), max(next_offset, self._done_offset))


def _end_of_run(last: Chunk) -> Chunk:
    nothing = np.empty((len(last.channels), 0), last.samples.dtype)
    return replace(last, samples=nothing, first_sample=last.first_sample + last.count, ends_run=True)
