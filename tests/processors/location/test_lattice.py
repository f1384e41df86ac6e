"""The lattice against Bewley diagrams worked by hand, for a unit voltage wave from the fault."""

from dataclasses import replace

import pytest

from processors.location.reflections.lattice import FAULT_REFLECTIONS, lattice, stretches
from tests.networks import cable, network, overhead

# The fault reflects -1/2 of a wave, and passes 1/2.
HALF = list(FAULT_REFLECTIONS).index(-0.5)


def fronts_at_a(grid, fault_km, quantity, count):
    """The first few, as (µs, size), for a fault on the first section."""
    stretch = stretches(grid, "AB")[0]
    paths = lattice(grid, stretch, (("A-AB", quantity),))["A-AB"]
    times_us = (paths.own_ns + paths.slope * fault_km / stretch.km_per_ns + paths.other_ns) / 1000
    fronts = sorted(zip(times_us, paths.sizes[HALF], strict=True))
    return [pytest.approx(front, abs=1e-4) for front in fronts[:count]]


def test_a_line_between_two_buses_of_four_lines():
    # The fault is 100 µs from A and 350 µs from B. Three other lines make a bus Z/3: it reflects -1/2,
    # and its voltage moves by 1/2 of the wave that reaches it.
    #   100 µs  direct                          1
    #   300 µs  A, fault                        (-1/2)(-1/2) = 1/4
    #   500 µs  that twice                      1/16
    #   700 µs  three times                     1/64
    #   800 µs  B, through the fault            (-1/2)(1/2) = -1/4
    grid = network({"AB": 450 * 0.298}, other_lines=3)
    waves = [(100, 1), (300, 1 / 4), (500, 1 / 16), (700, 1 / 64), (800, -1 / 4)]
    assert fronts_at_a(grid, 29.8, "voltage", 5) == [(us, size / 2) for us, size in waves]
    # The current is (1 + 1/2) / Z of the wave, and flows into the bus: against the CT.
    assert fronts_at_a(grid, 29.8, "current", 5) == [(us, -1.5 * size / 280) for us, size in waves]


def test_an_open_end_doubles_the_voltage_and_passes_no_current():
    # The end reflects +1, so each round trip to the fault turns the wave over and halves it.
    grid = network({"AB": 450 * 0.298}, other_lines=0)
    assert fronts_at_a(grid, 29.8, "voltage", 3) == [(100, 2), (300, -1), (500, 0.5)]
    assert lattice(grid, stretches(grid, "AB")[0], (("A-AB", "current"),)) == {}


@pytest.mark.parametrize(("cable_ohm", "reflected"), [(None, -250 / 310), (70, -210 / 350)])
def test_a_joint_reflects_by_the_sections_surge_impedances(cable_ohm, reflected):
    # The joint is 30 µs beyond the fault, and reflects (Zc - 280) / (Zc + 280). Half of that passes the
    # fault, and reaches A at 30 + 30 + 100 µs. With one other line, A reflects nothing.
    sections = [overhead(130 * 0.298), replace(cable(90), surge_impedance_ohm=cable_ohm)]
    grid = network({"AB": sections}, other_lines=1)
    assert fronts_at_a(grid, 29.8, "voltage", 2) == [(100, 1), (160, reflected / 2)]
