"""The real command, between Apache Kafka and an independent master of each protocol."""

import asyncio
import re
from contextlib import ExitStack

import pytest

from processors.monitoring.health import Health
from streams.kafka.log import Output
from streams.kafka.settings import BrokerError, KafkaSettings
from streams.scada import feed
from streams.simulator import Fault, simulate_records
from streams.wire.events import encode_event
from streams.wire.health import encode_health
from tests.scada.conftest import AT, START_MS, START_NS, fault, open_board
from tests.scada.masters import Dnp3Master, Iec104Master


def start_gateway(site):
    process = site.start("scada", "--iec104", "127.0.0.1:0", "--dnp3", "127.0.0.1:0")
    site.until(lambda: "DNP3 is served" in process.output())
    return process, [int(port) for port in re.findall(r"served on 127.0.0.1:(\d+)", process.output())]


def connect(stack, ports):
    kinds = (Iec104Master, Dnp3Master)
    return [stack.enter_context(kind(port)) for kind, port in zip(kinds, ports, strict=True)]


def test_a_streamed_fault_reaches_both_masters_and_a_kill_loses_none(site, monkeypatch):
    with monkeypatch.context() as patch, ExitStack() as stack:
        patch.setenv("TZ", "XST-5:30")  # the gateway's own zone must not show
        gateway, ports = start_gateway(site)
        patch.undo()
        masters = connect(stack, ports)
        for master in masters:  # there are no topics yet
            master.shows(AT["fault_count"], 0, "stale")
        worker = site.worker()
        for master in masters:
            master.shows(AT["fault_count"], 0)
        site.publish(simulate_records(site.grid, [Fault("L1", 37.5, START_NS, "BG")]))
        (event,) = site.settled_events()
        worker.kill()
        for master in masters:
            distance = master.shows(AT["distance_from"], round(event["distance_km"] * 1000))
            assert distance.value == pytest.approx(37_500, abs=100)
            assert (distance.time_ms, distance.unasked) == (START_MS, True)
            assert master.shows(AT["fault_count"], 1).time_ms == START_MS
            assert master.last(AT["distance_to"]).value == pytest.approx(62_500, abs=100)
            master.shows(AT["phases"], 10)
            master.shows(AT["preliminary"], 0)

    def output(name, km, after_s):
        return Output("locations", "zone", encode_event(fault(name, km, after_s)), 0)

    site.send(output("b", 20.0, 60), output("c", 20.0, 120), Output("locations", "zone", b"{", 0))
    site.until(lambda: "passing over" in gateway.output())
    gateway.kill()
    gateway.wait()
    trouble = Output("health", "W", encode_health(Health("W", "gap", "begins", START_NS, "")))
    site.send(output("c", 20.0, 120), output("d", 80.0, 180), trouble)
    gateway, ports = start_gateway(site)
    with ExitStack() as stack:
        for master in connect(stack, ports):
            master.shows(AT["fault_count"], 4)
            master.shows(AT["sensors_healthy"], 0)
            later = [change for change in master.changes(AT["distance_from"]) if change[1] > START_MS]
            assert later[:3] == [(m, START_MS + ms) for m, ms in ((2e4, 6e4), (2e4, 12e4), (8e4, 18e4))]
        gateway.terminate()
        assert gateway.wait(30) == 0
    assert "Traceback" not in gateway.output()


def test_the_points_are_current_only_at_the_end_of_a_log_that_answers(tmp_path, monkeypatch):
    board, place, seen = open_board(tmp_path), ("locations", 0), []

    def note():
        seen.append(next(reading.value for reading in board.present() if reading.address == 1))

    async def ends(*_):
        return {place: 2}

    async def batches(*_):
        for offset in (1, 2):
            yield [], {place: (offset, "")}
            note()
        await asyncio.sleep(0.1)  # a broker that says nothing
        note()
        yield [], {}
        note()
        raise BrokerError("gone")

    async def run():
        task = asyncio.create_task(feed.Feed(board, KafkaSettings("unused:1")).run())
        while len(seen) < 4 and not task.done():
            await asyncio.sleep(0.01)
        note()
        task.cancel()

    monkeypatch.setattr(feed, "end_offsets", ends)
    monkeypatch.setattr(feed, "read_batches", batches)
    monkeypatch.setattr(feed, "_SILENT_S", 0.05)
    asyncio.run(run())
    assert seen == [0, 1, 0, 1, 0]
