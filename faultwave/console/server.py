"""Runs the console and whatever feeds it until a signal stops them."""

import asyncio
import signal
import time
from collections.abc import Awaitable, Callable

from aiohttp import web

from faultwave.console.routes import Console
from processors.model.timebase import NS_PER_S

_PRUNE_EVERY_S = 3600.0


async def prune_for_ever(console: Console, keep_days: float) -> None:
    while True:
        await asyncio.to_thread(
            console.store.drop_captures_before, time.time_ns() - round(keep_days * 86_400) * NS_PER_S
        )
        await asyncio.sleep(_PRUNE_EVERY_S)


async def run_console(
    console: Console,
    host: str,
    port: int,
    on_ready: Callable[[str], None],
    *jobs: Callable[[], Awaitable[None]],
) -> None:
    """Raises `OSError` if it cannot listen. A failed job ends the console: a dead feed must not look live."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    runner = web.AppRunner(console.app(), access_log=None, shutdown_timeout=0.2, handler_cancellation=True)
    await runner.setup()
    tasks: list[asyncio.Future[object]] = []
    try:
        await web.TCPSite(runner, host, port).start()
        on_ready(f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/")
        tasks = [asyncio.ensure_future(job()) for job in (stop.wait, *jobs)]
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await runner.cleanup()
