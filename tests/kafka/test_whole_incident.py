"""One incident gives the same two events and one alarm through the workers."""

import json

from streams.drivers.edge import Edge
from streams.replay.selection import SOURCES
from tests import incident
from tests.drivers.test_edge import fail


def check(site):
    incident.check_same(site.settled_events())
    site.catch_up("alarm", "locations")
    incident.check_alarms(site.messages("alarms"))
    assert site.records("dead-letters") == []


def test_a_stream_and_its_replay(site):
    site.worker()
    site.publish(incident.stream())
    check(site)
    for source in SOURCES:
        result = site.command("replay", "--json", "--source", source)
        incident.check_same([json.loads(line) for line in result.stdout.splitlines()])
    lines = site.command("tail", "locations", "--no-follow").stdout
    assert "reclose failed" in lines
    assert "permanent" in lines
    assert "oscillogram of 75.0 ms" in site.command("tail", "arrivals", "--no-follow").stdout


def test_edge_mode_with_the_workers_restarted_in_the_dead_time(site):
    edge, chunks = Edge(site.grid, is_live=True), incident.stream()
    cut = next(index for index, chunk in enumerate(chunks) if chunk.start_ns >= incident.DEAD_TIME_NS)
    worker = site.worker()
    site.publish(list(edge.feed(chunks[:cut], fail)))
    (first,) = site.settled_events()
    assert (first["reclose"], first["cleared_after_ms"] is None) == (None, False)
    worker.terminate()
    assert worker.wait(30) == 0
    site.publish(list(edge.screen(chunks[cut:], fail)))
    site.worker()
    check(site)
