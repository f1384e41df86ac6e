"""Hears injection requests on Kafka for the simulated converters."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from threading import Event, Thread

import orjson

from processors.dc.injection import InjectionRequest
from processors.model.timebase import NS_PER_S
from streams.kafka.follow import NoSuchTopic, read_topic
from streams.kafka.settings import INJECTION_REQUESTS, BrokerError, KafkaSettings
from streams.simulator.dc.converters import Converters

_POLL_S = 0.1


def decode_request(message: bytes) -> InjectionRequest:
    """Raises `ValueError` with the cause."""
    content = orjson.loads(message)
    if not isinstance(content, dict) or content.get("schema") != 1:
        raise ValueError("it is no request of schema 1")
    for name in ("event", "line", "converter", "expires"):
        if not isinstance(content.get(name), str):
            raise ValueError(f"{name} must be text")
    if type(content.get("duration_ms")) not in (int, float) or content["duration_ms"] <= 0:
        raise ValueError("duration_ms must be a number above zero")
    expires = datetime.fromisoformat(content["expires"])
    if expires.tzinfo is None:
        raise ValueError("expires must name its time zone")
    expires_ns = round(expires.timestamp() * NS_PER_S)
    return InjectionRequest(
        content["event"], content["line"], content["converter"], content["duration_ms"], expires_ns
    )


@contextmanager
def answering(converters: Converters, settings: KafkaSettings, warn: Callable[[str], None]) -> Iterator[None]:
    """Passes each new request to `converters` while the block runs."""
    stop = Event()

    async def hear() -> None:
        async for record in read_topic(INJECTION_REQUESTS, settings):
            try:
                converters.ask(decode_request(record.value))
            except ValueError as error:
                warn(f"{record.topic}, offset {record.offset}: ignored: {error}")

    async def listen() -> None:
        try:
            # From the start: old requests have expired, and none is missed while connecting.
            while True:
                with suppress(NoSuchTopic):
                    await hear()
                await asyncio.sleep(_POLL_S)
        except BrokerError as error:
            warn(f"injection requests will not be answered: {error}")

    async def listen_until_stopped() -> None:
        task = asyncio.create_task(listen())
        while not stop.is_set() and not task.done():
            await asyncio.wait([task], timeout=_POLL_S)
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task

    thread = Thread(target=lambda: asyncio.run(listen_until_stopped()), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
