"""Asks whichever broker answers first about the brokers, our topics and this login's rights.

Over a connection of its own: aiokafka's admin client cannot ask for rights, and its questions create topics
on a broker that allows it.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

from aiokafka.conn import create_conn
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    KafkaError,
    TopicAuthorizationFailedError,
    UnknownTopicOrPartitionError,
)
from aiokafka.protocol.admin import DescribeConfigsRequest
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.group import HeartbeatRequest

from streams.kafka import rights
from streams.kafka.clients import why_not_connected
from streams.kafka.metadata_request import MetadataWithRights
from streams.kafka.settings import TOPICS, BrokerError, KafkaSettings

GROUP_OFFSETS = "__consumer_offsets"
# Kafka's own numbers.
OPERATION_CODES = {
    rights.READ: 3,
    rights.WRITE: 4,
    rights.CREATE: 5,
    rights.DESCRIBE: 8,
    rights.DESCRIBE_CONFIGS: 10,
}
_TOPIC_RESOURCE = 2
_NO_ANSWER = (KafkaError, OSError)


@dataclass(frozen=True, slots=True)
class Partition:
    leader: int  # negative where there is none
    replicas: list[int]
    in_sync: list[int]


@dataclass(frozen=True, slots=True)
class Topic:
    partitions: list[Partition]  # none where it is missing or hidden
    is_hidden: bool  # the login may not even learn whether it exists
    is_missing: bool
    allowed: frozenset[str] | None  # None where the broker does not tell

    @property
    def replication(self) -> int:
        return min(len(partition.replicas) for partition in self.partitions)


@dataclass(frozen=True, slots=True)
class Cluster:
    brokers: dict[int, str]  # the addresses of those that Kafka counts as alive
    controller: int
    topics: dict[str, Topic]  # by full name

    @property
    def down(self) -> set[int]:
        """Brokers that hold a copy of something, and that Kafka no longer lists."""
        partitions = [partition for topic in self.topics.values() for partition in topic.partitions]
        return {node for partition in partitions for node in partition.replicas} - set(self.brokers)

    @property
    def size(self) -> int:
        return len(self.brokers) + len(self.down)


class Survey:
    """It joins no group and writes no record."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self._connection: Any = None

    async def ask(self, request: Any, servers: Iterable[str] = ()) -> Any:
        """Of one of `servers`, if any are given. A broker that fails in mid-question is replaced once."""
        if self._connection and not servers:
            with suppress(*_NO_ANSWER):
                return await self._connection.send(request)
        self.close()
        self._connection = await self._first_to_answer(list(servers) or self.settings.servers)
        return await self._connection.send(request)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    async def cluster(self) -> Cluster:
        request = MetadataWithRights([*map(self.settings.topic, TOPICS), GROUP_OFFSETS])
        answer = (await self.ask(request)).to_object()
        brokers = {row["node_id"]: f"{row['host']}:{row['port']}" for row in answer["brokers"]}
        topics = {row["topic"]: _topic(row) for row in answer["topics"]}
        return Cluster(brokers, answer["controller_id"], topics)

    async def configs(self, topics: Iterable[str]) -> dict[str, dict[str, str]]:
        """The settings of those topics whose settings the login may see."""
        resources = [(_TOPIC_RESOURCE, topic, None) for topic in topics]
        if not resources:
            return {}
        try:
            answer = await self.ask(DescribeConfigsRequest(resources, False))
        except (*_NO_ANSWER, NotImplementedError):  # some managed services do not offer it
            return {}
        return {
            topic: {key: value for key, value, *_ in entries if value is not None}
            for code, _, _, topic, entries in answer.resources
            if not code
        }

    async def may_use_group(self, operation: str, group: str) -> bool:
        """Any broker checks the right first, before it finds that there is no such member or partition."""
        is_read = operation == rights.READ
        request = HeartbeatRequest(group, -1, "faultwave-check") if is_read else OffsetFetchRequest(group, [])
        return bool((await self.ask(request)).error_code != GroupAuthorizationFailedError.errno)

    async def answers(self, server: str) -> bool:
        try:
            (await self._connect(server)).close()
        except _NO_ANSWER:
            return False
        return True

    async def _connect(self, server: str) -> Any:
        host, _, port = server.rpartition(":")
        tuning = self.settings.tuning
        async with asyncio.timeout(tuning.connect_timeout_s):
            connection = await create_conn(
                host.strip("[]"),
                int(port),
                client_id=tuning.id,
                request_timeout_ms=tuning.connect_timeout_s * 1000,
                **self.settings.security.client_options(),
            )
            try:
                # Only this shows that the login was taken.
                if not (await connection.send(MetadataWithRights([]))).brokers:
                    raise ConnectionError
            except BaseException:
                connection.close()
                raise
        return connection

    async def _first_to_answer(self, servers: list[str]) -> Any:
        attempts = [asyncio.create_task(self._connect(server)) for server in servers]
        first = None
        try:
            for attempt in asyncio.as_completed(attempts):
                with suppress(*_NO_ANSWER):
                    first = await attempt
                    return first
        finally:
            for task in attempts:
                task.cancel()
            for spare in await asyncio.gather(*attempts, return_exceptions=True):
                if spare is not first and not isinstance(spare, BaseException):
                    spare.close()
        raise BrokerError(await why_not_connected(self.settings))


def _topic(row: dict[str, Any]) -> Topic:
    is_hidden = row["error_code"] == TopicAuthorizationFailedError.errno
    is_missing = row["error_code"] == UnknownTopicOrPartitionError.errno
    bits = row.get("operations", -1)
    allowed = frozenset(name for name, code in OPERATION_CODES.items() if bits >> code & 1)
    # A login that sees a topic may describe it, so a broker that says otherwise is not telling.
    is_told = bits > 0 and rights.DESCRIBE in allowed
    partitions = [Partition(part["leader"], part["replicas"], part["isr"]) for part in row["partitions"]]
    return Topic(
        partitions, is_hidden, is_missing, frozenset() if is_hidden else allowed if is_told else None
    )


@asynccontextmanager
async def open_survey(settings: KafkaSettings) -> AsyncIterator[Survey]:
    survey = Survey(settings)
    try:
        yield survey
    except _NO_ANSWER as error:
        raise BrokerError(f"Kafka at {settings.broker} failed: {str(error) or 'no answer'}") from None
    finally:
        survey.close()
