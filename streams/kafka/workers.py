"""Runs stages in this process until a signal stops them."""

import asyncio
import gc
import logging
import signal
import socket
import time
from collections.abc import Sequence
from contextlib import nullcontext

from processors.grid import Grid
from streams.drivers.collector import collect_less_often
from streams.kafka.allocator import reuse_large_buffers
from streams.kafka.doctor import check_at_start
from streams.kafka.faust_app import run_stage
from streams.kafka.metrics_server import serving, timed
from streams.kafka.settings import ALARM, DETECT, LOCATE, WEBHOOK, KafkaSettings
from streams.kafka.stage import Stage
from streams.kafka.stages.alarm import alarm_stage
from streams.kafka.stages.detect import detect_stage
from streams.kafka.stages.locate import locate_stage
from streams.kafka.vitals import Vitals
from streams.kafka.webhook import webhook_stage
from streams.kafka.webhook_settings import Webhook

logger = logging.getLogger(__name__)


async def run_workers(
    names: Sequence[str],
    grid: Grid,
    settings: KafkaSettings,
    wait_s: float,
    webhook: Webhook | None = None,
    listener: socket.socket | None = None,
) -> None:
    """`webhook` runs with the alarm stage. Metrics, liveness and readiness are served on `listener`."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    checked = [*names, WEBHOOK] if webhook and ALARM in names else names
    state_bytes = await check_at_start(grid, settings, checked)
    known = {
        DETECT: detect_stage(grid),
        LOCATE: locate_stage(grid, wait_s, state_bytes),
        ALARM: alarm_stage(grid),
    }
    stages = [known[name] for name in names]
    if webhook and ALARM in names:
        stages.append(webhook_stage(webhook))
    if {DETECT, LOCATE}.intersection(names):
        logger.info("loading compiled code; after an installation that takes up to a minute, once")
    for stage in stages:
        stage.warm_up()
    gc.freeze()  # or a full collection would walk every loaded library in the middle of a fault
    if LOCATE in names:
        collect_less_often()
    reuse_large_buffers()
    vitals = Vitals([stage.name for stage in stages], stop.is_set, time.monotonic())
    stages = [timed(stage, vitals) for stage in stages]
    async with serving(listener, vitals, stages, settings) if listener else nullcontext():
        await _run_stages(stages, settings, stop, vitals)


async def _run_stages(
    stages: Sequence[Stage], settings: KafkaSettings, stop: asyncio.Event, vitals: Vitals
) -> None:
    workers = [asyncio.create_task(run_stage(stage, settings, stop, vitals)) for stage in stages]
    # One stage's failure ends the process, so that a supervisor sees it. The others stop cleanly first.
    await asyncio.wait(workers, return_when=asyncio.FIRST_COMPLETED)
    stop.set()
    await asyncio.wait(workers)
    for worker in workers:
        worker.result()
