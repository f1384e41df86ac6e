from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from processors.association import Locator, Timeout
from processors.detection import Detector
from processors.model.timebase import NS_PER_S
from streams.drivers.runner import Pipeline, locate_all
from streams.simulator import Conditions, Fault, simulate_records
from tests.networks import START_NS, arrival, network

LINE = network({"AB": 149})
MESH = network({"AB": 60, "BC": 85, "CD": 70, "DA": 110, "AC": 95, "DE": 50})


def arrivals_of(grid, faults, **conditions):
    chunks = simulate_records(grid, faults, Conditions(**conditions))
    return [found.arrival for chunk in chunks for found in Detector(grid, chunk.sensor).feed(chunk)]


def content(events):
    return [replace(event, id="", revision=0) for event in events]


def places(events):
    return sorted((event.line, event.distance_km) for event in events)


def test_one_fault_is_one_event_however_many_sensors_see_it():
    (event,) = locate_all(MESH, arrivals_of(MESH, [Fault("BC", 31.0, START_NS)]))
    assert (event.kind, event.line, event.complete) == ("fault", "BC", True)
    assert event.distance_km == pytest.approx(31.0, abs=0.05)
    assert len(event.arrivals) == len(MESH.sensors)
    assert abs(event.time_ns - START_NS) < 2000


@pytest.mark.parametrize(("line", "km"), [("DE", 20.0), ("CD", 55.0), ("BC", 70.0), ("BC", 30.0)])
@pytest.mark.parametrize("apart_ns", [0, 40_000])
def test_faults_on_two_lines_at_one_moment_stay_apart(line, km, apart_ns):
    faults = [Fault("AB", 48.0, START_NS, "AG"), Fault(line, km, START_NS + apart_ns, "BC")]
    events = locate_all(MESH, arrivals_of(MESH, faults))
    assert places(events) == [("AB", pytest.approx(48.0, abs=0.1)), (line, pytest.approx(km, abs=0.1))]


def test_faults_at_one_moment_stay_apart_from_arrival_times_alone():
    grid = network({"AB": 149, "BC": 298, "CD": 149})
    seen = [arrival("A-AB", 100), arrival("B-AB", 400), arrival("C-CD", 350), arrival("D-CD", 150)]
    assert places(locate_all(grid, seen)) == [("AB", pytest.approx(29.8)), ("CD", pytest.approx(104.3))]


MIXED = arrivals_of(MESH, [Fault("CD", 12.0, START_NS), Fault("AB", 40.0, START_NS + NS_PER_S, "CA")])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.permutations(MIXED + MIXED[::3]))
def test_order_and_duplicates_do_not_matter(shuffled):
    expected = locate_all(MESH, MIXED)
    assert len(expected) == 2
    assert content(locate_all(MESH, shuffled)) == content(expected)


def test_a_whole_fault_is_published_without_a_wait():
    pipeline = Pipeline(LINE)
    assert pipeline.feed(arrival("A-AB", 100)) == []
    (event,) = pipeline.feed(arrival("B-AB", 400))
    assert (event.revision, event.complete) == (1, True)
    assert pipeline.feed(arrival("B-AB", 400)) + pipeline.finish() == []


def test_a_silent_sensor_is_waited_for_and_its_late_record_revises_the_event():
    locator = Locator(LINE)
    assert locator.step("A", arrival("A-AB", 100), 0).events == ()
    (key,) = locator.waiting()
    (first,) = locator.step("A", Timeout(key), 2 * NS_PER_S).events
    assert (first.complete, first.missing_sensors, first.distance_km) == (False, ("B-AB",), None)
    assert first.reason
    assert locator.step("A", Timeout(key), 3 * NS_PER_S).events == ()

    late = locator.step("A", arrival("B-AB", 400), 24 * 3600 * NS_PER_S).events
    (second,) = late + locator.step("A", Timeout(key), 24 * 3600 * NS_PER_S).events
    assert (second.id, second.revision, second.complete) == (first.id, 2, True)
    assert second.distance_km == pytest.approx(29.8)


def test_a_restored_locator_goes_on_as_the_first_would():
    first, second = Locator(LINE), Locator(LINE)
    for episode in first.step("A", arrival("A-AB", 100), 0).saved:
        second.restore(episode)
    step = first.step("A", arrival("B-AB", 400), 1)
    assert step.events
    assert second.step("A", arrival("B-AB", 400), 1) == step


def test_an_unknown_sensor_is_rejected_with_its_name():
    assert "'X'" in Locator(LINE).step("A", arrival("X", 0), 0).rejected
