"""Sends a record on to the partition where its key belongs. Clients disagree on how to hash a key."""

import logging
import math
import time
from collections.abc import Callable
from functools import lru_cache

from aiokafka.partitioner import murmur2

from streams.kafka import metrics
from streams.kafka.log import Log, Output, Record

logger = logging.getLogger(__name__)

_WARN_EVERY_S = 600.0
# Far longer than any id. Hashing is slow, so a longer key is left for the stage to refuse.
_MAX_KEY_BYTES = 4096


@lru_cache(maxsize=4096)
def home_partition(key: bytes, partitions: int) -> int:
    return int(murmur2(key) & 0x7FFFFFFF) % partitions


class Forwarder:
    """For one partition of a stage's input."""

    def __init__(
        self, log: Log, stage: str, topic: str, partitions: int, may_move: Callable[[Record], bool]
    ) -> None:
        self._log = log
        self._stage = stage
        self._topic = topic
        self._partitions = partitions
        self._may_move = may_move
        self._waiting: list[Output] = []
        self._warned_s = -math.inf

    def destination(self, record: Record) -> int | None:
        if not record.key or len(record.key) > _MAX_KEY_BYTES:
            return None
        home = home_partition(record.key, self._partitions)
        return home if home != record.partition and self._may_move(record) else None

    def add(self, record: Record, home: int) -> None:
        key = (record.key or b"").decode()
        self._waiting.append(Output(self._topic, key, record.value, home))
        if time.monotonic() - self._warned_s >= _WARN_EVERY_S:
            self._warned_s = time.monotonic()
            logger.warning(
                "%s: key %.100r came on partition %d of %s but belongs on %d; forwarding such records. "
                "Have their producer hash keys with murmur2 (librdkafka: partitioner=murmur2_random).",
                *(self._stage, key, record.partition, record.topic, home),
            )

    async def flush(self) -> None:
        if self._waiting:
            await self._log.deliver(self._waiting)
            metrics.FORWARDED.labels(self._stage).inc(len(self._waiting))
            self._waiting = []
