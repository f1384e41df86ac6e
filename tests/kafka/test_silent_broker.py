"""One broker of three takes connections and answers nothing."""

import asyncio
import os
import random
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest
from aiokafka import TopicPartition

from streams.kafka.clients import open_admin
from streams.kafka.doctor import check_at_start, examine
from streams.kafka.log import Output
from streams.kafka.rights import ROLES
from streams.kafka.settings import STAGES, BrokerError, KafkaSettings, TopicLayout
from streams.kafka.topics import ensure_topics
from streams.kafka.tuning import Tuning
from tests import incident
from tests.conftest import KAFKA_SCRIPT
from tests.kafka.conftest import PATIENCE_S, Site

NUMBERED = [str(number).encode().ljust(2000) for number in range(200)]  # many batches a partition


def three_free_ports():
    while True:
        first = random.randrange(10_000, 20_000)
        with suppress(OSError), ExitStack() as held:
            for port in range(first, first + 3):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
            return range(first, first + 3)


@pytest.fixture
def site_on_three(kafka_tools, tmp_path):
    ports = three_free_ports()
    site = Site(",".join(f"127.0.0.1:{port}" for port in ports), tmp_path)
    place = ["--port", str(ports[0]), "--dir", tmp_path]
    try:
        subprocess.run([KAFKA_SCRIPT, "start", "--brokers", "3", *place], check=True)
        yield site
    finally:
        for process in site.processes:
            process.kill()
            process.wait()
        for pid in tmp_path.glob("broker-*/pid"):  # a clean stop would wait for the frozen one
            os.kill(int(pid.read_text()), signal.SIGKILL)


def test_an_incident_gets_through_while_a_coordinator_and_leader_is_frozen(site_on_three, monkeypatch):
    site = site_on_three
    # Waiting out a timeout must not be what saves us.
    monkeypatch.setenv("FAULTWAVE_CLIENT_REQUEST_TIMEOUT_S", "600")
    site.settings = replace(site.settings, tuning=Tuning(request_timeout_s=600))
    site.create_topics(partitions=3)  # so each broker leads one
    tail = site.start("tail", "alarms", "--json")
    worker = site.worker()
    site.until(lambda: worker.output().count("ready") == 3)
    stream = incident.stream()

    async def freeze_while_sending(log):
        coordinator = await log._admin.find_coordinator(site.settings.group("locate"))
        await log.deliver(Output("captures", "numbered", NUMBERED[0], number) for number in range(3))
        await log.end_offsets("captures")
        leaders = log._reader._client.cluster.leader_for_partition
        led_by_another = next(
            number
            for number in range(3)
            if leaders(TopicPartition(site.settings.topic("captures"), number)) != coordinator
        )
        log._steady_from_s = 0  # a slow start may have passed for an outage
        os.kill(int((site.folder / f"broker-{coordinator}" / "pid").read_text()), signal.SIGSTOP)
        publishing = pool.submit(site.publish, stream)
        await log.end_offset("captures", led_by_another)
        assert not log.is_steady, "a stalled partition would pass for silent sensors"
        rest = (
            Output("captures", "numbered", value, number) for value in NUMBERED[1:] for number in range(3)
        )
        await asyncio.wait_for(log.deliver(rest), PATIENCE_S)
        return publishing

    with ThreadPoolExecutor() as pool:
        assert site.with_log(freeze_while_sending).result(PATIENCE_S) == len(stream)
    incident.check_same(site.settled_events())
    site.catch_up("alarm", "locations")
    alarms = site.messages("alarms")
    incident.check_alarms(alarms)
    site.until(lambda: len(tail.output().splitlines()) == len(alarms))
    numbered = [record for record in site.records("captures") if record.key == b"numbered"]
    for number in range(3):
        assert [record.value for record in numbered if record.partition == number] == NUMBERED
    assert worker.poll() is None
    check_topics_made_now_have_three_copies(site)


def check_topics_made_now_have_three_copies(site):
    later = replace(site.settings, prefix="later.")
    asyncio.run(check_at_start(site.grid, later, STAGES))
    report = asyncio.run(examine(site.grid, later, list(ROLES)))
    assert len(report.brokers) == 2
    assert {(found.level, found.check) for found in report.findings} == {
        ("warning", "broker-down"),
        ("warning", "out-of-step"),
    }
    assert {configs["min.insync.replicas"] for configs in report.configs.values()} == {"2"}
    assert {made.replication for made in asyncio.run(ensure_topics(site.grid, later, TopicLayout()))} == {3}


def test_a_silent_address_is_passed_over_and_no_login_is_blamed(broker):
    async def brokers(addresses):
        async with open_admin(KafkaSettings(addresses, tuning=Tuning(connect_timeout_s=3))) as admin:
            return len((await admin.describe_cluster())["brokers"])

    with socket.create_server(("127.0.0.1", 0)) as listener:
        silent = f"127.0.0.1:{listener.getsockname()[1]}"
        assert asyncio.run(brokers(",".join([silent] * 5 + [broker.address]))) == 1
        with pytest.raises(BrokerError, match="cannot reach Kafka"):
            asyncio.run(brokers(silent))
