"""The locate stage's batches, on a stand-in log that can die after any message."""

import asyncio
import json
from contextlib import suppress
from dataclasses import replace
from itertools import count

import pytest

from processors.association.ledger import MAX_EPISODE_BYTES
from processors.association.records import Episode, Step
from processors.model.records import Arrival, Front
from processors.model.timebase import NS_PER_S
from streams.files.grid.grid_file import load_grid
from streams.kafka.log import Progress, Record
from streams.kafka.stages import episode_store
from streams.kafka.stages.episode_store import EpisodeStore, Unsaved
from streams.kafka.stages.locate import LocatePartition
from streams.kafka.stages.warm_up import made_up_arrivals
from streams.wire.arrivals import encode_arrival
from streams.wire.episodes import StateChange
from tests.kafka.conftest import GRID_PATH
from tests.networks import START_NS

GRID = load_grid(GRID_PATH)
(ZONE,) = set(GRID.zone_of.values())
FAULTS = 4
ARRIVALS = [
    Arrival(sensor, (Front(START_NS + fault * 100 * NS_PER_S + late_ns),))
    for sensor, late_ns in (("W", 0), ("E", 50_000))
    for fault in range(FAULTS)
]
RECORDS = [
    Record("arrivals", 0, offset, START_NS + 500 * NS_PER_S, ZONE.encode(), encode_arrival(arrival))
    for offset, arrival in enumerate(sorted(ARRIVALS, key=lambda arrival: arrival.time_ns))
]


class Killed(Exception):
    pass


class MemoryLog:
    def __init__(self, dies_after=None):
        self.outputs, self.dies_after = [], dies_after

    async def deliver(self, outputs):
        for output in outputs:
            if len(self.outputs) == self.dies_after:
                self.dies_after = None
                raise Killed
            self.outputs.append(output)

    def on(self, topic):
        return [output for output in self.outputs if output.topic == topic]

    async def end_offset(self, topic, _partition):
        return len(self.on(topic))

    async def read(self, topic, partition, start, stop):
        for offset, output in enumerate(self.on(topic)[start:stop], start):
            yield Record(topic, partition, offset, 0, output.key.encode(), output.value or b"")


async def work(log, batch):
    partition = LocatePartition(GRID, 2.0, log, 0)
    for start in range(await partition.recover(Progress(0, 0)), len(RECORDS), batch):
        for record in RECORDS[start : start + batch]:
            await partition.handle(record)
        await partition.settle()


def outcome(log):
    episodes, next_offset = asyncio.run(EpisodeStore(log, 0).load())
    return {output.value for output in log.on("locations")}, episodes, next_offset


@pytest.mark.parametrize("unsaved_bytes", [1, 10_000, episode_store.MAX_UNSAVED_BYTES])
def test_batches_give_what_single_steps_give_wherever_the_worker_dies(monkeypatch, unsaved_bytes):
    single = MemoryLog()
    asyncio.run(work(single, 1))
    assert len({json.loads(value)["id"] for value in outcome(single)[0]}) == FAULTS
    monkeypatch.setattr(episode_store, "MAX_UNSAVED_BYTES", unsaved_bytes)
    for messages in count():
        log = MemoryLog(messages)
        with suppress(Killed):
            asyncio.run(work(log, 5))
        survived, log.dies_after = log.dies_after is not None, None
        asyncio.run(work(log, 2))
        assert outcome(log) == outcome(single), messages
        if survived:
            break


def test_a_batch_writes_each_episode_once():
    log = MemoryLog()
    asyncio.run(work(log, len(RECORDS)))
    keys = [output.key for output in log.on("episodes")]
    assert len(keys) == len(set(keys)) == 1 + FAULTS


def test_the_last_step_decides_whether_an_episode_is_saved_or_dropped():
    a, b = (Episode(key, ZONE, (), (), 0, None) for key in "ab")
    unsaved = Unsaved()
    assert unsaved.add(Step(saved=(a,), dropped=("b",)), 1)
    assert unsaved.add(Step(saved=(b,), dropped=("a",)), 2)
    assert unsaved.change() == StateChange(2, (b,), ("a",))


def test_the_largest_episode_is_not_stored_again_for_each_arrival():
    step = Step(saved=(Episode("a", ZONE, (), (), 0, None),), sizes={"a": MAX_EPISODE_BYTES})
    unsaved = Unsaved()
    assert unsaved.add(step, 1) and unsaved.add(step, 2)
    assert not unsaved.add(Step(saved=(replace(step.saved[0], key="b"),), sizes={"b": MAX_EPISODE_BYTES}), 3)


def test_the_warm_up_reads_a_whole_fault():
    read = [(found.sensor, len(found.fronts) > 1, bool(found.oscillogram)) for found in made_up_arrivals()]
    assert read == [("A", True, False), ("A", False, True), ("B", True, False), ("B", False, True)]
