"""Runs the health monitor for one partition of waveforms, and keeps a backlog from passing as silence."""

import logging
import time

from processors.detection import is_slow_ac
from processors.grid import Grid
from processors.model.records import Chunk
from processors.model.timebase import NS_PER_S
from processors.monitoring.health import Health, HealthMonitor
from streams.kafka import metrics, state_loss
from streams.kafka.log import Log, Output, Record
from streams.kafka.settings import DETECT, HEALTH, HEALTH_STATE, WAVEFORMS
from streams.wire.health import decode_sensor_state, encode_health, encode_sensor_state
from streams.wire.limits import BadMessage

logger = logging.getLogger(__name__)

_POLL_EVERY_NS = NS_PER_S // 2
# A longer break between polls means that the broker was away, and sensors could not reach it either.
_DEAF_NS = 3 * NS_PER_S


def health_output(health: Health) -> Output:
    metrics.HEALTH.labels(health.condition, health.state).inc()
    return Output(HEALTH, health.sensor or health.line or "", encode_health(health))


class HealthWatch:
    def __init__(self, grid: Grid, log: Log, number: int) -> None:
        self._grid = grid
        self._log = log
        self._number = number
        self._key_prefix = f"{number}/"
        self._monitor = HealthMonitor()
        self._stored = state_loss.StateCopy(log, DETECT, HEALTH_STATE)
        # Added to our monotonic clock, it gives the broker's time as far as we have read.
        self._log_lead_ns = time.time_ns() - time.monotonic_ns()
        self._has_read = False
        self._polled_ns: int | None = None
        self._suspicion: tuple[int, int] | None = None  # when a sensor fell overdue, and the log's end then

    async def recover(self) -> None:
        end = await self._log.end_offset(HEALTH_STATE, 0)
        prefix = self._key_prefix.encode()
        async for record in self._log.read(HEALTH_STATE, 0, 0, end):
            if state_loss.passed_over(DETECT, record):
                continue
            if record.value and (record.key or b"").startswith(prefix):
                self._stored.note(record)
                try:
                    state = decode_sensor_state(record.value)
                except BadMessage as error:  # no reason to stop detecting faults
                    logger.warning("cannot read %s offset %d: %.300s", record.topic, record.offset, error)
                    continue
                if state.sensor in self._grid.sensors:
                    self._monitor.restore(state)

    def hear(self, chunk: Chunk, record: Record, is_new: bool) -> None:
        self._log_lead_ns = record.time_ns - time.monotonic_ns()
        if not self._has_read:
            self._has_read = True
            self._monitor.resume(record.time_ns)
        self._monitor.hear(chunk, record.time_ns, is_new=is_new, is_slow=is_slow_ac(self._grid, chunk))

    async def attend(self, next_offset: int) -> None:
        await self._stored.guard()
        now_ns = time.monotonic_ns()
        if self._polled_ns is not None and now_ns - self._polled_ns < _POLL_EVERY_NS:
            return
        log_ns = now_ns + self._log_lead_ns
        if self._suspicion is None and self._monitor.overdue(log_ns):
            self._suspicion = log_ns, await self._log.end_offset(WAVEFORMS, self._number)
            now_ns = time.monotonic_ns()
        if self._polled_ns is None or now_ns - self._polled_ns > _DEAF_NS or not self._log.is_steady:
            self._monitor.resume(now_ns + self._log_lead_ns)
        self._polled_ns = now_ns
        heard_all_ns = None
        if self._suspicion and next_offset >= self._suspicion[1]:
            heard_all_ns, self._suspicion = self._suspicion[0], None
        await self.publish(heard_all_ns)

    async def publish(self, heard_all_ns: int | None = None) -> None:
        if messages := self._monitor.poll(time.time_ns(), heard_all_ns):
            await self._log.deliver([health_output(message) for message in messages])
        if states := self._monitor.changed_states():
            await self._stored.write(
                Output(HEALTH_STATE, self._key_prefix + state.sensor, encode_sensor_state(state), 0)
                for state in states
            )
