"""A replay's dealings with Kafka: it reads the live topics, and writes only topics of its own."""

from collections.abc import Iterable, Iterator

from processors.grid import Grid
from processors.model.events import Event
from streams.kafka.history import read_history
from streams.kafka.publisher import sending
from streams.kafka.settings import CAPTURES, LOCATIONS, KafkaSettings
from streams.replay.selection import Message, topics_for
from streams.replay.spool import Spool
from streams.wire.events import encode_event


def stored_messages(live: KafkaSettings, source: str, with_events: bool) -> Iterator[Message]:
    for name, record in read_history(topics_for(source, with_events), live):
        place = f"partition {record.partition} offset {record.offset}"
        yield Message(name, record.key or b"", record.value, record.topic, place)


def sent(events: Iterable[Event], spool: Spool, grid: Grid, target: KafkaSettings) -> Iterator[Event]:
    """Passes each event on, having sent it and its captures."""
    with sending(grid, target) as send:
        for event in events:
            for capture in dict.fromkeys((*(fit.capture for fit in event.arrivals), *event.oscillograms)):
                for piece in spool.capture(capture):
                    send(CAPTURES, capture, piece)
            send(LOCATIONS, event.id, encode_event(event))
            yield event
