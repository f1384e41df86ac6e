"""From the last chunk that a fault needs to its location, against a relay over the same hops.

Ten sensors stream field noise at 1 MHz in real time. A lap of signal is sent again and again with later
stamps, to the workers and to the relay in turn.
"""

import asyncio
import json
import random
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from aiokafka import TopicPartition

from benchmarks.options import Options
from benchmarks.speed.rig import CHUNK_SAMPLES, Process, Rig, running_rig
from faultwave.cli.tables import print_table
from processors.association import Locator
from processors.detection import Detector
from processors.grid import Grid
from processors.model.records import Chunk
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.kafka.clients import open_producer, open_reader
from streams.kafka.settings import (
    ALARM,
    ALARMS,
    ARRIVALS,
    DETECT,
    LOCATE,
    LOCATIONS,
    WAVEFORMS,
    KafkaSettings,
)
from streams.kafka.stages.warm_up import warm_up_detector, warm_up_locator
from streams.simulator import Conditions, Fault, simulate_stream
from streams.wire.arrivals import encode_arrival
from streams.wire.chunks import encode_chunk

# A p99 needs a hundred faults.
LAPS, QUICK_LAPS = 13, 1
FAULTS_A_LAP = 8
# Long enough that one fault does not queue behind the last, and out of step with the locator's 2 s wait.
_SPACING_NS = 800 * NS_PER_MS
_LAP_NS = FAULTS_A_LAP * _SPACING_NS
# Of the stamps: each lap is a new run.
_LAP_STEP_NS = 100 * NS_PER_S
_START_NS = 1_780_000_000 * NS_PER_S
_ANSWER_WAIT_S = 60.0


@dataclass(slots=True)
class Lap:
    chunks: list[Chunk]
    faults: list[Fault]
    # By the index of a fault's last needed chunk: the fault's number, and the arrival that completes it.
    needed: dict[int, tuple[int, bytes]] = field(default_factory=dict)
    # For each fault, with no broker: the work up to its first event.
    reading_ms: list[float] = field(default_factory=lambda: [0.0] * FAULTS_A_LAP)
    solving_ms: list[float] = field(default_factory=lambda: [0.0] * FAULTS_A_LAP)


@dataclass(slots=True)
class Side:
    settings: KafkaSettings
    processes: list[Process]
    is_relay: bool
    sent: dict[int, tuple[float, Any]] = field(default_factory=dict)  # by fault: when, and the confirmation
    read: dict[int, tuple[float, int]] = field(default_factory=dict)  # when, and when the broker had it
    began_ms: dict[int, float] = field(default_factory=dict)  # by our clock
    alarmed_ms: dict[str, float] = field(default_factory=dict)  # by event
    event_ids: dict[int, str] = field(default_factory=dict)
    cpu_s: float = 0.0

    def steps_ms(self) -> Any:
        """A row a fault: sent, chunk stored, location stored, location read."""
        return np.array(
            [
                (sent_ms, stored.result().timestamp, self.read[fault][1], self.read[fault][0])
                for fault, (sent_ms, stored) in self.sent.items()
            ]
        )


def simulate_lap(grid: Grid, seed: int) -> Lap:
    draw = random.Random(seed)
    faults = []
    for number in range(FAULTS_A_LAP):
        line = draw.choice(list(grid.lines.values()))
        time_ns = _START_NS + round((number + draw.uniform(0.4, 0.5)) * _SPACING_NS)
        faults.append(Fault(line.id, draw.uniform(0.05, 0.95) * line.length_km, time_ns))
    conditions = Conditions(seed=seed, field_noise=True)
    chunks = list(simulate_stream(grid, faults, conditions, _START_NS, _LAP_NS, CHUNK_SAMPLES))
    warm_up_detector()
    warm_up_locator()
    return _rehearse(grid, Lap(chunks, faults))


def _rehearse(grid: Grid, lap: Lap) -> Lap:
    locator, located = Locator(grid), set()
    detectors = {sensor: Detector(grid, sensor) for sensor in grid.sensors}
    (zone,) = set(grid.zone_of.values())
    for index, chunk in enumerate(lap.chunks):
        began_s = time.process_time()
        for found in detectors[chunk.sensor].feed(chunk):
            read_s = time.process_time()
            fault = (found.arrival.time_ns - _START_NS) // _SPACING_NS
            events = locator.step(zone, found.arrival, 0).events
            if fault not in located:
                lap.reading_ms[fault] += (read_s - began_s) * 1000
                lap.solving_ms[fault] += (time.process_time() - read_s) * 1000
                if any(event.distance_km is not None for event in events):
                    located.add(fault)
                    lap.needed[index] = fault, encode_arrival(found.arrival)
            began_s = time.process_time()
    return lap


async def _send_lap(producer: Any, side: Side, lap: Lap, number: int) -> None:
    topic, began_s = side.settings.topic(WAVEFORMS), time.monotonic()
    cpu_s = sum(process.cpu_s() for process in side.processes)
    for fault, simulated in enumerate(lap.faults, number * _LAP_STEP_NS // _SPACING_NS):
        side.began_ms[fault] = time.time() * 1000 + (simulated.time_ns - _START_NS) / NS_PER_MS
    for index, chunk in enumerate(lap.chunks):
        value = encode_chunk(replace(chunk, origin_ns=chunk.origin_ns + number * _LAP_STEP_NS))
        if (early_s := began_s + (chunk.end_ns - _START_NS) / NS_PER_S - time.monotonic()) > 0:
            await asyncio.sleep(early_s)
        if index not in lap.needed:
            await producer.send(topic, value, chunk.sensor.encode())
            continue
        fault, arrival = lap.needed[index]
        fault += number * _LAP_STEP_NS // _SPACING_NS
        headers = [("relay", b"%d %b" % (fault, arrival))] if side.is_relay else None
        sent_ms = time.time() * 1000
        side.sent[fault] = sent_ms, await producer.send(topic, value, chunk.sensor.encode(), headers=headers)
    await producer.flush()
    async with asyncio.timeout(_ANSWER_WAIT_S):
        while side.sent.keys() - side.read.keys() or set(side.event_ids.values()) - side.alarmed_ms.keys():
            await asyncio.sleep(0.01)
    side.cpu_s += sum(process.cpu_s() for process in side.processes) - cpu_s


async def _read_locations(side: Side) -> None:
    async with open_reader(side.settings) as reader:
        reader.assign([TopicPartition(side.settings.topic(LOCATIONS), 0)])
        async for row in reader:
            read_ms = time.time() * 1000
            if side.is_relay:
                fault = int(row.value.split()[0])
            else:
                event = json.loads(row.value)
                if event["distance_km"] is None:
                    continue
                time_ns = int(np.datetime64(event["time"].rstrip("Z"), "ns").astype(np.int64))
                fault = (time_ns - _START_NS) // _SPACING_NS
                side.event_ids.setdefault(fault, event["id"])
            side.read.setdefault(fault, (read_ms, row.timestamp))


async def _read_alarms(side: Side) -> None:
    async with open_reader(side.settings) as reader:
        reader.assign([TopicPartition(side.settings.topic(ALARMS), 0)])
        async for row in reader:
            for event_id in json.loads(row.value)["events"]:
                side.alarmed_ms.setdefault(event_id, time.time() * 1000)


async def _stream(sides: list[Side], lap: Lap, laps: int) -> None:
    readers = [asyncio.create_task(_read_locations(side)) for side in sides]
    readers.append(asyncio.create_task(_read_alarms(sides[-1])))
    try:
        async with open_producer(sides[0].settings) as producer:
            for number in range(laps):
                for side in sides:
                    await _send_lap(producer, side, lap, number)
    finally:
        for reader in readers:
            reader.cancel()
        await asyncio.wait(readers)


def measure(rig: Rig, seed: int, laps: int) -> None:
    bare, own = rig.new_topics(), rig.new_topics()
    hops = [rig.bare(DETECT, bare, WAVEFORMS, ARRIVALS), rig.bare(LOCATE, bare, ARRIVALS, LOCATIONS)]
    sides = [
        Side(bare, hops, True),
        Side(own, [rig.worker(stage, own) for stage in (DETECT, LOCATE, ALARM)], False),
    ]
    lap = simulate_lap(rig.grid, seed)
    for side in sides:
        for process in side.processes:
            process.wait_until_ready()
    asyncio.run(_stream(sides, lap, laps))
    for process in (process for side in sides for process in side.processes):
        process.stop()
    _report(sides, lap, laps)


def _report(sides: list[Side], lap: Lap, laps: int) -> None:
    steps = [side.steps_ms() for side in sides]
    relay, workers = (np.percentile(own[:, -1] - own[:, 0], (50, 99)) for own in steps)
    alarmed_ms = [
        sides[-1].alarmed_ms[id_] - sides[-1].began_ms[fault] for fault, id_ in sides[-1].event_ids.items()
    ]
    figures = (
        ("Last needed chunk to location: bare relay, ms", relay, "-"),
        ("The same: workers, ms", workers, "-"),
        ("× baseline", workers / relay, "3"),
        ("Inception to alarm read, ms", np.percentile(alarmed_ms, (50, 99)), "40"),
    )
    title = f"{len(steps[1])} of {laps * FAULTS_A_LAP} faults, chunks of {lap.chunks[0].count:,}"
    rows = [(name, f"{p50:.1f}", f"{p99:.1f}", target) for name, (p50, p99), target in figures]
    print_table((title, "p50", "p99", "Target"), rows, numeric=("p50", "p99", "Target"))
    names = ("Chunk sent, to stored", "From there to location stored", "From there to location read")
    medians = np.transpose([np.median(np.diff(own), axis=0) for own in steps])
    parts = [(name, f"{bare:.1f}", f"{own:.1f}") for name, (bare, own) in zip(names, medians, strict=True)]
    bare_ms, own_ms = (side.cpu_s / laps / len(lap.chunks) * 1000 for side in sides)
    parts.append(("CPU for each chunk", f"{bare_ms:.2f}", f"{own_ms:.2f}"))
    parts.append(("CPU alone: reading captures in the log's order", "-", f"{np.median(lap.reading_ms):.1f}"))
    parts.append(("CPU alone: joining and solving", "-", f"{np.median(lap.solving_ms):.1f}"))
    print_table(("Median ms", "Bare relay", "Workers"), parts, numeric=("Bare relay", "Workers"))


def run(options: Options) -> None:
    with running_rig() as rig:
        measure(rig, options.seed, QUICK_LAPS if options.quick else LAPS)
