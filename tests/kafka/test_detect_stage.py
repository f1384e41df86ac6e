"""The detect stage on a stand-in log: chunks that make no sense, and the silence of an outage."""

import asyncio
import json
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from processors.detection import Detector
from processors.detection.compiling import use_compiled
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.kafka.log import Record
from streams.kafka.stages import detect
from streams.simulator import Conditions, Fault, random_faults, simulate_records, simulate_stream
from streams.wire.chunks import decode_chunk, encode_chunk
from tests.networks import START_NS, example, network


class NotingLog:
    is_steady = True

    def __init__(self):
        self.outputs = []

    async def deliver(self, outputs):
        self.outputs += outputs

    send = deliver

    async def end_offset(self, _topic, _partition):
        return 0

    def sent(self, topic):
        return [output.value for output in self.outputs if output.topic == topic]


@cache
def simulated(name):
    grid = example(name)
    chunks = simulate_records(grid, random_faults(grid, 1, seed=3, start_ns=START_NS))
    return grid, next(chunk for chunk in chunks if Detector(grid, chunk.sensor).feed(chunk))


def handle(partition, *chunks, received_ns=START_NS, settle=True):
    for chunk in chunks:
        record = Record("waveforms", 0, 0, received_ns, chunk.sensor.encode(), encode_chunk(chunk))
        asyncio.run(partition.handle(record))
    if settle:
        asyncio.run(partition.settle())


ODD = st.sampled_from([0.0, 5e-324, 1e-30, -1.0, 1e30, -1e30])
CHANNEL_CHANGES = st.fixed_dictionaries(
    {},
    optional={"scale": ODD, "offset": ODD, "raw_max": ODD, "skew_ns": st.sampled_from([-NS_PER_S, 10**6])},
)
CHUNK_CHANGES = st.fixed_dictionaries(
    {},
    optional={
        "rate_hz": st.sampled_from([4000, 90_000, 10**9, Fraction(10**9, 7)]).map(Fraction),
        "origin_ns": st.sampled_from([0, -2 * 10**18, 7 * 10**18]),
        "first_sample": st.sampled_from([-(10**9), 2**40]),
        "clock_error_ns": st.just(2**64 - 1),
        "ends_run": st.booleans(),
    },
)
SAMPLE_CHANGES = st.sampled_from(
    [
        lambda samples: samples,
        lambda samples: samples[:, :1],
        lambda samples: samples[:1],
        np.zeros_like,
        lambda samples: (np.sign(samples) * np.float32(3e38)).astype(np.float32),
        lambda samples: (samples * 1e-42).astype(np.float32),
        lambda samples: np.where(samples > samples[:, :1], 2**31 - 1, -(2**31)).astype(np.int32),
    ]
)


@pytest.mark.parametrize("name", ["two-ended", "dc-ring"])
@settings(max_examples=30, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(CHUNK_CHANGES, CHANNEL_CHANGES, SAMPLE_CHANGES)
def test_the_record_after_an_absurd_chunk_is_read_as_usual(name, changes, channel_changes, spoil):
    use_compiled()  # as in a worker
    grid, good = simulated(name)
    samples = spoil(good.samples)
    channels = tuple(replace(channel, **channel_changes) for channel in good.channels[: len(samples)])
    later = replace(good, origin_ns=good.origin_ns + 60 * NS_PER_S)
    clean, log = NotingLog(), NotingLog()
    handle(detect.DetectPartition(grid, clean, 0), later)
    partition = detect.DetectPartition(grid, log, 0)
    handle(partition, replace(good, samples=samples, channels=channels, **changes), later)
    assert log.sent("arrivals")[-1] == clean.sent("arrivals")[-1]


def test_a_failure_of_detection_is_a_dead_letter(monkeypatch):
    grid, good = simulated("two-ended")
    log = NotingLog()
    partition = detect.DetectPartition(grid, log, 0)
    with monkeypatch.context() as patch:
        patch.setattr(Detector, "feed", lambda *_: 1 / 0)
        handle(partition, good)
    handle(partition, good)
    (letter,) = log.sent("dead-letters")
    assert b"ZeroDivisionError" in letter
    handle(detect.DetectPartition(grid, clean := NotingLog(), 0), good)
    assert log.sent("arrivals") == clean.sent("arrivals") != []


def test_an_outage_of_the_broker_ends_no_run(monkeypatch):
    monkeypatch.setattr(detect, "QUIET_IDLE_S", 10.0)
    monkeypatch.setattr(detect.HealthWatch, "attend", lambda *_: asyncio.sleep(0))
    grid, good = simulated("two-ended")
    other = next(sensor for sensor in grid.sensors if sensor != good.sensor)
    log = NotingLog()
    partition = detect.DetectPartition(grid, log, 0)
    handle(partition, good.cut(0, 100))
    handle(partition, replace(good.cut(0, 100), sensor=other), received_ns=START_NS + 20 * NS_PER_S)
    partition._sensors[good.sensor, False].heard_s -= 11
    log.is_steady = False
    asyncio.run(partition.attend(0))
    assert log.sent("waveforms") == []
    log.is_steady = True
    asyncio.run(partition.attend(0))
    (ending,) = map(decode_chunk, log.sent("waveforms"))
    assert (ending.sensor, ending.count, ending.ends_run) == (good.sensor, 0, True)


def test_the_faulted_line_is_read_first_and_captures_go_last(monkeypatch):
    """The fault is so near B that the next line's ends both see it before A does."""
    monkeypatch.setattr("streams.kafka.stages.reading_order.HOLD_S", 3600)
    grid = network({"AB": 120, "BC": 30, "CD": 30})
    fault = Fault("AB", 110.0, START_NS + 10 * NS_PER_MS)
    stream = simulate_stream(grid, [fault], Conditions(field_noise=True), START_NS, 20 * NS_PER_MS, 20_000)
    chunks = [replace(chunk, ends_run=False) for chunk in stream if chunk.count]
    log = NotingLog()
    partitions = [detect.DetectPartition(grid, log, number) for number in range(2)]
    for number, partition in enumerate(partitions):
        own = chunks[::-1][number::2]
        handle(partition, *(chunk.cut(0, 8000) for chunk in own))
        handle(partition, *(chunk.cut(8000, chunk.count) for chunk in own), settle=False)
    assert log.outputs == []
    for _ in range(2):
        assert asyncio.run(detect.read_nearest(grid, partitions)) > 1
    assert {json.loads(value)["sensor"] for value in log.sent("arrivals")} == {"A-AB", "B-AB"}
    assert log.sent("captures") == []
    monkeypatch.setattr("streams.kafka.stages.reading_order.HOLD_S", 0)
    asyncio.run(detect.read_nearest(grid, partitions))
    assert {json.loads(value)["sensor"] for value in log.sent("arrivals")[2:]} in ({"B-BC"}, {"C-BC"})
    for partition in partitions:
        asyncio.run(partition.settle())
    assert {json.loads(value)["sensor"] for value in log.sent("arrivals")} == set(grid.sensors)
    assert len(log.sent("captures")) == len(log.sent("arrivals"))
