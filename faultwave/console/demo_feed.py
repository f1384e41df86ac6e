"""Simulated trouble for `demo --serve`, through the real processors, stamped with the time now."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import count

from faultwave.console.feeds import LocalFeed
from faultwave.console.store import Store
from processors.grid import Grid
from processors.model.timebase import NS_PER_S, samples_to_ns
from streams.drivers.runner import Pipeline
from streams.simulator import Conditions, Defect, Fault, Trip, simulate_records, simulate_stream
from streams.simulator.conditions import is_lumped
from streams.simulator.faults import endless_faults

LEAD_SAMPLES = 10_000
STREAM_SAMPLES = 30_000

# Every third surge is lightning at one failing insulator, and every seventh finds a channel dead.
STROKE_EVERY = 3
DEAD_CHANNEL_EVERY = 7
# The second, and every tenth from then, is a whole incident in field noise, with a failed reclose.
INCIDENT_EVERY = 10
# Half a second at a higher rate would hold the demo up.
INCIDENT_MOST_RATE_HZ = 1_000_000
# An incident is stamped now and runs on from there, so the next surge must wait until it is over.
INCIDENT_S = 1.0


async def simulate_for_ever(
    grid: Grid, store: Store, changed: Callable[[], None], seed: int, every_s: float
) -> None:
    feed = LocalFeed(grid, store)
    pipeline = Pipeline(grid, on_detection=feed.on_detection)
    faults = endless_faults(grid, seed, 0, NS_PER_S)
    weak_spot = next(faults)
    # A relay needs cycles of signal. Where there is one, every second fault is at voltage zero.
    has_relays = any(sensor.is_slow for sensor in grid.sensors.values())

    def happen(fault: Fault, conditions: Conditions) -> None:
        lead_ns, length_ns = (
            samples_to_ns(samples, conditions.rate_on(grid)) for samples in (LEAD_SAMPLES, STREAM_SAMPLES)
        )
        now_ns = time.time_ns()
        fault = replace(fault, time_ns=now_ns)
        chunks = (
            simulate_records(grid, [fault], conditions)
            if fault.trip or conditions.whole_records
            else simulate_stream(grid, [fault], conditions, now_ns - lead_ns, length_ns)
        )
        feed.on_events(
            [event for chunk in chunks for event in pipeline.feed(chunk, now_ns)] + pipeline.time_out()
        )

    for number in count(1):
        fault, conditions = next(faults), Conditions(seed=seed, whole_records=has_relays)
        if has_relays and number % 2:
            fault = replace(fault, angle_deg=0.0)
        can_trip = grid.lines[fault.line].system == "ac" and conditions.rate_on(grid) <= INCIDENT_MOST_RATE_HZ
        if number % INCIDENT_EVERY == 2 and can_trip:
            fault, conditions = replace(fault, trip=Trip("failed")), replace(conditions, field_noise=True)
        elif number % STROKE_EVERY == 0 and not is_lumped(grid.lines[weak_spot.line]):
            fault = replace(weak_spot, cause="lightning")
        elif number % DEAD_CHANNEL_EVERY == 0:
            sensor = list(grid.sensors.values())[-1]
            conditions = replace(conditions, defects=(Defect("dead", sensor.id, list(sensor.channels)[-1]),))
        await asyncio.to_thread(happen, fault, conditions)
        changed()
        await asyncio.sleep(max(every_s, INCIDENT_S) if fault.trip or has_relays else every_s)
