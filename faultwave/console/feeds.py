"""What fills the store: the topics, or a pipeline in this process."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

from faultwave.console.store import Batch, Filter, Store
from processors.alarms import Alarm, AlarmRules, Tracked
from processors.alarms.content import fault_of
from processors.alarms.rules import REPEAT_WINDOW_NS
from processors.grid import Grid
from processors.grid.towers import site_at
from processors.model.events import Event
from processors.model.records import Arrival, Chunk, Detection
from processors.monitoring.health import EventHealth
from streams.kafka import settings as topics
from streams.kafka.settings import BrokerError, KafkaSettings
from streams.kafka.skipped import require_readable
from streams.wire.acknowledgements import decode_acknowledgement
from streams.wire.alarms import decode_alarm
from streams.wire.arrivals import decode_arrival_or_timeout
from streams.wire.chunks import decode_chunk
from streams.wire.events import decode_event
from streams.wire.health import decode_health
from streams.wire.limits import BadMessage

logger = logging.getLogger(__name__)
Told = TypeVar("Told", Event, Alarm)

# Each list has a reader of its own, so that a backlog of waveforms never holds an alarm up.
_READERS = ((topics.ALARMS, topics.LOCATIONS, topics.HEALTH), (topics.ARRIVALS, topics.CAPTURES))
RETRY_S = 3.0


class LocalFeed:
    """Stores what a broker-less pipeline finds, with the alarms and health that the workers would add."""

    def __init__(self, grid: Grid, store: Store) -> None:
        self._grid, self._store = grid, store
        self._rules = AlarmRules(grid)
        self._health = EventHealth()

    def on_detection(self, found: Detection) -> None:
        self._store.add(Batch(arrivals=[found.arrival], captures=[(found.arrival.id, found.capture)]))

    def noted(self, record: Chunk | Arrival) -> Chunk | Arrival:
        """Arrival times come with no detection."""
        if isinstance(record, Arrival):
            self._store.add(Batch(arrivals=[record]))
        return record

    def recall_alarms(self, around: Iterable[Event]) -> None:
        """Take up the stored alarms that these events could update, repeat or clear."""
        reach_ns, now_ns = 2 * REPEAT_WINDOW_NS, time.time_ns()
        windows = {
            Filter(from_ns=event.time_ns - reach_ns, to_ns=event.time_ns + reach_ns) for event in around
        }
        windows |= {replace(window, kind="retracted") for window in windows}
        stored = [decode_event(body) for body in {body for at in windows for body in self._store.events(at)}]
        told = {event.id: alarm for event in stored if (alarm := self._store.alarm(event.id))}
        homes = {
            name: alarm.id for alarm in told.values() if alarm.action != "clear" for name in alarm.events
        }
        for event in stored:
            fault = fault_of(event, self._grid) if event.kind == "fault" else None
            self._rules.restore(
                Tracked(event.id, event.revision, now_ns, fault, homes.get(event.id), told.get(event.id))
            )

    def on_events(self, events: Iterable[Event]) -> None:
        batch, now_ns = Batch(events=list(events)), time.time_ns()
        for event in batch.events:
            batch.alarms += self._rules.step(event, now_ns).alarms
            batch.health += self._health.step(event, now_ns)
        self._store.add(batch)


async def follow_topics(
    grid: Grid,
    store: Store,
    kafka: KafkaSettings,
    changed: Callable[[], None],
    tell: Callable[[str | None], None],
) -> None:
    """For ever. `tell` gets what is wrong with the broker, or None while all is well."""

    async def follow(names: tuple[str, ...]) -> None:
        while True:
            try:
                await store_topics(names, grid, store, kafka, changed, lambda: tell(None))
            except BrokerError as error:
                tell(str(error))
                await asyncio.sleep(RETRY_S)

    await asyncio.gather(*map(follow, _READERS))


async def store_topics(
    names: tuple[str, ...],
    grid: Grid,
    store: Store,
    kafka: KafkaSettings,
    changed: Callable[[], None],
    answered: Callable[[], None],
) -> None:
    """Until a `BrokerError`."""
    from streams.kafka.follow import read_batches

    async for records, moved in read_batches(names, kafka, store.positions()):
        answered()
        batch = Batch(
            offsets={place: offset for place, (offset, _) in moved.items()},
            marks={place: marks for place, (_, marks) in moved.items()},
        )
        for record in records:
            try:
                _sort_into(batch, record.topic.removeprefix(kafka.prefix), record.key, record.value)
            except BadMessage as error:
                logger.warning("passing over %s partition %d offset %d: %.300s", *record[:3], error)
        batch.events = [_with_site(grid, event) for event in batch.events]
        batch.alarms = [_with_site(grid, alarm) for alarm in batch.alarms]
        if moved:
            await asyncio.to_thread(store.add, batch)
            changed()


def _with_site(grid: Grid, told: Told) -> Told:
    """The field is optional on the topics, and the pages lead with it."""
    line = grid.lines.get(told.line or "")
    if told.site or line is None or told.distance_km is None:
        return told
    return replace(told, site=site_at(grid, line.id, told.distance_km, told.uncertainty_km or 0.0))


def _sort_into(batch: Batch, topic: str, key: bytes | None, value: bytes) -> None:
    require_readable(value)
    if topic == topics.LOCATIONS:
        batch.events.append(decode_event(value))
    elif topic == topics.ALARMS:
        batch.alarms.append(decode_alarm(value))
    elif topic == topics.ACKNOWLEDGEMENTS:
        batch.acknowledgements.append(decode_acknowledgement(value))
    elif topic == topics.HEALTH:
        batch.health.append(decode_health(value))
    elif topic == topics.CAPTURES:
        batch.captures.append(((key or b"").decode(errors="replace"), decode_chunk(value)))
    elif isinstance(record := decode_arrival_or_timeout(value), Arrival):
        batch.arrivals.append(record)
