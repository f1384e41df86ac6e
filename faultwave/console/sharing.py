"""Shares acknowledgements through Kafka. Whatever goes wrong here, alarms keep coming in."""

import asyncio
from collections.abc import Awaitable, Callable

from faultwave.console.feeds import RETRY_S, store_topics
from faultwave.console.routes import Console
from streams.kafka.rights import READ, WRITE
from streams.kafka.settings import ACKNOWLEDGEMENTS, BrokerError, KafkaSettings

_SENT_AT_ONCE = 500


async def share_acknowledgements(
    console: Console, kafka: KafkaSettings, tell: Callable[[str | None], None]
) -> None:
    """For ever. When it changes, `tell` gets what keeps them from being shared, or None if nothing does."""
    from streams.kafka.acknowledgements import require_right, send_acknowledgements

    store = console.store
    hindrances: dict[str, str | None] = {WRITE: None, READ: None}

    def note(operation: str, hindrance: str | None = None) -> None:
        before = hindrances[WRITE] or hindrances[READ]
        hindrances[operation] = hindrance
        if (now := hindrances[WRITE] or hindrances[READ]) != before:
            tell(now)

    async def receive() -> None:
        await store_topics(
            (ACKNOWLEDGEMENTS,), console.grid, store, kafka, console.changed, lambda: note(READ)
        )

    async def send() -> None:
        console.has_acknowledged.clear()
        while unsent := await asyncio.to_thread(store.unsent_acknowledgements, _SENT_AT_ONCE):
            await send_acknowledgements(kafka, unsent.values())
            await asyncio.to_thread(store.mark_sent, unsent)
        note(WRITE)
        await console.has_acknowledged.wait()

    async def keep_at(operation: str, work: Callable[[], Awaitable[None]]) -> None:
        while True:
            try:
                await require_right(kafka, operation)
                await work()
            except BrokerError as error:
                note(operation, str(error))
                await asyncio.sleep(RETRY_S)

    await asyncio.gather(keep_at(READ, receive), keep_at(WRITE, send))
