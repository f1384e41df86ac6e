"""The console's answers from a full store, against those from a nearly empty one."""

import asyncio
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from aiohttp.test_utils import TestClient, TestServer

from benchmarks.options import Options
from faultwave.cli.tables import print_table
from faultwave.console.feeds import LocalFeed
from faultwave.console.routes import Console
from faultwave.console.store import Batch, Store
from faultwave.examples import REGION
from processors.alarms import AlarmRules
from processors.grid import Grid
from processors.model.timebase import NS_PER_S
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import load_grid
from streams.simulator import random_faults, simulate_records

FEW = 1_000
MANY = 100_000
QUICK_MANY = 3_000
ROUNDS = 5
ROUTES = {
    "Alarms": "alarms",
    "History": "events?limit=100",
    "History, filtered": "events?limit=100&line=Alder-Birch&kind=disturbance",
    "History, oldest page": "events?limit=100&before=e100",
    "Counts along a line": "counts?line=Alder-Birch",
    "An event, with waveforms": "events/e100",
}


def _fill(grid: Grid, store: Store, count: int, seed: int) -> None:
    """Copies of one located fault, all over the grid. Half are disturbances, and no alarm is acknowledged."""
    records = simulate_records(grid, random_faults(grid, 1, seed=seed))
    (event,) = locate_all(grid, records, on_detection=LocalFeed(grid, store).on_detection)
    (alarm,) = AlarmRules(grid).step(event, 0).alarms
    random, lines, batch = np.random.default_rng(seed), list(grid.lines.values()), Batch()
    for number in range(count):
        line, name, time_ns = (
            lines[number % len(lines)],
            f"e{number}",
            event.time_ns + number * 600 * NS_PER_S,
        )
        copy = replace(
            event, id=name, time_ns=time_ns, line=line.id, distance_km=random.uniform(0, line.length_km)
        )
        batch.events.append(replace(copy, kind="disturbance") if number % 2 else copy)
        batch.alarms += [] if number % 2 else [replace(alarm, id=name, time_ns=time_ns)]
    store.add(batch)


async def _best_ms(console: Console) -> list[float]:
    best = dict.fromkeys(ROUTES.values(), float("inf"))
    async with TestClient(TestServer(console.app()), raise_for_status=True) as client:
        for route in [*best] * ROUNDS:
            start = time.perf_counter()
            await (await client.get(f"/api/{route}")).read()
            best[route] = min(best[route], (time.perf_counter() - start) * 1000)
    return list(best.values())


def run(options: Options) -> None:
    grid, counts, columns = load_grid(REGION), (FEW, QUICK_MANY if options.quick else MANY), []
    for count in counts:
        with TemporaryDirectory() as folder:
            store = Store(Path(folder))
            _fill(grid, store, count, options.seed)
            columns.append(asyncio.run(_best_ms(Console(grid, store))))
    headers = ("Console", *(f"ms, {count:,} events" for count in counts), "Ratio")
    rows = [
        (name, f"{few:.1f}", f"{many:.1f}", f"{many / few:.1f}")
        for name, few, many in zip(ROUTES, *columns, strict=True)
    ]
    print_table(headers, rows, numeric=headers[1:])
