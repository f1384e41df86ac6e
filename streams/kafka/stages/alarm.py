"""The alarm stage: location events in, alarms out."""

from collections.abc import Iterator
from functools import partial

from processors.alarms import AlarmRules, Tracked
from processors.grid import Grid
from streams.kafka import metrics
from streams.kafka.log import Log, Output, Progress, Record
from streams.kafka.settings import ALARM, ALARM_STATE, ALARMS, LOCATIONS, BrokerError
from streams.kafka.stage import Stage
from streams.wire.alarms import AlarmChange, decode_alarm_change, encode_alarm, encode_alarm_change
from streams.wire.events import decode_event
from streams.wire.limits import BadMessage


def alarm_stage(grid: Grid) -> Stage:
    return Stage(ALARM, LOCATIONS, partial(AlarmPartition, grid))


class AlarmPartition:
    def __init__(self, grid: Grid, log: Log, number: int) -> None:
        self._log = log
        self._rules = AlarmRules(grid)
        self._store = AlarmStore(log, number)

    async def recover(self, committed: Progress) -> int:
        tracked, next_offset = await self._store.load()
        for alarmed in tracked:
            self._rules.restore(alarmed)
        return max(next_offset, committed.resume_offset)

    async def handle(self, record: Record) -> None:
        try:
            event = decode_event(record.value)
        except BadMessage as error:
            await self._log.deliver([metrics.dropped(ALARM, record, "malformed", str(error))])
            return
        step = self._rules.step(event, record.time_ns)
        await self._log.deliver(Output(ALARMS, alarm.id, encode_alarm(alarm)) for alarm in step.alarms)
        if step.saved or step.dropped:
            await self._store.save(AlarmChange(record.offset + 1, step.saved, step.dropped))
        for alarm in step.alarms:
            metrics.ALARMS.labels(alarm.action, alarm.severity).inc()

    async def attend(self, next_offset: int) -> None:
        """No rule depends on the clock."""

    async def settle(self) -> None:
        """`handle` leaves nothing over."""

    def progress(self, next_offset: int) -> Progress:
        return Progress(next_offset, next_offset)


class AlarmStore:
    """A key an event, in a compacted topic. Each step is first written whole, as the journal."""

    def __init__(self, log: Log, partition: int) -> None:
        self._log = log
        self._prefix = f"{partition}/"
        self._journal_key = self._prefix + "journal"

    async def save(self, change: AlarmChange) -> None:
        await self._log.deliver([Output(ALARM_STATE, self._journal_key, encode_alarm_change(change), 0)])
        await self._log.deliver(self._keyed(change))

    async def load(self) -> tuple[list[Tracked], int]:
        """The tracked events, and the offset of the first location that they lack."""
        stored = await self._read()
        journal = stored.pop(self._journal_key, AlarmChange(0, ()))
        await self._log.deliver(self._keyed(journal))  # a crash may have cut the last step short
        tracked = {alarmed.id: alarmed for change in (*stored.values(), journal) for alarmed in change.saved}
        return [
            alarmed for alarmed in tracked.values() if alarmed.id not in journal.dropped
        ], journal.next_offset

    async def _read(self) -> dict[str, AlarmChange]:
        stored: dict[str, AlarmChange] = {}
        async for record in self._log.read(ALARM_STATE, 0, 0, await self._log.end_offset(ALARM_STATE, 0)):
            key = (record.key or b"").decode(errors="replace")
            stored.pop(key, None)
            try:
                if record.value and key.startswith(self._prefix):
                    stored[key] = decode_alarm_change(record.value)
            except BadMessage as error:
                # Going on without it could leave an alarm standing for good.
                raise BrokerError(
                    f"cannot read the state in {record.topic} offset {record.offset}: {error}"
                ) from None
        return stored

    def _keyed(self, change: AlarmChange) -> Iterator[Output]:
        for event_id in change.dropped:
            yield Output(ALARM_STATE, f"{self._prefix}event/{event_id}", None, 0)
        for alarmed in change.saved:
            value = encode_alarm_change(AlarmChange(change.next_offset, (alarmed,)))
            yield Output(ALARM_STATE, f"{self._prefix}event/{alarmed.id}", value, 0)
