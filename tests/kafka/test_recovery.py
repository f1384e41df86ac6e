"""The moments that a kill is unlikely to hit, staged on the real broker."""

import asyncio

import pytest

from processors.association.records import Episode
from processors.model.records import Arrival, Front
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.kafka.log import Output, Progress
from streams.kafka.stage import Stage, StageRunner
from streams.kafka.stages.detect import DetectPartition
from streams.kafka.stages.episode_store import EpisodeStore
from streams.simulator import Conditions, Fault, simulate_stream
from streams.wire.arrivals import decode_arrival_or_timeout
from streams.wire.episodes import StateChange


def episode(key, received_ns):
    return Episode(key, "East", (Arrival("W", (Front(received_ns),)),), (), received_ns, None)


class Killed(Exception):
    pass


class DyingLog:
    def __init__(self, log, messages):
        self.log, self.messages = log, messages

    async def deliver(self, outputs):
        for output in outputs:
            if not self.messages:
                raise Killed
            self.messages -= 1
            await self.log.deliver([output])


@pytest.mark.parametrize("messages_before_the_kill", [0, 1, 2, 3])
def test_a_step_over_several_keys_is_stored_whole_or_not_at_all(site, messages_before_the_kill):
    site.create_topics(partitions=1)
    before = (episode("a", 1), episode("b", 2))
    after = (episode("a", 3), episode("c", 3))

    async def scenario(log):
        store = EpisodeStore(log, 0)
        await store.save(StateChange(2, before))
        with pytest.raises(Killed):
            await EpisodeStore(DyingLog(log, messages_before_the_kill), 0).save(StateChange(3, after, ("b",)))
        expected, offset = (after, 3) if messages_before_the_kill else (before, 2)
        assert await store.load() == (list(expected), offset)
        await store.save(StateChange(4, (episode("d", 4),)))
        assert await store.load() == ([*expected, episode("d", 4)], 4)

    site.with_log(scenario)


class Counter:
    def __init__(self):
        self.seen = []

    async def recover(self, committed):
        return committed.resume_offset

    async def handle(self, record):
        self.seen.append(int(record.value))

    async def attend(self, next_offset):
        pass

    async def settle(self):
        pass

    def progress(self, next_offset):
        return Progress(next_offset, next_offset)


def run_counter(site, values, delivered):
    site.create_topics(partitions=1)
    site.send(*(Output("arrivals", "key", value) for value in values))
    records = site.records("arrivals")
    counter = Counter()

    async def scenario(log):
        runner = StageRunner(Stage("count", "arrivals", lambda *_: counter), log)
        runner.assign([0])
        for offset in delivered:
            await runner.take(records[offset])
        return counter.seen, {n: at[:2] for n, at in (await runner.progress()).items()}, runner.failure

    return site.with_log(scenario)


def test_records_that_the_stream_drops_or_repeats_are_handled_once_and_in_order(site):
    values = [b"%d" % number for number in range(6)]
    assert run_counter(site, values, [1, 1, 0, 4, 2, 5]) == (list(range(6)), {0: (6, 6)}, None)


def test_nothing_is_handled_or_committed_after_an_error(site):
    seen, progress, failure = run_counter(site, [b"0", b"no number", b"2"], [0, 1, 2])
    assert (seen, progress) == ([0], {})
    assert isinstance(failure, ValueError)


class NotingLog:
    def __init__(self):
        self.outputs = []

    async def deliver(self, outputs):
        self.outputs += [output for output in outputs if not output.topic.startswith("health")]

    send = deliver

    async def end_offset(self, _topic, _partition):
        return 0

    async def read(self, *_):
        for record in ():
            yield record


def test_a_detector_restarted_at_any_offset_loses_and_invents_nothing(site):
    """One sensor lags the other, so that the replay for one starts inside the other's surge."""
    start_ns = 1_780_000_000 * NS_PER_S
    faults = [Fault("L1", 30.0, start_ns + 30 * NS_PER_MS), Fault("L1", 60.0, start_ns + 130 * NS_PER_MS)]
    chunks = list(simulate_stream(site.grid, faults, Conditions(), start_ns, 150 * NS_PER_MS, 2500))
    chunks.sort(key=lambda chunk: chunk.start_ns + (chunk.sensor == "E") * 10 * NS_PER_MS)
    site.create_topics(partitions=1)
    site.publish(chunks)
    records = site.records("waveforms")

    async def work(committed, stop):
        log = NotingLog()
        partition = DetectPartition(site.grid, log, 0)
        for record in records[await partition.recover(committed) : stop]:
            await partition.handle(record)
            await partition.settle()
        return log.outputs, partition.progress(stop)

    expected, _ = asyncio.run(work(Progress(0, 0), len(records)))
    arrivals = [decode_arrival_or_timeout(output.value) for output in expected if output.topic == "arrivals"]
    assert sorted(bool(arrival.oscillogram) for arrival in arrivals) == [False] * 4 + [True] * 4
    for kill_at in range(1, len(records), 3):
        before, committed = asyncio.run(work(Progress(0, 0), kill_at))
        after, _ = asyncio.run(work(committed, len(records)))
        assert before + after == expected, kill_at
