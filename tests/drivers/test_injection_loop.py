"""Requests for a disturbance, answered by the simulator's converters."""

from dataclasses import replace

import pytest

from processors.dc.injection import InjectionRequest
from processors.grid import Injection
from streams.drivers.runner import Pipeline, last_revisions
from streams.simulator import Conditions, Converters, Fault, simulate_stream
from tests.simulator.dc_grids import AT_NS, MS, RING

WEAK = Fault("Grid-Depot", 2.0, AT_NS, "PG", 250, onset_ms=0.5)


def allowing(**limits):
    injection = Injection(**{"above_uncertainty_pct": 0.5, **limits})
    return replace(RING, buses={**RING.buses, "Grid": replace(RING.buses["Grid"], injection=injection)})


def closed_loop(grid, faults=(WEAK,), seed=0, duration_ms=400):
    converters, requests, events = Converters(grid), [], []
    pipeline = Pipeline(grid, on_request=lambda request: (requests.append(request), converters.ask(request)))
    start_ns, conditions = AT_NS - 100 * MS, Conditions(seed=seed)
    for chunk in simulate_stream(grid, faults, conditions, start_ns, duration_ms * MS, converters=converters):
        events += pipeline.feed(chunk, chunk.end_ns)
    return requests, converters.answered, events + pipeline.finish(start_ns + duration_ms * MS)


def test_a_weak_fault_is_revised_from_the_disturbance():
    (request,), (answer,), events = closed_loop(allowing())
    assert (request.line, request.converter, request.duration_ms) == ("Grid-Depot", "Grid", 2)
    assert answer.duration_ms == 2
    (last,) = last_revisions(events)
    assert last.id == events[0].id == request.event
    assert "after_injection" in last.flags
    assert abs(last.distance_km - WEAK.km) < 2 * last.uncertainty_km <= 2 * events[0].uncertainty_km


def test_it_is_off_by_default():
    requests, answers, events = closed_loop(RING)
    assert (requests, answers) == ([], [])
    assert [event.line for event in last_revisions(events)] == ["Grid-Depot"]


def test_a_well_located_fault_asks_nothing():
    requests, _, events = closed_loop(allowing(), [replace(WEAK, ohm=0.5, onset_ms=0)])
    assert [event.distance_km for event in last_revisions(events)] == [pytest.approx(WEAK.km, abs=0.05)]
    assert requests == []


def test_the_duration_is_capped():
    (request,), _, _ = closed_loop(allowing(duration_ms=5, max_duration_ms=1.5))
    assert request.duration_ms == 1.5


def test_requests_are_rate_limited():
    faults = WEAK, replace(WEAK, line="Solar-Grid", km=7.0, time_ns=AT_NS + 600 * MS)
    for interval_s, count in ((60, 1), (0.3, 2)):
        requests, _, events = closed_loop(allowing(min_interval_s=interval_s), faults, duration_ms=1000)
        assert (len(last_revisions(events)), len(requests)) == (2, count)


def test_a_converter_decides_for_itself():
    converters = Converters(allowing())
    good = InjectionRequest("a", "Grid-Depot", "Grid", 9.0, AT_NS)
    for request in (
        good,
        good,
        replace(good, event="b", expires_ns=0),
        replace(good, event="c", converter="Depot"),
    ):
        converters.ask(request)
    assert [(answer.converter, answer.duration_ms) for answer in converters.due(AT_NS)] == [("Grid", 2.0)]
