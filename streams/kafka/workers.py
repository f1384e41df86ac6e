"""Runs stages in this process until a signal stops them."""

import asyncio
import signal
from collections.abc import Sequence

from processors.grid import Grid
from streams.kafka.detect import detect_stage
from streams.kafka.faust_app import run_stage
from streams.kafka.locate import locate_stage
from streams.kafka.settings import DETECT, LOCATE, KafkaSettings, TopicLayout
from streams.kafka.topics import ensure_topics


async def run_workers(names: Sequence[str], grid: Grid, settings: KafkaSettings, wait_s: float) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await ensure_topics(grid, settings, TopicLayout())
    stages = {DETECT: detect_stage(grid), LOCATE: locate_stage(grid, wait_s)}
    workers = [asyncio.create_task(run_stage(stages[name], settings, stop)) for name in names]
    # One stage's failure ends the process, so that a supervisor sees it. The others stop cleanly first.
    await asyncio.wait(workers, return_when=asyncio.FIRST_COMPLETED)
    stop.set()
    await asyncio.wait(workers)
    for worker in workers:
        worker.result()
