"""The waves against travelling-wave and circuit theory."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from streams.simulator import FAULT_TYPES, Fault
from tests.simulator.grids import (
    EXACT,
    PEAK_VOLTS,
    T0,
    cable,
    centre_ns,
    column,
    grid_of,
    one_line,
    overhead,
    records,
    sensor,
    steepest_ns,
    step,
    travel_ns,
    values,
)

AERIAL_OHM, GROUND_OHM, CABLE_OHM = 280.0, 550.0, 30.0


# Sampled so finely that a skewed front's steepest point can be read from the samples.
OVERSAMPLED = replace(EXACT, rate_hz=Fraction(10**7), bandwidth_hz=500e3, after_ns=100_000)


def bolted(km, line="MN"):
    return Fault(line, km, T0, "ABC", 0.0)


@pytest.mark.parametrize("rate_hz", [100_000, Fraction(10**7, 27), 10**6, Fraction(25 * 10**6, 16), 10**7])
@pytest.mark.parametrize("seed", range(3))
def test_fronts_are_timed_between_samples(rate_hz, seed):
    # Lines so short that loss does not skew the front, and matched so that nothing echoes.
    grid = one_line([overhead(0.4)], m=1, n=1)
    km = 0.05 + 0.123 * seed
    seen = records(grid, Fault("MN", km, T0, "BC"), conditions=replace(EXACT, rate_hz=rate_hz, seed=seed))
    arrivals = [centre_ns(seen[end], "ib-ic", travel_ns(d)) for end, d in (("M", km), ("N", 0.4 - km))]
    assert arrivals[0] - arrivals[1] == pytest.approx(travel_ns(2 * km - 0.4), abs=5)
    assert (seen["M"].start_ns - seen["N"].start_ns) * Fraction(rate_hz) % 10**9 != 0


@pytest.mark.parametrize(
    ("section", "within_ns"), [(overhead(200.0), 5), (cable(40.0), 5), (overhead(600.0), 15)]
)
def test_the_steepest_point_crosses_a_section_at_its_velocity(section, within_ns):
    seen = records(one_line([section]), bolted(0.0), conditions=OVERSAMPLED)
    assert steepest_ns(seen["N"], "ia", section.travel_ns) == pytest.approx(section.travel_ns, abs=within_ns)


@pytest.mark.parametrize("km", [7.0, 31.7, 88.2])
def test_two_ends_give_the_place(km):
    seen = records(one_line(), bolted(km), conditions=OVERSAMPLED)
    gap_ns = steepest_ns(seen["M"], "ia", travel_ns(km)) - steepest_ns(seen["N"], "ia", travel_ns(100 - km))
    assert gap_ns == pytest.approx(travel_ns(2 * km - 100), abs=5)


@pytest.mark.parametrize(("ohm", "angle_deg"), [(0, 90), (50, 90), (200, 30), (10, 250)])
def test_an_earth_faults_front_has_the_size_that_theory_gives(ohm, angle_deg):
    grid = one_line(sensors=[sensor("S", "MN", 49.99)])
    seen = records(grid, Fault("MN", 50.0, T0, "AG", ohm, angle_deg))["S"]
    amperes = PEAK_VOLTS * math.sin(math.radians(angle_deg)) / ((2 * AERIAL_OHM + GROUND_OHM) / 6 + ohm)
    assert step(seen, "ia", 0) == pytest.approx(amperes / 2, rel=0.03)


@pytest.mark.parametrize("others", [1, 2, 4])
def test_a_bus_reflects_by_its_count_of_lines(others):
    seen = records(one_line(m=others, sensors=[sensor("S", "MN", 3.0)]), bolted(9.0))["S"]
    reflection = (1 - others) / (1 + others)
    incident, echo = (step(seen, "va", travel_ns(km)) for km in (6, 12))
    assert incident == pytest.approx(-PEAK_VOLTS, rel=0.03)
    assert echo / incident == pytest.approx(reflection, abs=0.03)
    assert step(seen, "ia", travel_ns(12)) / step(seen, "ia", travel_ns(6)) == pytest.approx(
        -reflection, abs=0.03
    )


def test_the_echo_from_the_fault_keeps_its_sign_and_the_far_buses_echo_flips():
    seen = records(one_line(), Fault("MN", 30.0, T0, "ABC", 200.0))["M"]
    first, from_fault, from_far_bus = (step(seen, "ia", travel_ns(km), reach=8) for km in (30, 90, 170))
    passed = 200 / (200 + AERIAL_OHM)
    assert from_fault / first == pytest.approx(0.5 * (1 - passed), rel=0.12)
    assert from_far_bus / first == pytest.approx(-passed / 3, rel=0.15)


def test_a_transformer_nearly_doubles_the_voltage():
    seen = records(one_line(n=0), bolted(90.0))["N"]
    assert step(seen, "va", travel_ns(10)) == pytest.approx(
        -PEAK_VOLTS * 4000 / (2000 + AERIAL_OHM), rel=0.04
    )


def test_a_joint_passes_the_current_that_theory_gives():
    grid = one_line([overhead(50.0), cable(10.0)], sensors=[sensor("S", "MN", 45.0), sensor("J", "MN", 50.0)])
    seen = records(grid, bolted(40.0))
    ratio = step(seen["J"], "ia", travel_ns(10)) / step(seen["S"], "ia", travel_ns(5))
    assert ratio == pytest.approx(2 * AERIAL_OHM / (AERIAL_OHM + CABLE_OHM), rel=0.03)


def test_current_is_positive_into_the_line_and_toward_to_between():
    places = {"M": 0.0, "before": 20.0, "after": 70.0, "N": 100.0}
    seen = records(one_line(sensors=[sensor(name, "MN", km) for name, km in places.items()]), bolted(45.0))
    signs = [np.sign(step(seen[name], "ia", travel_ns(abs(km - 45)))) for name, km in places.items()]
    assert signs == [1, 1, -1, 1]


def test_the_ground_mode_is_slower_and_more_smeared_and_cables_stretch_fronts():
    def peak_and_width(signal):
        slope = np.abs(np.diff(signal))
        return slope.argmax(), np.sum(slope > slope.max() / 2)

    short = replace(EXACT, after_ns=120_000)
    seen = records(one_line([overhead(150.0)], n=1, m=1), Fault("MN", 0.0, T0), conditions=short)["N"]
    aerial = peak_and_width(values(seen, "va-vb"))
    ground = peak_and_width(sum(values(seen, role) for role in ("va", "vb", "vc")))
    assert ground[0] - aerial[0] == pytest.approx(travel_ns(150) * (1 / 0.85 - 1) / 1000, abs=4)
    assert ground[1] >= 3 * aerial[1]
    in_cable = records(one_line([cable(80.0)]), bolted(0.0), conditions=short)["N"]
    assert peak_and_width(values(in_cable, "va"))[1] >= 2 * aerial[1]


@pytest.mark.parametrize("phases", FAULT_TYPES)
def test_only_the_faulted_phases_carry_the_fault_current(phases):
    seen = records(one_line(), Fault("MN", 40.0, T0, phases), conditions=replace(EXACT, after_ns=20_000_000))
    count = min(seen["M"].count, seen["N"].count)
    into_line = np.array(
        [values(seen["M"], role)[:count] + values(seen["N"], role)[:count] for role in ("ia", "ib", "ic")]
    )
    size = into_line[:, 5000:].std(axis=1)
    assert [each > 1000 for each in size] == [letter in phases for letter in "ABC"]
    assert (into_line.sum(axis=0).std() > 1000) == (phases.endswith("G") and phases != "ABCG")


@pytest.mark.parametrize("phases", ["AG", "ABC"])
def test_the_lasting_fault_current_follows_the_sequence_impedances(phases):
    conditions = replace(EXACT, rate_hz=Fraction(100_000), after_ns=200_000_000)
    seen = records(one_line(n=0), Fault("MN", 20.0, T0, phases, 10.0), conditions=conditions)["M"]
    source = 1 / (1 / (PEAK_VOLTS / math.sqrt(2) / 12_000 * (1 / 12 + 1j)) + 3 / AERIAL_OHM)
    aerial = source + 20 * (0.03 + 0.03j + 1j * 100 * math.pi * AERIAL_OHM / 296e3)
    ground = source + 20 * (0.35 + 0.35j + 1j * 100 * math.pi * GROUND_OHM / 296e3 / 0.85)
    loop = aerial + 5 if phases == "ABC" else (2 * aerial + ground) / 3 + 10
    assert np.ptp(values(seen, "ia")[-2000:]) / 2 == pytest.approx(PEAK_VOLTS / abs(loop), rel=0.05)


@pytest.mark.parametrize("angle_deg", [0, 40, 90, 200])
def test_the_voltage_stands_at_the_point_on_wave_and_collapses_from_it(angle_deg):
    grid = one_line(sensors=[sensor("S", "MN", 50.0)])
    seen = records(grid, Fault("MN", 50.0, T0, "BC", 0.0, angle_deg))["S"]
    loop = values(seen, "vb-vc") / (PEAK_VOLTS * math.sqrt(3) / 2)
    assert loop[column(seen, -5000)] == pytest.approx(math.sin(math.radians(angle_deg)), abs=0.02)
    assert np.abs(loop[column(seen, 5000) :]).max() < 1e-4


def test_waves_take_every_way_round_a_mesh_and_currents_sum_to_zero_at_a_tap():
    lines = {"AB": [overhead(100.0)], "BC": [overhead(20.0)], "CA": [overhead(30.0)], "CD": [overhead(45.0)]}
    sensors = [
        sensor("B", "AB", 100.0),
        sensor("CB", "BC", 20.0),
        sensor("CA", "CA", 0.0),
        sensor("CD", "CD", 0.0),
    ]
    sensors = [replace(each, recorder=each.id[0]) for each in sensors]
    seen = records(grid_of({"A": 1, "B": 2, "C": 0, "D": 1}, lines, sensors), bolted(10.0, "AB"))
    assert np.abs(np.diff(values(seen["B"], "va")[: column(seen["B"], travel_ns(59))])).max() < 200
    assert step(seen["B"], "va", travel_ns(60)) == pytest.approx(-PEAK_VOLTS * 2 / 3 * 2 / 3 / 2, rel=0.1)
    assert step(seen["B"], "ia", travel_ns(60)) < 0 < step(seen["B"], "ia", travel_ns(90))
    assert np.abs(sum(values(seen[name], "ia") for name in ("CB", "CA", "CD"))).max() < 0.05


def test_a_huge_grid_is_solved_near_the_fault_alone():
    def lattice(side):
        buses = {chr(1000 + 100 * x + y): 0 for x in range(-side, side + 1) for y in range(-side, side + 1)}
        names = [
            bus + chr(ord(bus) + far) for bus in buses for far in (1, 100) if chr(ord(bus) + far) in buses
        ]
        lines = {name: [overhead(60.0)] for name in names}
        return grid_of(buses, lines, [sensor(name, name, 0.0) for name in names])

    line = chr(1000) + chr(1001)
    large, small = lattice(9), lattice(3)
    conditions = replace(EXACT, after_ns=600_000)
    near, whole = (records(grid, bolted(20.0, line), conditions=conditions) for grid in (large, small))
    assert 20 < len(near) < len(large.sensors) / 5
    changes = [np.diff(values(seen[line], "ia")) for seen in (near, whole)]
    assert np.abs(changes[0] - changes[1]).max() < 0.02 * changes[1].max()
