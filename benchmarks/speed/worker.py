"""A detect worker on a backlog of quiet signal, against a consumer that discards the same messages."""

import asyncio
import time
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np
from aiokafka import AIOKafkaConsumer, TopicPartition

from benchmarks.options import Options
from benchmarks.resilience.cluster import PATIENCE_S
from benchmarks.speed.rig import CHUNK_SAMPLES, Process, Rig, running_rig
from faultwave.cli.tables import print_table
from processors.grid import Grid
from processors.model.timebase import NS_PER_S
from streams.kafka.clients import open_producer
from streams.kafka.log import open_log
from streams.kafka.settings import DETECT, WAVEFORMS, KafkaSettings
from streams.simulator import Conditions, simulate_stream
from streams.simulator.faults import DEFAULT_START_NS
from streams.wire.chunks import encode_chunk

MESSAGES, QUICK_MESSAGES = 32_000, 10_000
ROUNDS = 2
_BARE = "bare"
_POLL_S = 0.02
# The pace is taken between the commits that fall within these shares of the backlog.
_STEADY = (0.05, 0.99)


class Pace(NamedTuple):
    messages_per_s: float
    cpu_s_per_message: float
    peak_bytes: int


async def fill(grid: Grid, settings: KafkaSettings, count: int, seed: int) -> int:
    """Each sensor repeats one second, which is whole cycles, as one unbroken run. Gives a message's size."""
    seconds = list(
        simulate_stream(grid, [], Conditions(seed=seed, field_noise=True), DEFAULT_START_NS, NS_PER_S, 10**7)
    )
    wrapped = [np.hstack([second.samples, second.samples[:, :CHUNK_SAMPLES]]) for second in seconds]
    sent = []
    async with open_producer(settings) as producer:
        for number in range(count):
            turn, index = divmod(number, len(seconds))
            second, first = seconds[index], turn * CHUNK_SAMPLES
            samples = wrapped[index][:, first % second.count :][:, :CHUNK_SAMPLES]
            value = encode_chunk(replace(second, samples=samples, first_sample=first, ends_run=False))
            sent.append(await producer.send(settings.topic(WAVEFORMS), value, second.sensor.encode()))
        await asyncio.gather(*sent)
    return len(value)


async def _pace(process: Process, group: str, settings: KafkaSettings) -> Pace:
    process.wait_until_ready()
    marks: dict[int, tuple[float, float]] = {}
    async with open_log(settings) as log, asyncio.timeout(PATIENCE_S):
        ends = await log.end_offsets(WAVEFORMS)
        done, total = 0, sum(ends.values())
        while done < total:
            await asyncio.sleep(_POLL_S)
            done = sum(
                partition.done_offset for partition in (await log.progress(group, WAVEFORMS, ends)).values()
            )
            if _STEADY[0] < done / total < _STEADY[1]:
                marks.setdefault(done, (time.monotonic(), process.cpu_s()))
    first, last = min(marks), max(marks)
    wall_s, cpu_s = np.subtract(marks[last], marks[first])
    return Pace((last - first) / wall_s, cpu_s / (last - first), process.peak_bytes())


async def _rewind(settings: KafkaSettings) -> None:
    async with open_log(settings) as log:
        places = [TopicPartition(settings.topic(WAVEFORMS), n) for n in await log.end_offsets(WAVEFORMS)]
    async with AIOKafkaConsumer(
        **settings.client_options(), group_id=settings.group(DETECT), enable_auto_commit=False
    ) as consumer:
        consumer.assign(places)
        await consumer.commit(dict.fromkeys(places, 0))


def measure(rig: Rig, settings: KafkaSettings, rounds: int) -> tuple[list[Pace], list[Pace]]:
    """The two take turns, so that a busy machine slows them alike."""
    bare, own = [], []
    for number in range(rounds):
        process = rig.bare(f"{_BARE}{number}", settings, WAVEFORMS)
        bare.append(asyncio.run(_pace(process, f"{_BARE}{number}", settings)))
        process.stop()
        asyncio.run(_rewind(settings))
        process = rig.worker(DETECT, settings)
        own.append(asyncio.run(_pace(process, DETECT, settings)))
        process.stop()
    return bare, own


def run(options: Options) -> None:
    count = QUICK_MESSAGES if options.quick else MESSAGES
    with running_rig() as rig:
        settings = rig.new_topics()
        size = asyncio.run(fill(rig.grid, settings, count, options.seed))
        bare, own = measure(rig, settings, 1 if options.quick else ROUNDS)
    rows = [
        (
            name,
            f"{median(pace.messages_per_s for pace in paces) * size / 1e6:.0f}",
            f"{median(a.messages_per_s / b.messages_per_s for a, b in zip(paces, bare, strict=True)):.2f}",
            f"{median(pace.cpu_s_per_message for pace in paces) * 1e6:.0f}",
            f"{max(pace.peak_bytes for pace in paces) / 1e6:.0f}",
            target,
        )
        for name, paces, target in (("Bare aiokafka", bare, "-"), ("Detect worker", own, "0.7 ×, 300 MB"))
    ]
    backlog = f"Backlog of {count * size / 1e9:.1f} GB"
    headers = (backlog, "MB/s", "× baseline", "CPU µs a message", "Peak MB", "Target")
    print_table(headers, rows, numeric=headers[1:])
