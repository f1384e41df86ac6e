"""Keeps aiokafka's clients going when a broker takes connections and never answers.

Left alone, aiokafka waits out each request to such a broker, connects to no other meanwhile, and may ask
that very broker who leads now. A short timeout is no cure: a rebalance or a thin link is slow, not dead.
So while any request waits, the others are asked who is in the cluster, and a broker that Kafka has fenced
is hung up on. aiokafka then retries as it does after a crash, with the same sequence numbers.
"""

import asyncio
import random
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.conn import create_conn
from aiokafka.errors import KafkaConnectionError, KafkaError
from aiokafka.protocol.admin import ApiVersionRequest
from aiokafka.protocol.metadata import MetadataRequest

from streams.kafka.settings import KafkaSettings

# Well over an idle fetch's wait, so that a healthy cluster is asked nothing.
_SLOW_S = 1.0
# A broker has this long to answer before the next is asked too.
_HEAD_START_S = 0.25


async def _first_answer(questions: Iterable[Callable[[], Coroutine[Any, Any, Any]]]) -> Any:
    """None if all fail."""
    unasked = list(questions)
    asked: set[asyncio.Task[Any]] = set()
    try:
        while unasked or asked:
            if unasked:
                asked.add(asyncio.create_task(_or_none(unasked.pop(0))))
            done, asked = await asyncio.wait(
                asked, timeout=_HEAD_START_S if unasked else None, return_when=asyncio.FIRST_COMPLETED
            )
            for task in done:
                if task.result() is not None:
                    return task.result()
        return None
    finally:
        for task in asked:
            task.cancel()


async def _or_none(question: Callable[[], Coroutine[Any, Any, Any]]) -> Any:
    try:
        return await question()
    except (KafkaError, OSError):
        return None


def _hang_up(connection: Any) -> None:
    """An orderly close would wait for the broker to read what is buffered."""
    if connection._writer:
        transport = connection._writer.transport
        connection.close()
        transport.abort()


class Connections(AIOKafkaClient):  # type: ignore[misc]
    @classmethod
    def take_over(cls, client: Any, settings: KafkaSettings) -> None:
        """aiokafka builds its client inside each constructor, and takes no other."""
        client.__class__ = cls
        client._settings = settings
        client._connecting = {}
        client._last_to_answer = None

    async def bootstrap(self) -> None:
        metadata = await self._ask_given_addresses(MetadataRequest([]))
        if metadata is None:
            raise KafkaConnectionError(f"no answer from {self._settings.broker}")
        self.cluster.update_metadata(metadata)
        self._sync_task: Any = self._sync_task or asyncio.create_task(self._md_synchronizer())

    async def close(self) -> None:
        for attempt in self._connecting.values():
            attempt.cancel()
        await super().close()

    async def send(self, node_id: int, request: Any, *, group: int = ConnectionGroup.DEFAULT) -> Any:
        with self._watching_the_cluster():
            return await super().send(node_id, request, group=group)

    async def followers_answer(self, places: Sequence[Any], wait_s: float) -> bool:
        """Whether every in-sync follower does. One that does not holds up all writes until it is fenced."""

        def known() -> list[Any]:
            rows = (self.cluster._partitions.get(topic, {}).get(number) for topic, number in places)
            return [row for row in rows if row]

        with suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(wait_s):
                if any(len(row.isr) < len(row.replicas) for row in known()):
                    await self.force_metadata_update()  # one may have caught up since
                for node in {node for row in known() for node in row.isr if node != row.leader}:
                    await self.send(node, ApiVersionRequest())
                return True
        self.force_metadata_update()
        return False

    def get_random_node(self) -> int | None:
        """For questions that any broker can answer."""
        return next(iter(self._likeliest_first()), None)

    def _likeliest_first(self) -> list[int]:
        nodes = [broker.nodeId for broker in self.cluster.brokers()]
        return sorted(nodes, key=lambda node: (node != self._last_to_answer, random.random()))

    @contextmanager
    def _watching_the_cluster(self) -> Iterator[None]:
        timer: asyncio.TimerHandle

        def look() -> None:
            nonlocal timer
            self.force_metadata_update()
            timer = self._loop.call_later(_SLOW_S, look)

        timer = self._loop.call_later(_SLOW_S, look)
        try:
            yield
        finally:
            timer.cancel()

    async def _metadata_update(self, cluster_metadata: Any, topics: Iterable[str] | None) -> bool:
        request = MetadataRequest(list(topics) if topics else None)
        metadata = await _first_answer(
            [
                *(partial(self._ask_node, node, request) for node in self._likeliest_first()),
                partial(self._ask_given_addresses, request),  # every broker that we knew may be gone
            ]
        )
        if metadata is None:
            cluster_metadata.failed_update(None)
            return False
        cluster_metadata.update_metadata(metadata)
        for (node, _), attempt in self._connecting.items():
            if cluster_metadata.broker_metadata(node) is None:
                attempt.cancel()
        for (node, _), connection in self._conns.items():
            if cluster_metadata.broker_metadata(node) is None:
                _hang_up(connection)
        return True

    async def _ask_node(self, node: int, request: Any) -> Any:
        async with asyncio.timeout(self._settings.tuning.connect_timeout_s):
            metadata = await super().send(node, request)
        if not metadata.brokers:
            return None
        self._last_to_answer: int | None = node
        return metadata

    async def _ask_given_addresses(self, request: Any) -> Any:
        return await _first_answer(
            partial(self._ask_address, host, port, request) for host, port, _ in self.hosts
        )

    async def _ask_address(self, host: str, port: int, request: Any) -> Any:
        async with asyncio.timeout(self._settings.tuning.connect_timeout_s):
            connection = await self._connect(host, port)
            try:
                metadata = await connection.send(request)
            finally:
                _hang_up(connection)
        for node, *address in metadata.brokers:
            if address[:2] == [host, port]:
                self._last_to_answer = node
        return metadata if metadata.brokers else None

    async def _get_conn(self, node_id: int, *, group: int = ConnectionGroup.DEFAULT, **_: Any) -> Any:
        """None if the broker cannot be reached. An attempt holds up only those who want the same broker."""
        key = (node_id, group)
        if not self._is_connected(key) and (broker := self.cluster.broker_metadata(node_id)):
            if key not in self._connecting or self._connecting[key].done():
                self._connecting[key] = asyncio.create_task(_or_none(partial(self._keep, key, broker)))
            with self._watching_the_cluster():
                await asyncio.wait([self._connecting[key]])
        if self._is_connected(key):
            return self._conns[key]
        self.force_metadata_update()
        return None

    def _is_connected(self, key: tuple[int, int]) -> bool:
        return key in self._conns and self._conns[key].connected()

    async def _keep(self, key: tuple[int, int], broker: Any) -> None:
        async with asyncio.timeout(self._settings.tuning.connect_timeout_s):
            self._conns[key] = await self._connect(broker.host, broker.port, self._on_connection_closed)

    async def _connect(self, host: str, port: int, on_close: Any = None) -> Any:
        return await create_conn(
            host,
            port,
            client_id=self._client_id,
            request_timeout_ms=self._request_timeout_ms,
            max_idle_ms=self._connections_max_idle_ms,
            on_close=on_close,
            **self._settings.security.client_options(),
        )
