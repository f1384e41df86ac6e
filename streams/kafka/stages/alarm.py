"""The alarm stage: location events in, alarms out."""

from collections.abc import Iterator
from functools import partial

from processors.alarms import AlarmRules, Tracked
from processors.grid import Grid
from streams.kafka import metrics, state_loss
from streams.kafka.log import Log, Output, Progress, Record
from streams.kafka.settings import ALARM, ALARM_STATE, ALARMS, LOCATIONS, BrokerError
from streams.kafka.stage import Stage
from streams.kafka.trail import mark_of
from streams.wire.alarms import AlarmChange, decode_alarm_change, encode_alarm, encode_alarm_change
from streams.wire.events import decode_event
from streams.wire.limits import BadMessage


def alarm_stage(grid: Grid) -> Stage:
    return Stage(ALARM, LOCATIONS, partial(AlarmPartition, grid), may_move=_is_keyed_by_its_event)


def _is_keyed_by_its_event(record: Record) -> bool:
    try:
        return decode_event(record.value).id.encode() == record.key
    except BadMessage:
        return False


class AlarmPartition:
    def __init__(self, grid: Grid, log: Log, number: int) -> None:
        self._log = log
        self._rules = AlarmRules(grid)
        self._store = AlarmStore(log, number)

    async def recover(self, committed: Progress) -> int:
        tracked, next_offset = await self._store.load()
        for alarmed in tracked:
            self._rules.restore(alarmed)
        if committed.rewound_to is not None:
            next_offset = min(next_offset, committed.rewound_to)
            await self._store.save(AlarmChange(next_offset, ()))
        return state_loss.resume_offset(ALARM, ALARM_STATE, next_offset, committed)

    async def handle(self, record: Record) -> None:
        try:
            event = decode_event(record.value)
        except BadMessage as error:
            await self._log.deliver([metrics.dropped(ALARM, record, "malformed", str(error))])
            return
        step = self._rules.step(event, record.time_ns)
        await self._log.deliver(Output(ALARMS, alarm.id, encode_alarm(alarm)) for alarm in step.alarms)
        if step.saved or step.dropped:
            await self._store.save(
                AlarmChange(record.offset + 1, step.saved, step.dropped, str(mark_of(record)))
            )
        for alarm in step.alarms:
            metrics.ALARMS.labels(alarm.action, alarm.severity).inc()

    async def attend(self, next_offset: int) -> None:
        await self._store.guard()

    async def settle(self) -> None:
        """`handle` leaves nothing over."""

    def progress(self, next_offset: int) -> Progress:
        return Progress(next_offset, next_offset, self._store.journal.next_offset, self._store.journal.mark)


class AlarmStore:
    """A key an event, in a compacted topic. Each step is first written whole, as the journal."""

    def __init__(self, log: Log, partition: int) -> None:
        self._log = log
        self._prefix = f"{partition}/"
        self._journal_key = self._prefix + "journal"
        self._copy = state_loss.StateCopy(log, ALARM, ALARM_STATE)
        self.journal = AlarmChange(0, ())

    async def guard(self) -> None:
        await self._copy.guard()

    async def save(self, change: AlarmChange) -> None:
        await self._copy.write([Output(ALARM_STATE, self._journal_key, encode_alarm_change(change), 0)])
        await self._copy.write(self._keyed(change))
        self.journal = change

    async def load(self) -> tuple[list[Tracked], int]:
        """The tracked events, and the offset of the first location that they lack."""
        stored = await self._read()
        journal = self.journal = stored.pop(self._journal_key, AlarmChange(0, ()))
        await self._copy.write(self._keyed(journal))  # a crash may have cut the last step short
        tracked = {alarmed.id: alarmed for change in (*stored.values(), journal) for alarmed in change.saved}
        return [
            alarmed for alarmed in tracked.values() if alarmed.id not in journal.dropped
        ], journal.next_offset

    async def _read(self) -> dict[str, AlarmChange]:
        stored: dict[str, AlarmChange] = {}
        async for record in self._log.read(ALARM_STATE, 0, 0, await self._log.end_offset(ALARM_STATE, 0)):
            key = (record.key or b"").decode(errors="replace")
            if state_loss.passed_over(ALARM, record) or not key.startswith(self._prefix):
                continue
            self._copy.note(record)
            stored.pop(key, None)
            try:
                if record.value:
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
