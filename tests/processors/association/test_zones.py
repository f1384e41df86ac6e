"""A network cut into zones gives the faults that it gives whole."""

from functools import cache

import pytest

from processors.association import zones_hearing
from processors.detection import Detector
from streams.drivers.runner import locate_all
from streams.simulator import Fault, random_faults, simulate_records
from tests.networks import START_NS, network

NETWORKS = {
    "chain": {"AB": 60, "BC": 85, "CD": 40, "DE": 110, "EF": 55, "FG": 70, "GH": 45, "HI": 90},
    "mesh": {"AB": 60, "BC": 85, "CD": 70, "DA": 110, "AC": 95, "DE": 50, "EF": 65, "FG": 80, "GE": 45},
}


@cache
def faults_and_arrivals(name):
    grid = network(NETWORKS[name])
    faults = random_faults(grid, 8, seed=5, start_ns=START_NS)
    for number, km in enumerate((0.5, 49.5), 100):
        faults.append(Fault("DE", km, START_NS + number * 10**10))
    seen = [
        found.arrival
        for chunk in simulate_records(grid, faults)
        for found in Detector(grid, chunk.sensor).feed(chunk)
    ]
    return [(fault, [one for one in seen if abs(one.time_ns - fault.time_ns) < 10**9]) for fault in faults]


@pytest.mark.parametrize(
    ("name", "lines_a_zone", "silent"),
    [("chain", 3, "substation"), ("mesh", 2, "substation"), ("mesh", 3, "sensor"), ("chain", 2, "none")],
)
def test_a_fault_is_one_event_however_many_zones_hear_it(name, lines_a_zone, silent):
    lines = NETWORKS[name]
    whole = network(lines)
    zoned = network(lines, zones={line: f"z{index // lines_a_zone}" for index, line in enumerate(lines)})
    for number, (fault, seen) in enumerate(faults_and_arrivals(name)):
        bus = fault.line[number % 2]
        mute = {"none": "?", "sensor": f"{bus}-{fault.line}", "substation": f"{bus}-"}[silent]
        heard = [one for one in seen if not one.sensor.startswith(mute)]
        assert len({zone for one in heard for zone in zones_hearing(zoned, one.sensor)}) > 1
        (expected,) = locate_all(whole, heard)
        events = locate_all(zoned, heard)
        assert [(e.kind, e.line) for e in events] == [(expected.kind, expected.line)], (fault, events)
        if silent == "none":
            assert (expected.kind, expected.line) == ("fault", fault.line)
        if expected.line:
            assert events[0].zone == zoned.zone_of[expected.line]
            assert abs(events[0].distance_km - expected.distance_km) <= expected.uncertainty_km
