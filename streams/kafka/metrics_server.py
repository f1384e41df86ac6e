"""Serves a worker's metrics, liveness and readiness over HTTP."""

import asyncio
import errno
import logging
import socket
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial

from aiohttp import web
from aiokafka.errors import KafkaError
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from processors.model.timebase import NS_PER_S
from streams.kafka import metrics
from streams.kafka.log import Log, Progress, Record, open_log
from streams.kafka.settings import METRICS_PORTS, BrokerError, KafkaSettings
from streams.kafka.stage import Partition, Stage
from streams.kafka.vitals import Vitals

logger = logging.getLogger(__name__)

_PROBE_EVERY_S = 2.0


def timed(stage: Stage, vitals: Vitals) -> Stage:
    hurry = stage.hurry
    return replace(
        stage,
        new_partition=lambda log, number: _Timed(stage.new_partition(log, number), stage.name, vitals),
        hurry=hurry and (lambda works: hurry([timed.work for timed in works])),
    )


class _Timed:
    def __init__(self, work: Partition, stage: str, vitals: Vitals) -> None:
        self.work = work
        self._stage = stage
        self._busy_since_s = vitals.busy_since_s
        self._latency = metrics.LATENCY.labels(stage)

    async def recover(self, committed: Progress) -> int:
        return await self.work.recover(committed)

    async def handle(self, record: Record) -> None:
        self._busy_since_s[self._stage] = time.monotonic()
        try:
            await self.work.handle(record)
        finally:
            self._busy_since_s.pop(self._stage, None)
        self._latency.observe(max(0, time.time_ns() - record.time_ns) / NS_PER_S)

    async def settle(self) -> None:
        self._busy_since_s[self._stage] = time.monotonic()
        try:
            await self.work.settle()
        finally:
            self._busy_since_s.pop(self._stage, None)

    async def attend(self, next_offset: int) -> None:
        self._busy_since_s[self._stage] = time.monotonic()
        try:
            await self.work.attend(next_offset)
        finally:
            self._busy_since_s.pop(self._stage, None)

    def progress(self, next_offset: int) -> Progress:
        return self.work.progress(next_offset)


def listen(host: str, port: int | None) -> socket.socket:
    """With no `port`, the first free one of ours, so that workers can share a host. Raises `OSError`."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is None:
        for candidate in METRICS_PORTS:
            try:
                return socket.create_server((host, candidate), family=family)
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
    return socket.create_server((host, port or 0), family=family)


@asynccontextmanager
async def serving(
    listener: socket.socket, vitals: Vitals, stages: Sequence[Stage], settings: KafkaSettings
) -> AsyncIterator[None]:
    app = web.Application()
    app.router.add_get("/metrics", _metrics)
    app.router.add_get("/livez", partial(_verdict, vitals.why_not_live))
    app.router.add_get("/readyz", partial(_verdict, vitals.why_not_ready))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    site = web.SockSite(runner, listener)
    await site.start()
    logger.info("metrics at %s/metrics", site.name.rstrip("/"))
    probe = asyncio.create_task(_keep_probing(vitals, stages, settings))
    try:
        yield
    finally:
        probe.cancel()
        await runner.cleanup()
        await asyncio.wait([probe], timeout=_PROBE_EVERY_S)


async def _metrics(_request: web.Request) -> web.Response:
    return web.Response(body=generate_latest(), headers={"Content-Type": CONTENT_TYPE_LATEST})


async def _verdict(why_not: Callable[[float], str | None], _request: web.Request) -> web.Response:
    problem = why_not(time.monotonic())
    return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")


async def _keep_probing(vitals: Vitals, stages: Sequence[Stage], settings: KafkaSettings) -> None:
    """With clients of its own, so that the lag of a stuck stage still shows."""
    while True:
        try:
            async with open_log(settings) as log:
                while True:
                    for stage in stages:
                        await _measure_lag(log, stage, vitals)
                    vitals.broker_answered(time.monotonic())
                    await asyncio.sleep(_PROBE_EVERY_S)
        except (BrokerError, KafkaError, OSError) as error:
            logger.debug("the lag cannot be measured: %s", error)
            await asyncio.sleep(_PROBE_EVERY_S)


async def _measure_lag(log: Log, stage: Stage, vitals: Vitals) -> None:
    ends = await log.end_offsets(stage.topic)
    for number, progress in (await log.progress(stage.name, stage.topic, ends)).items():
        metrics.LAG.labels(stage.name, number).set(max(0, ends[number] - progress.done_offset))
        vitals.measured(stage.name, number, progress.done_offset, ends[number], time.monotonic())
