"""Opens aiokafka clients, and words their failures for users."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from streams.kafka.settings import MAX_MESSAGE_BYTES, BrokerError, KafkaSettings

CONNECT_WAIT_S = 10.0
# A client with undelivered messages waits for a dead broker for ever.
CLOSE_WAIT_S = 3.0
# Other requests queue behind an idle fetch, and a partition left out of one waits for its end.
FETCH_WAIT_MS = 100

# Without a handler, Python prints each of aiokafka's connection attempts before our own message.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


@asynccontextmanager
async def _opened(client: Any, settings: KafkaSettings) -> AsyncIterator[Any]:
    try:
        try:
            await asyncio.wait_for(client.start(), CONNECT_WAIT_S)
        except (KafkaError, OSError):
            raise BrokerError(
                f"cannot reach Kafka at {settings.broker}. Check --broker, and that the broker is running."
            ) from None
        yield client
    except KafkaError as error:
        raise BrokerError(f"Kafka at {settings.broker} failed: {error}") from None
    finally:
        close = client.close if isinstance(client, AIOKafkaAdminClient) else client.stop
        with suppress(TimeoutError, KafkaError):
            # As a task of its own: a consumer's `stop` can leak the cancellation of its fetcher.
            await asyncio.wait_for(asyncio.gather(close(), return_exceptions=True), CLOSE_WAIT_S)


def open_admin(settings: KafkaSettings) -> Any:
    return _opened(AIOKafkaAdminClient(**settings.client_options()), settings)


def open_producer(settings: KafkaSettings) -> Any:
    """Idempotent, so that a retry neither repeats nor reorders a message."""
    producer = AIOKafkaProducer(
        **settings.client_options(), enable_idempotence=True, max_request_size=MAX_MESSAGE_BYTES
    )
    return _opened(producer, settings)


def open_reader(settings: KafkaSettings) -> Any:
    """A consumer in no group: it commits nothing, and takes no partition from a worker."""
    consumer = AIOKafkaConsumer(
        **settings.client_options(),
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        fetch_max_wait_ms=FETCH_WAIT_MS,
    )
    return _opened(consumer, settings)
