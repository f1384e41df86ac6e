import json
from dataclasses import replace

import pytest

from faultwave.console.relocating import locate_into
from faultwave.console.store import Filter, Store
from processors.model.timebase import NS_PER_S
from streams.simulator import Conditions, Fault, simulate_records
from tests.networks import START_NS, network

GRID = network({"AB": 100})


def records(km=30, after_s=0):
    fault = Fault("AB", km, START_NS + after_s * NS_PER_S)
    return list(simulate_records(GRID, [fault], Conditions(velocity_errors=False)))


def standing(store):
    return [json.loads(body) for body in store.events(Filter())], store.alarms(9, 9)["open"]


def test_a_corrected_grid_updates_the_alarm(tmp_path):
    store, chunks = Store(tmp_path), records()
    swapped = network({"AB": 100}, {"A-AB": ("AB", 100), "B-AB": ("AB", 0)})
    (wrong,) = locate_into(store, swapped, chunks, print)
    for _ in range(2):
        locate_into(store, GRID, chunks, print)
        (event,), (alarm,) = standing(store)
        assert (event["id"], alarm["id"], alarm["revision"]) == (wrong.id, wrong.id, 2)
        assert alarm["distance_km"] == event["distance_km"] == pytest.approx(30, abs=0.2)


@pytest.mark.parametrize("order", [("A-AB", "B-AB"), ("B-AB", "A-AB")])
def test_the_far_ends_record_revises_the_event(tmp_path, order):
    store, chunks = Store(tmp_path), records()
    (first,), (second,) = (
        locate_into(store, GRID, [chunk for chunk in chunks if chunk.sensor == sensor], print)
        for sensor in order
    )
    (event,), (alarm,) = standing(store)
    assert (second.id, second.revision, second.method) == (first.id, first.revision + 1, "double_ended")
    assert alarm["events"] == [event["id"]]
    assert alarm["distance_km"] == pytest.approx(30, abs=0.2)


def test_a_corrected_time_zone_leaves_one_alarm(tmp_path):
    store, chunks = Store(tmp_path), records()
    local = [
        replace(chunk, origin_ns=chunk.origin_ns + 3600 * NS_PER_S * (chunk.sensor == "B-AB"))
        for chunk in chunks
    ]
    locate_into(store, GRID, local, print)
    locate_into(store, GRID, chunks, print)
    (event,), (alarm,) = standing(store)
    assert (event["method"], alarm["events"]) == ("double_ended", [event["id"]])


def test_another_fault_leaves_the_first_alone(tmp_path):
    store = Store(tmp_path)
    (first,) = locate_into(store, GRID, records(), print)
    (second,) = locate_into(store, GRID, records(70, after_s=20), print)
    events, alarms = standing(store)
    assert [(event["id"], event["revision"]) for event in events][1:] == [(first.id, first.revision)]
    assert [alarm["id"] for alarm in alarms] == [second.id, first.id]
