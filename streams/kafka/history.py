"""Reads what topics hold, from plain blocking code and outside any consumer group."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator

from streams.kafka.clients import open_admin
from streams.kafka.follow import read_topic
from streams.kafka.log import Record
from streams.kafka.settings import TOPICS, BrokerError, KafkaSettings

# Long enough to ride out a broker's restart.
SILENCE_WAIT_S = 60.0
_BATCH_BYTES = 1 << 20


def read_history(names: Iterable[str], settings: KafkaSettings) -> Iterator[tuple[str, Record]]:
    """One topic after another, each up to where it ends when its reading begins."""
    with asyncio.Runner() as runner:
        for name in names:
            records = read_topic(settings.topic(name), settings, follow=False)
            while batch := runner.run(_next_batch(records, settings)):
                yield from ((name, record) for record in batch)


async def _next_batch(records: AsyncIterator[Record], settings: KafkaSettings) -> list[Record]:
    batch, size = [], 0
    try:
        async with asyncio.timeout(SILENCE_WAIT_S):
            async for record in records:
                batch.append(record)
                size += len(record.value) + 1
                if size >= _BATCH_BYTES:
                    break
    except TimeoutError:
        raise BrokerError(f"Kafka at {settings.broker} stalled for {SILENCE_WAIT_S:g} s") from None
    return batch


def prefix_is_in_use(settings: KafkaSettings) -> bool:
    async def ask() -> bool:
        async with open_admin(settings) as admin:
            return not set(await admin.list_topics()).isdisjoint(map(settings.topic, TOPICS))

    return asyncio.run(ask())
