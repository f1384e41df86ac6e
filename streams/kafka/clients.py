"""Opens aiokafka clients, and words their failures for users."""

import asyncio
import logging
import math
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import create_conn
from aiokafka.errors import (
    IllegalSaslStateError,
    KafkaConnectionError,
    KafkaError,
    KafkaTimeoutError,
    UnsupportedSaslMechanismError,
    for_code,
)
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.metadata import MetadataRequest

from streams.kafka import security
from streams.kafka.batches import take_over_unpacking
from streams.kafka.connections import Connections
from streams.kafka.settings import MAX_MESSAGE_BYTES, BrokerError, KafkaSettings
from streams.kafka.tokens import NoToken

CONNECT_WAIT_S = 10.0
# A client with undelivered messages waits for a dead broker for ever.
CLOSE_WAIT_S = 3.0
# How long a reader waits for records before it looks at its position again.
FETCH_WAIT_MS = 100
# A broker that refuses us does so at once.
_REFUSAL_WAIT_S = 3.0
_SASL_AUTHENTICATION_FAILED = 58

# Without a handler, Python prints each of aiokafka's connection attempts before our own message.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


def is_passing(error: BaseException) -> bool:
    """Whether the same request may well succeed once the cluster has made up for a lost broker."""
    return isinstance(error, TimeoutError | KafkaTimeoutError) or getattr(error, "retriable", False)


class Consumer(AIOKafkaConsumer):  # type: ignore[misc]
    def __init__(self, settings: KafkaSettings, **options: Any) -> None:
        ours = {
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
            "isolation_level": "read_committed",
        }
        take_over_unpacking()
        super().__init__(**settings.client_options() | settings.tuning.consumer_options() | ours | options)
        Connections.take_over(self._client, settings)


class _Producer(AIOKafkaProducer):  # type: ignore[misc]
    """Idempotent, so that a retry neither repeats nor reorders a message. It tries until it is closed."""

    def __init__(self, settings: KafkaSettings) -> None:
        options = settings.client_options() | settings.tuning.producer_options()
        super().__init__(**options, enable_idempotence=True, max_request_size=MAX_MESSAGE_BYTES)
        Connections.take_over(self.client, settings)
        # A batch that expired for want of a leader would leave a gap in the sequence numbers.
        self._message_accumulator._batch_ttl = math.inf

    async def send(self, *message: Any, **details: Any) -> Any:
        while True:
            with suppress(KafkaTimeoutError):  # the queue stayed full, so the message is not in it
                return await super().send(*message, **details)


class _Admin(AIOKafkaAdminClient):  # type: ignore[misc]
    """Asks another broker when one fails."""

    def __init__(self, settings: KafkaSettings) -> None:
        super().__init__(**settings.client_options())
        Connections.take_over(self._client, settings)
        self._tuning = settings.tuning

    async def list_consumer_group_offsets(self, *group: Any, **details: Any) -> Any:
        ask = super().list_consumer_group_offsets
        return await self._retrying(lambda: ask(*group, **details))

    async def _send_request(self, request: Any, node_id: int | None = None) -> Any:
        ask = super()._send_request
        if node_id is None:
            return await self._retrying(lambda: ask(request))
        response = await ask(request, node_id)
        # aiokafka would read a former coordinator's refusal as a group with no offsets.
        if isinstance(request, OffsetFetchRequest) and (code := getattr(response, "error_code", 0)):
            raise for_code(code)()
        return response

    async def _send_to_controller(self, request: Any) -> Any:
        def ask() -> Any:
            controller = self._client.cluster.controller
            return self._client.send(
                controller.nodeId if controller else self._client.get_random_node(), request
            )

        return await self._retrying(ask)

    async def _retrying(self, ask: Callable[[], Awaitable[Any]]) -> Any:
        until_s = time.monotonic() + self._tuning.request_timeout_s
        while True:
            try:
                return await ask()
            except KafkaError as error:
                if not is_passing(error) or time.monotonic() > until_s:
                    raise
            await asyncio.sleep(self._tuning.retry_backoff_ms / 1000)
            await self._client.force_metadata_update()


@asynccontextmanager
async def _opened(client: Any, settings: KafkaSettings) -> AsyncIterator[Any]:
    start_wait_s = settings.tuning.connect_timeout_s + settings.tuning.request_timeout_s
    try:
        try:
            await asyncio.wait_for(client.start(), start_wait_s)
        except KafkaConnectionError:
            raise BrokerError(await why_not_connected(settings)) from None
        except TimeoutError:
            raise BrokerError(
                f"Kafka at {settings.broker} answered, but was not ready within {start_wait_s:g} s. "
                "Check that most of its controllers run, and that its advertised addresses can be reached."
            ) from None
        yield client
    except KafkaError as error:
        raise BrokerError(f"Kafka at {settings.broker} failed: {error}") from None
    finally:
        close = client.close if isinstance(client, AIOKafkaAdminClient) else client.stop
        with suppress(TimeoutError, KafkaError):
            # As a task of its own: a consumer's `stop` can leak the cancellation of its fetcher.
            await asyncio.wait_for(asyncio.gather(close(), return_exceptions=True), CLOSE_WAIT_S)


async def why_not_connected(settings: KafkaSettings) -> str:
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
    except NoToken as error:
        return str(error)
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
    try:
        answer = await asyncio.wait_for(connection.send(MetadataRequest([])), _REFUSAL_WAIT_S)
        # aiokafka takes a token's refusal for a welcome. The broker then answers once, with nothing.
        if isinstance(ours.login, security.TokenLogin) and not answer.brokers:
            return f"{kafka} refused the token. Check its expiry, audience and scope."
    except KafkaConnectionError:
        if ours.login is None:
            return f"{kafka} answers but serves nothing. If it needs a login, set {security.USERNAME}."
    except (KafkaError, OSError):
        pass
    finally:
        connection.close()
    return None


def open_admin(settings: KafkaSettings) -> Any:
    return _opened(_Admin(settings), settings)


def open_producer(settings: KafkaSettings) -> Any:
    return _opened(_Producer(settings), settings)


def open_reader(settings: KafkaSettings) -> Any:
    """A consumer in no group: it commits nothing, and takes no partition from a worker."""
    return _opened(Consumer(settings), settings)
