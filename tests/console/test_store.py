"""The store, and the drawing of grids that have no coordinates."""

import itertools
import json
import math
import shutil
import sqlite3
import threading
from dataclasses import replace
from pathlib import Path

import pytest

from faultwave.console.feeds import LocalFeed
from faultwave.console.layout import network_view
from faultwave.console.store import Batch, Filter, Store
from faultwave.console.views import event_view, line_view
from faultwave.examples import EXAMPLES
from processors.model.events import Event
from processors.monitoring.health import Health
from streams.files.grid.grid_file import load_grid
from streams.problems import InputError

GRID = load_grid(EXAMPLES["two-ended"])
FAULT = Event("a", 1, "fault", 1_772_323_241_119_500_222, "North-Central", 40.0, 0.15)


def test_a_version_1_store_opens_whole(tmp_path):
    shutil.copy(Path(__file__).parent / "samples/store-v1.sqlite", tmp_path / "console.sqlite")
    store = Store(tmp_path)
    (event,) = map(json.loads, store.events(Filter()))
    view = event_view(GRID, store, event["id"])
    assert event["distance_km"] == pytest.approx(48.2, abs=0.05)
    assert [len(sensor["channels"]) for sensor in view["sensors"]] == [3] * 4
    assert all(sensor["fronts"] for sensor in view["sensors"])
    assert view["findings"][0]["note"] == "flashed insulator"
    assert view["corrections"][0]["edits"][0]["shift_ns"] == 100
    assert store.alarms(1, 1)["closed"][0]["acknowledged"]["by"] == "desk 2"
    assert store.offsets() == {("faultwave.locations", 0): 7}


def test_a_newer_or_broken_store_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "console.sqlite"
    sqlite3.connect(path).execute("PRAGMA user_version = 2").connection.close()
    with pytest.raises(InputError, match="version 2 store"):
        Store(tmp_path)
    path.write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="cannot be opened"):
        Store(tmp_path)
    assert path.read_bytes() == b"not a database" * 100


@pytest.mark.parametrize("order", list(itertools.permutations((1, 2, 3))))
def test_the_order_and_repeats_of_revisions_do_not_matter(tmp_path, order):
    store = Store(tmp_path)
    for revision in order * 2:
        store.add(Batch(events=[replace(FAULT, revision=revision, distance_km=40.0 + revision)]))
    assert [json.loads(body)["distance_km"] for body in store.events(Filter())] == [43]
    assert [json.loads(body)["revision"] for body in store.revisions("a")] == [3, 2, 1]


def test_an_acknowledged_alarm_waits_again_when_it_changes_and_goes_when_it_is_retracted(tmp_path):
    store = Store(tmp_path)
    feed = LocalFeed(GRID, store)
    feed.on_events([FAULT])
    assert store.acknowledge("a", 1, "")
    assert store.alarms(9, 9)["open_count"] == 0
    feed.on_events([replace(FAULT, revision=2, distance_km=55.0)])
    assert not store.acknowledge("a", 1, "")
    assert store.alarms(9, 9)["open_count"] == 1
    feed.on_events([replace(FAULT, revision=3, kind="retracted")])
    assert (store.alarms(9, 9)["open_count"], list(store.events(Filter()))) == (0, [])


def test_a_batch_that_reads_before_it_writes_waits_for_another_writer(tmp_path):
    store = Store(tmp_path)
    other = sqlite3.connect(store.path, check_same_thread=False)
    other.execute("BEGIN IMMEDIATE")
    threading.Timer(0.2, other.commit).start()
    store.add(Batch(health=[Health("M1", "silent", "begins", FAULT.time_ns, "M1 has stopped sending")]))
    assert len(store.health(0)) == 1


def test_disturbances_on_both_sides_of_a_bins_edge_make_one_hot_spot(tmp_path):
    store, line = Store(tmp_path), GRID.lines[FAULT.line]
    edge_km = 50 * line_view(GRID, store, line, Filter(line.id))["bin_km"]
    places = (edge_km - 0.02, edge_km - 0.01, edge_km + 0.01, edge_km + 0.02, 5.0, 70.0)
    store.add(Batch(events=[replace(FAULT, id=str(km), kind="disturbance", distance_km=km) for km in places]))
    (spot,) = line_view(GRID, store, line, Filter(line.id))["hot_spots"]
    assert (spot["km"], spot["disturbance"]) == (pytest.approx(edge_km), 4)


@pytest.mark.parametrize("example", EXAMPLES)
def test_a_schematic_keeps_buses_apart(example):
    buses = [(bus["x"], bus["y"]) for bus in network_view(load_grid(EXAMPLES[example]))["buses"]]
    gaps = [math.dist(*pair) for pair in itertools.combinations(buses, 2)]
    assert min(gaps) > max(gaps) / 30
