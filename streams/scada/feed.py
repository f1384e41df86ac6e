"""Keeps the board up to date from Kafka, and says whether it is."""

import asyncio
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import aclosing

from processors.model.events import Event
from processors.monitoring.health import Health
from streams.kafka.follow import end_offsets, read_batches
from streams.kafka.log import Record
from streams.kafka.settings import HEALTH, LOCATIONS, BrokerError, KafkaSettings
from streams.kafka.skipped import require_readable
from streams.scada.board import Board
from streams.wire.events import decode_event
from streams.wire.health import decode_health
from streams.wire.limits import BadMessage

logger = logging.getLogger(__name__)

_TOPICS = (LOCATIONS, HEALTH)
_RETRY_S = 3.0
# A reader hears from a sound broker every 3 s.
_SILENT_S = 10.0
_JUDGE_HEALTH_EVERY_S = 60.0


class Feed:
    def __init__(self, board: Board, kafka: KafkaSettings) -> None:
        self._board, self._kafka = board, kafka
        self._trouble: str | None = ""

    async def run(self) -> None:
        while True:
            try:
                await self._follow()
            except BrokerError as error:
                self._tell(str(error))
                await asyncio.sleep(_RETRY_S)

    async def _follow(self) -> None:
        positions = self._board.store.positions()
        ends = await end_offsets(_TOPICS, self._kafka)
        silence: asyncio.TimerHandle | None = None
        try:
            async with aclosing(read_batches(_TOPICS, self._kafka, dict(positions))) as batches:
                async for records, moved in batches:
                    if silence:
                        silence.cancel()
                    silence = asyncio.get_running_loop().call_later(
                        _SILENT_S, self._tell, f"Kafka at {self._kafka.broker} does not answer"
                    )
                    if moved:
                        self._board.take(self._decoded(records), moved)
                        positions |= moved
                    if self._trouble is None:
                        continue
                    if self._trouble or not records:  # the log may have grown in an outage, or shrunk
                        ends = await end_offsets(_TOPICS, self._kafka)
                    if all(positions.get(place, (0, ""))[0] >= end for place, end in ends.items()):
                        self._tell(None)
        finally:
            if silence:
                silence.cancel()

    def _tell(self, trouble: str | None) -> None:
        self._board.set_live(trouble is None)
        if trouble is None:
            logger.info("Kafka has been read to its end: the points are current")
        elif trouble != self._trouble:
            logger.warning("the points are marked as not current: %s", trouble)
        self._trouble = trouble

    def _decoded(self, records: Iterable[Record]) -> Iterator[tuple[Event | Health, int]]:
        for record in records:
            is_health = record.topic.removeprefix(self._kafka.prefix) == HEALTH
            try:
                require_readable(record.value)
                yield (decode_health if is_health else decode_event)(record.value), record.time_ns
            except BadMessage as error:
                logger.warning("passing over %s partition %d offset %d: %.300r", *record[:3], str(error))


async def let_trouble_expire(board: Board) -> None:
    while True:
        await asyncio.sleep(_JUDGE_HEALTH_EVERY_S)
        board.judge_health(time.time_ns())
