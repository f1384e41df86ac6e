"""Sends chunks and arrivals to Kafka from plain, blocking code."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Coroutine, Iterable, Iterator
from contextlib import AsyncExitStack, contextmanager
from typing import Any

from aiokafka.errors import KafkaError

from processors.association import zones_hearing
from processors.grid import Grid
from processors.model.records import Arrival, Chunk, Detection
from processors.model.timebase import format_time
from streams.kafka.clients import open_producer
from streams.kafka.settings import (
    ARRIVALS,
    CAPTURES,
    MAX_CHUNK_BYTES,
    WAVEFORMS,
    BrokerError,
    KafkaSettings,
    TopicLayout,
)
from streams.kafka.topics import ensure_topics
from streams.problems import InputError, Problem
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival
from streams.wire.chunks import decode_chunk, encode_in_pieces
from streams.wire.limits import BadMessage


def publish(
    records: Iterable[Chunk | Arrival | Detection],
    grid: Grid,
    settings: KafkaSettings,
    report: Callable[[Problem], None] | None = None,
) -> int:
    """Create any missing topic, send the records, and return their count once the broker holds them all.

    `records` may sleep: sending goes on in another thread. A record that no worker could read is passed
    to `report`, or raises `InputError` where there is none. Trouble with Kafka raises `BrokerError`.
    """
    sent = 0
    with sending(grid, settings) as send:
        for record in records:
            try:
                for message in messages(record, grid):
                    send(*message)
                sent += 1
            except BadMessage as error:
                about = record.arrival if isinstance(record, Detection) else record
                problem = Problem(f"sensor {about.sensor}", _when(about), str(error))
                if report is None:
                    raise InputError(problem) from None
                report(problem)
    return sent


@contextmanager
def sending(grid: Grid, settings: KafkaSettings) -> Iterator[Callable[[str, str, bytes], None]]:
    """Creates any missing topic, and gives `send(topic, key, value)`. On leaving, the broker holds all."""
    sender = _Sender(settings)
    with _background_loop() as run:
        try:
            run(ensure_topics(grid, settings, TopicLayout(), needed=()))
            run(sender.open())
            try:
                yield lambda topic, key, value: run(sender.send(topic, key, value))
            except (KeyboardInterrupt, InputError):
                run(sender.confirm())
                raise
            run(sender.confirm())
        except TimeoutError:
            raise BrokerError(
                f"Kafka at {settings.broker} confirmed nothing for {settings.tuning.delivery_timeout_s:g} s. "
                "Publish again: repeated records do no harm."
            ) from None
        except KafkaError as error:
            raise BrokerError(f"Kafka at {settings.broker} did not take a message: {error}") from None
        finally:
            run(sender.close())


def _when(record: Chunk | Arrival) -> str:
    try:
        return format_time(record.start_ns if isinstance(record, Chunk) else record.time_ns)
    except (OverflowError, IndexError):
        return ""


def messages(record: Chunk | Arrival | Detection, grid: Grid) -> Iterator[tuple[str, str, bytes]]:
    """Each is decoded once here, so that the sender hears of trouble rather than the dead-letter topic."""
    if isinstance(record, Detection):
        yield from messages(record.arrival, grid)
        for value in encode_in_pieces(record.capture, MAX_CHUNK_BYTES):
            decode_chunk(value)
            yield CAPTURES, record.arrival.id, value
    elif record.sensor not in grid.sensors:
        raise BadMessage("it is not in the grid")
    elif isinstance(record, Chunk):
        for value in encode_in_pieces(record, MAX_CHUNK_BYTES):
            decode_chunk(value)
            yield WAVEFORMS, record.sensor, value
    else:
        value = encode_arrival(record)
        decode_arrival_or_timeout(value)
        for zone in zones_hearing(grid, record.sensor):
            yield ARRIVALS, zone, value


class _Sender:
    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._clients = AsyncExitStack()
        self._unconfirmed: deque[asyncio.Future[Any]] = deque()

    async def open(self) -> None:
        self._producer = await self._clients.enter_async_context(open_producer(self._settings))

    async def send(self, topic: str, key: str, value: bytes) -> None:
        while self._unconfirmed and self._unconfirmed[0].done():
            self._unconfirmed.popleft().result()
        async with asyncio.timeout(self._settings.tuning.delivery_timeout_s):
            # Waits while the partition's batch is full, which bounds memory.
            self._unconfirmed.append(
                await self._producer.send(self._settings.topic(topic), value, key.encode())
            )

    async def confirm(self) -> None:
        while self._unconfirmed:
            await asyncio.wait_for(self._unconfirmed.popleft(), self._settings.tuning.delivery_timeout_s)

    async def close(self) -> None:
        await self._clients.aclose()


@contextmanager
def _background_loop() -> Iterator[Callable[[Coroutine[Any, Any, Any]], Any]]:
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        loop = runner.get_loop()
        thread = threading.Thread(target=loop.run_forever, name="publisher", daemon=True)
        thread.start()
        try:
            yield lambda coroutine: asyncio.run_coroutine_threadsafe(coroutine, loop).result()
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
