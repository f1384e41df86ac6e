"""The short form of `python -m benchmarks resilience`, and the ways in which a worker is fenced."""

import asyncio
import math
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.resilience.cluster import running_cluster
from benchmarks.resilience.scenarios import freeze_locator, kill
from benchmarks.resilience.trial import run_trial, simulate_load
from processors.association.records import Episode
from streams.kafka.lease import Lease
from streams.kafka.log import Output, Progress
from streams.kafka.stage import Stage, StageRunner
from streams.kafka.stages.episode_store import EpisodeStore
from streams.wire.episodes import StateChange, decode_state_change


def test_two_zones_under_load_outlast_a_killed_detector_and_a_frozen_locator(broker, tmp_path):
    def both(cluster):
        with ThreadPoolExecutor() as pool:
            frozen = pool.submit(freeze_locator, cluster)
            kill("detect", cluster)
            frozen.result()

    load = simulate_load(8, seed=1)
    assert {event.zone for event in load.expected} == {"west", "coast"}
    with running_cluster(broker, tmp_path) as cluster:
        outcome = run_trial(cluster, load, both, load.expected[2].time_ns)
    assert outcome.sent == 8
    assert (outcome.lost, outcome.duplicated, outcome.conflicts, outcome.dead_letters) == (0, 0, 0, 0)


class Echo:
    def __init__(self, log, _number):
        self.log = log

    async def recover(self, committed):
        return committed.resume_offset

    async def handle(self, record):
        await self.log.deliver([Output("locations", "key", record.value)])

    async def settle(self):
        pass

    def progress(self, next_offset):
        return Progress(next_offset, next_offset)


@pytest.mark.parametrize("still_a_member", [True, False])
def test_a_worker_out_of_touch_writes_only_once_the_group_confirms_it(site, still_a_member):
    site.create_topics(partitions=1)
    site.send(Output("arrivals", "key", b"1"))
    (record,) = site.records("arrivals")

    async def scenario(log):
        log.lease = Lease(math.inf)
        runner = StageRunner(Stage("echo", "arrivals", Echo), log)
        runner.assign([0])
        taking = asyncio.create_task(runner.take(record))
        assert not (await asyncio.wait([taking], timeout=1))[0]
        if still_a_member:
            log.lease.renew(time.monotonic())
            await taking
        return {n: at[:2] for n, at in (await runner.revoke()).items()}, runner.failure

    assert site.with_log(scenario) == ({0: (1, 1)} if still_a_member else {}, None)
    assert len(site.records("locations")) == still_a_member


def episode(key, received_ns):
    return Episode(key, "East", (), (), received_ns, None)


@pytest.mark.parametrize("repaired_by", ["owner", "next owner"])
def test_a_stale_write_of_a_former_owner_is_undone_before_compaction(site, repaired_by):
    site.create_topics(partitions=1)
    in_hand = StateChange(1, (episode("a", 1), episode("b", 1)))

    async def scenario(log):
        owner = EpisodeStore(log, 0)
        await owner.load()
        await owner.save(in_hand)
        await owner.save(StateChange(2, (episode("a", 2),), ("b",)))
        await EpisodeStore(log, 0).save(in_hand)
        if repaired_by == "owner":
            await owner.guard()
        else:
            assert await EpisodeStore(log, 0).load() == ([episode("a", 2)], 2)

    site.with_log(scenario)
    compacted = {record.key: record.value for record in site.records("episodes")}
    assert {key: decode_state_change(value) for key, value in compacted.items() if value} == {
        b"episode/a": StateChange(2, (episode("a", 2),)),
        b"journal": StateChange(2, ()),
    }


def test_a_takeover_decodes_only_the_episodes_that_stand(site, monkeypatch):
    site.create_topics(partitions=1)
    decoded = []

    def counting(message):
        decoded.append(message)
        return decode_state_change(message)

    async def scenario(log):
        owner = EpisodeStore(log, 0)
        for step in range(1, 21):
            await owner.save(StateChange(step, (episode("a", step),)))
        monkeypatch.setattr("streams.kafka.stages.episode_store.decode_state_change", counting)
        return await EpisodeStore(log, 0).load()

    assert site.with_log(scenario) == ([episode("a", 20)], 20)
    assert len(decoded) == 1
