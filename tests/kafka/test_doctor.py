"""Making topics, and judging those that exist."""

import asyncio
import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from aiokafka.errors import InvalidReplicationFactorError, PolicyViolationError
from aiokafka.protocol.admin import CreateTopicsRequest
from click.testing import CliRunner

from faultwave.cli import main
from processors.model.records import Arrival, Front
from streams.kafka.doctor import check_at_start
from streams.kafka.log import Progress, Record
from streams.kafka.rights import rights_table
from streams.kafka.settings import MIN_MESSAGE_BYTES, NEEDED_TOPICS, BrokerError, TopicLayout
from streams.kafka.stages.locate import LocatePartition
from streams.kafka.survey import Cluster, Partition, Survey, Topic, open_survey
from streams.kafka.topic_checks import check_copies
from streams.kafka.topics import ensure_topics, min_in_sync
from streams.simulator import random_faults, simulate_records
from streams.wire.arrivals import encode_arrival
from tests.kafka.test_locate_stage import GRID, ZONE, MemoryLog
from tests.networks import START_NS


def invoke(site, *args):
    place = ["--grid", site.grid_path, "--broker", site.settings.broker, "--prefix", site.settings.prefix]
    return CliRunner().invoke(main, [*args, *place])


def doctor(site):
    result = invoke(site, "doctor", "--json")
    return result.exit_code, {
        (row["level"], row["check"], subject.removeprefix(site.settings.prefix))
        for row in map(json.loads, result.stdout.splitlines())
        for subject in row["subjects"]
    }


def ask(site, question):
    async def asking():
        async with open_survey(site.settings) as survey:
            return await question(survey)

    return asyncio.run(asking())


def create(site, name, partitions, configs):
    rows = [(site.settings.topic(name), partitions, 1, [], list(configs.items()))]
    assert (
        ask(site, lambda survey: survey.ask(CreateTopicsRequest(rows, 30_000, False))).topic_errors[0][1] == 0
    )
    site.until(lambda: ask(site, Survey.cluster).topics[site.settings.topic(name)].partitions)


def test_doctor_changes_nothing_and_passes_our_own_topics(site):
    lone = {("warning", "one-broker", "cluster")}
    missing = {("error", "missing", name) for name in NEEDED_TOPICS}
    for _ in range(2):
        assert doctor(site) == (1, lone | missing | {("warning", "missing", "acknowledgements")})
    site.create_topics()
    assert doctor(site) == (0, lone)
    assert not site.records("arrivals")


def test_doctor_finds_bad_settings_and_a_worker_starts_if_it_can(site, caplog):
    good = {"message.timestamp.type": "LogAppendTime"}
    create(site, "waveforms", 1, {"retention.ms": "60000", "max.message.bytes": "500000"})
    create(site, "arrivals", 2, good | {"cleanup.policy": "compact"})
    create(site, "episodes", 3, good | {"cleanup.policy": "compact,delete"})
    create(site, "locations", 2, good | {"min.insync.replicas": "2", "retention.bytes": "9000000"})
    asyncio.run(check_at_start(site.grid, site.settings, ["detect"]))
    assert "waveforms: Messages are kept for 1 min" in caplog.text
    assert "episodes" not in caplog.text
    with pytest.raises(BrokerError, match="need the same number"):
        asyncio.run(check_at_start(site.grid, site.settings, ["locate"]))
    assert doctor(site) == (
        1,
        {
            ("error", "retention", "waveforms"),
            ("error", "message-cap", "waveforms"),
            ("error", "timestamp-type", "waveforms"),
            ("error", "cleanup-policy", "arrivals"),
            ("error", "cleanup-policy", "episodes"),
            ("error", "partitions", "episodes"),
            ("error", "min-in-sync", "locations"),
            ("warning", "message-cap", "episodes"),
            ("warning", "partitions", "locations"),
            ("warning", "retention", "locations"),
            ("warning", "one-broker", "cluster"),
        },
    )


@pytest.mark.parametrize(
    ("partition", "configs", "expected"),
    [
        (Partition(1, [1, 2, 3], [1, 2, 3]), {"min.insync.replicas": "2"}, []),
        (Partition(1, [1, 2, 3], [1, 2]), {"min.insync.replicas": "2"}, ["warning out-of-step"]),
        (Partition(1, [1, 2, 3], [1]), {"min.insync.replicas": "2"}, ["error offline"]),
        (Partition(1, [1, 2, 3], [1, 2, 3]), {"min.insync.replicas": "1"}, ["warning min-in-sync"]),
        (
            Partition(1, [1, 2], [1, 2]),
            {"min.insync.replicas": "2"},
            ["warning replication", "error min-in-sync"],
        ),
        (Partition(-1, [1], [1]), {}, ["error replication", "error offline"]),
        (
            Partition(1, [1, 2, 3], [1, 2, 3]),
            {"unclean.leader.election.enable": "true"},
            ["error unclean-election"],
        ),
    ],
)
def test_copies_on_a_cluster_of_three(partition, configs, expected):
    flaws = check_copies(Topic([partition], False, False, None), configs, 3)
    assert [f"{flaw.level} {flaw.check}" for flaw in flaws] == expected


def test_a_broker_can_always_be_spared():
    assert [min_in_sync(copies) for copies in range(1, 6)] == [1, 1, 2, 3, 3]


def refuse(monkeypatch, error, is_refused):
    """Stands in for a cluster's own rule on new topics."""
    real = Survey.ask

    async def ruled(survey, request, *servers):
        if isinstance(request, CreateTopicsRequest):
            rows = [row for row in request.create_topic_requests if is_refused(row[2], dict(row[4]))]
            if rows:
                return SimpleNamespace(topic_errors=[(row[0], error.errno, "Not here.") for row in rows])
        return await real(survey, request, *servers)

    monkeypatch.setattr(Survey, "ask", ruled)


def test_copies_are_not_lowered_where_kafka_forgets_a_broker_that_is_down(site, monkeypatch):
    real = Survey.cluster

    async def with_a_lost_copy(survey):
        cluster = await real(survey)
        lost = Topic([Partition(1, [1, 2], [1])], False, False, None)
        return Cluster(cluster.brokers, cluster.controller, cluster.topics | {"__consumer_offsets": lost})

    monkeypatch.setattr(Survey, "cluster", with_a_lost_copy)
    refuse(monkeypatch, InvalidReplicationFactorError, lambda copies, _: copies > 1)
    with pytest.raises(BrokerError, match="A broker seems to be down"):
        site.create_topics()
    assert asyncio.run(ensure_topics(site.grid, site.settings, TopicLayout(replication=1)))[0].created


def test_topics_under_a_managed_service_s_rules(site, monkeypatch, caplog):
    def is_refused(_, configs):
        return "segment.ms" in configs or int(configs["max.message.bytes"]) > MIN_MESSAGE_BYTES

    refuse(monkeypatch, PolicyViolationError, is_refused)
    assert "Not here. Where messages are capped, use" in invoke(site, "topics").stderr
    assert invoke(site, "topics", "--max-message-bytes", str(MIN_MESSAGE_BYTES)).exit_code == 0
    assert "refuses segment.ms" in caplog.text
    assert asyncio.run(check_at_start(site.grid, site.settings, ["locate"])) == MIN_MESSAGE_BYTES
    chunk = next(iter(simulate_records(site.grid, random_faults(site.grid, 1, seed=1))))
    repeats = 3 * MIN_MESSAGE_BYTES // chunk.samples.nbytes + 1
    site.publish([replace(chunk, samples=chunk.samples.repeat(repeats, axis=1))])
    assert len(site.records("waveforms")) > 3


@pytest.mark.parametrize(("state_bytes", "fits"), [(MIN_MESSAGE_BYTES, True), (16 * 2**20, False)])
def test_the_locator_s_state_keeps_under_a_small_cap(state_bytes, fits):
    log = MemoryLog()

    async def work():
        partition = LocatePartition(GRID, 2.0, log, 0, state_bytes)
        await partition.recover(Progress(0, 0))
        for offset in range(60):
            first_ns = START_NS + offset // 30 * 10**11 + offset
            fronts = tuple(Front(first_ns + 1000 * number) for number in range(400))
            value = encode_arrival(Arrival("W", fronts))
            await partition.handle(Record("arrivals", 0, offset, START_NS + 10**12, ZONE.encode(), value))
        await partition.settle()

    asyncio.run(work())
    assert (max(len(output.value or b"") for output in log.on("episodes")) < MIN_MESSAGE_BYTES) == fits
    assert bool(log.on("dead-letters")) or not fits


def test_the_manual_has_the_table_of_rights():
    assert rights_table() in (Path(__file__).parents[2] / "docs" / "kafka.md").read_text()
