"""Opens aiokafka clients, and words their failures for users."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import create_conn
from aiokafka.errors import (
    IllegalSaslStateError,
    KafkaError,
    UnsupportedSaslMechanismError,
    for_code,
)

from streams.kafka import security
from streams.kafka.settings import MAX_MESSAGE_BYTES, BrokerError, KafkaSettings

CONNECT_WAIT_S = 10.0
# A client with undelivered messages waits for a dead broker for ever.
CLOSE_WAIT_S = 3.0
# Other requests queue behind an idle fetch, and a partition left out of one waits for its end.
FETCH_WAIT_MS = 100
# A broker that refuses us does so at once.
_REFUSAL_WAIT_S = 3.0
_SASL_AUTHENTICATION_FAILED = 58

# Without a handler, Python prints each of aiokafka's connection attempts before our own message.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


@asynccontextmanager
async def _opened(client: Any, settings: KafkaSettings) -> AsyncIterator[Any]:
    try:
        try:
            await asyncio.wait_for(client.start(), CONNECT_WAIT_S)
        except (KafkaError, OSError):
            raise BrokerError(await _why_not_connected(settings)) from None
        yield client
    except KafkaError as error:
        raise BrokerError(f"Kafka at {settings.broker} failed: {error}") from None
    finally:
        close = client.close if isinstance(client, AIOKafkaAdminClient) else client.stop
        with suppress(TimeoutError, KafkaError):
            # As a task of its own: a consumer's `stop` can leak the cancellation of its fetcher.
            await asyncio.wait_for(asyncio.gather(close(), return_exceptions=True), CLOSE_WAIT_S)


async def _why_not_connected(settings: KafkaSettings) -> str:
    """aiokafka logs the cause and raises the same error for all, so connect once more to see it."""
    refusals = await asyncio.gather(*(_refusal(server, settings.security) for server in settings.servers))
    return next(
        filter(None, refusals),
        f"cannot reach Kafka at {settings.broker}. Check --broker, and that the broker is running.",
    )


async def _refusal(server: str, ours: security.Security) -> str | None:
    host, _, port = server.rpartition(":")
    kafka = f"Kafka at {server}"
    try:
        async with asyncio.timeout(_REFUSAL_WAIT_S):
            connection = await create_conn(host.strip("[]"), int(port), **ours.client_options())
    except ssl.SSLCertVerificationError as error:
        return (
            f"the certificate of {kafka} is not trusted: {error.verify_message.rstrip('.')}. {security.CA} "
            "must name the authority that signed it, and --broker a host that it names."
        )
    except for_code(_SASL_AUTHENTICATION_FAILED):
        return f"{kafka} refused the user name or password. Check {security.USERNAME} and its password."
    except UnsupportedSaslMechanismError:
        return f"{kafka} does not offer this SASL mechanism. Check {security.MECHANISM}."
    except IllegalSaslStateError:
        return f"{kafka} takes no SASL login on this port."
    except (ssl.SSLError, ConnectionResetError, ConnectionAbortedError, KafkaError):
        if ours.tls is None:
            return f"{kafka} closed the connection. If it needs TLS, set {security.CA} or {security.TLS}=on."
        return (
            f"{kafka} closed the TLS connection. Either this port has no TLS, or the broker wants a client "
            f"certificate that it trusts ({security.CERT})."
        )
    except OSError:
        return None
    connection.close()
    if ours.login is None:
        return f"{kafka} answers but serves nothing. If it needs a login, set {security.USERNAME}."
    return None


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
