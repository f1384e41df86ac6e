"""Each method: from arrival times to test its formula, and from waveforms to test finding the fronts."""

from dataclasses import replace

import pytest

from processors.grid import Place
from processors.grid.travel import travel_times
from processors.model.records import Arrival, Front
from streams.drivers.runner import locate_all
from streams.simulator import Conditions, Fault, simulate_records
from tests.networks import START_NS, VOLTAGES, arrival, cable, example, network, overhead

ONE_END = network({"AB": 149}, {"A": ("AB", 0.0)}, other_lines=3)
ALONG = network({"AB": 180}, {"S": ("AB", 70.0)}, other_lines=3, clock_error_us=float("inf"))
HYBRID = network(
    {"AB": [overhead(60), cable(20), overhead(15), cable(9)]},
    {"A": ("AB", 0.0), "P": ("AB", 60.0), "Q": ("AB", 80.0), "R": ("AB", 95.0), "B": ("AB", 104.0)},
    clock_error_us=2.0,
)
CABLE = network({"AB": [cable(30, 3.0)]}, other_lines=0, channels=VOLTAGES, clock_error_us=0.5)
FEEDER = network(
    {"SA": 2.0, "AB": 1.5, "AC": 0.4, "BD": 0.6, "BE": 0.3, "AF": 0.5},
    {"S": ("SA", 0.0), "C": ("AC", 0.4), "D": ("BD", 0.6), "E": ("BE", 0.3)},
    other_lines=0,
    channels=VOLTAGES,
    clock_error_us=0.02,
)
MESH = network({"AB": 60, "BC": 85, "CD": 70, "DA": 110, "AC": 95, "DE": 50}, other_lines=1)


def simulated(grid, line, km, phases="AG", ohm=10.0, late=None, **conditions):
    chunks = simulate_records(grid, [Fault(line, km, START_NS, phases, ohm)], Conditions(**conditions))
    chunks = [
        replace(chunk, origin_ns=chunk.origin_ns + (late or {}).get(chunk.sensor, 0)) for chunk in chunks
    ]
    (event,) = locate_all(grid, chunks)
    return event


def estimate(event, method):
    reasons = {declined.method: declined.reason for declined in event.declined}
    assert method not in reasons, reasons[method]
    return next(found for found in event.estimates if found.method == method)


def assert_at(grid, answer, line, km, within_km):
    error_km = travel_times(grid).between_km(Place(answer.line, answer.distance_km), Place(line, km))
    assert error_km <= min(within_km, 1.5 * answer.uncertainty_km)


def us(km):
    return 2 * km / 0.298


def test_every_method_answers_or_says_why_not():
    event = simulated(MESH, "AB", 20.0)
    named = [found.method for found in event.estimates] + [
        found.method for found in event.declined if found.reason
    ]
    assert sorted(named) == sorted(set(named))
    assert {
        "double_ended",
        "single_ended",
        "single_point",
        "hybrid",
        "velocity_free",
        "d_type",
        "network",
    } <= set(named)


@pytest.mark.parametrize(
    ("km", "phases", "ohm"), [(20, "AG", 5), (74, "BC", 2), (131, "CG", 100), (5, "ABC", 30)]
)
def test_single_ended(km, phases, ohm):
    event = simulated(ONE_END, "AB", km, phases, ohm)
    assert_at(ONE_END, event, "AB", km, 0.15)
    assert_at(ONE_END, estimate(event, "single_ended"), "AB", km, 0.2)


def test_one_end_tells_a_fault_behind_it_from_one_on_its_line():
    behind = network({"AB": 149, "AC": 200}, {"A": ("AB", 0.0)}, other_lines=2)
    (event,) = locate_all(ONE_END, simulate_records(behind, [Fault("AC", 40.0, START_NS, "BC", 2.0)]))
    assert event.kind == "external"


def test_two_places_that_fit_alike_are_both_given():
    (event,) = locate_all(ONE_END, [arrival("A", 0, us(40), polarity=0)])
    places = sorted(found.distance_km for found in (event, *event.alternatives))
    assert pytest.approx(40, abs=0.2) in places
    assert pytest.approx(109, abs=0.2) in places
    assert "ambiguous" in event.flags


@pytest.mark.parametrize("km", [8.0, 45.0, 120.0, 172.0])
def test_single_point(km):
    event = simulated(ALONG, "AB", km, "BC")
    assert_at(ALONG, event, "AB", km, 0.15)
    assert_at(ALONG, estimate(event, "single_point"), "AB", km, 0.3)


@pytest.mark.parametrize(("bus_echo_km", "km"), [(70, 90), (110, 110)])
def test_single_point_with_no_second_reflection_names_a_cancellation_point(bus_echo_km, km):
    (event,) = locate_all(ALONG, [arrival("S", 0, us(bus_echo_km))])
    found = estimate(event, "single_point")
    assert (found.distance_km, found.flags) == (pytest.approx(km), ("cancellation_point",))
    assert "cancellation_point" in event.flags


def test_single_point_skips_a_neighbouring_lines_reflection_and_its_repeat():
    grid = network({"AB": 180, "AC": 12}, {"S": ("AB", 70.0)}, other_lines=2)
    (event,) = locate_all(grid, [arrival("S", 0, us(70), us(82), us(94), us(120))])
    assert estimate(event, "single_point").distance_km == pytest.approx(120, abs=0.001)


def test_single_point_at_the_middle_gives_both_sides():
    grid = network({"AB": 180}, {"S": ("AB", 90.5)}, other_lines=3)
    (event,) = locate_all(grid, [arrival("S", 0, us(90), us(120))])
    found = estimate(event, "single_point")
    assert sorted(side.distance_km for side in (found, *found.runners_up)) == pytest.approx(
        [60.5, 120.5], abs=0.01
    )
    assert event.alternatives


def test_single_point_declines_at_a_bus_that_does_not_reflect():
    (event,) = locate_all(network({"AB": 180}, {"S": ("AB", 70.0)}, other_lines=1), [arrival("S", 0, us(70))])
    assert any("fewer than 3 lines" in declined.reason for declined in event.declined)


@pytest.mark.parametrize(
    ("km", "medium"), [(14, "overhead"), (47, "overhead"), (66, "cable"), (91, "overhead"), (102, "cable")]
)
def test_hybrid_keeps_clock_error_out(km, medium):
    event = simulated(HYBRID, "AB", km, rate_hz=10**7)
    assert event.medium == medium
    assert_at(HYBRID, estimate(event, "hybrid"), "AB", km, 0.04)
    assert_at(HYBRID, event, "AB", km, 0.03)


def test_hybrid_names_a_fault_at_a_joint():
    event = simulated(HYBRID, "AB", 80.0, rate_hz=10**7)
    assert estimate(event, "hybrid").distance_km == 80.0
    assert "at_joint" in event.flags


@pytest.mark.parametrize("km", [6.0, 21.0])
def test_reflections_correct_a_cables_velocity(km):
    line = CABLE.lines["AB"]
    stated = replace(
        CABLE, lines={"AB": replace(line, sections=(replace(line.sections[0], velocity_km_per_ms=185.0),))}
    )
    chunks = simulate_records(CABLE, [Fault("AB", km, START_NS)], Conditions(velocity_errors=False))
    (event,) = locate_all(stated, chunks)
    assert abs(estimate(event, "double_ended").distance_km - km) > 0.1
    assert estimate(event, "velocity_free").details["velocity_km_per_ms"] == pytest.approx(180, rel=0.003)
    assert_at(CABLE, event, "AB", km, 0.03)


def test_velocity_free_hands_over_near_an_end():
    event = simulated(CABLE, "AB", 0.1)
    assert any("double_ended serves" in declined.reason for declined in event.declined)
    assert event.method == "double_ended"
    assert_at(CABLE, event, "AB", 0.1, 0.5)


@pytest.mark.parametrize(("line", "km"), [("SA", 0.7), ("AB", 1.1), ("BE", 0.12)])
def test_d_type(line, km):
    event = simulated(FEEDER, line, km)
    assert_at(FEEDER, estimate(event, "d_type"), line, km, 0.012)
    assert_at(FEEDER, event, line, km, 0.01)


def test_a_fault_on_a_lateral_with_no_sensor_shows_at_its_tap():
    event = simulated(FEEDER, "AF", 0.3)
    assert "at_tap" in event.flags
    assert "AF" in [found.line for found in (event, *event.alternatives)]
    assert_at(FEEDER, estimate(event, "d_type"), "AF", 0.0, 0.012)


@pytest.mark.parametrize("late_ns", [-4000, 4000])
def test_one_wrong_clock_is_named_and_left_out(late_ns):
    event = simulated(FEEDER, "SA", 0.9, late={"D": late_ns})
    assert "wrong_clock:D" in event.flags
    assert [fit.sensor for fit in event.arrivals if not fit.used] == ["D"]
    assert_at(FEEDER, event, "SA", 0.9, 0.01)


def test_where_either_of_two_clocks_may_be_wrong_both_places_are_given():
    event = simulated(FEEDER, "AB", 0.9, late={"D": 4000})
    places = sorted(found.distance_km for found in (event, *event.alternatives))
    assert places == pytest.approx([0.3, 0.9], abs=0.02)
    assert "ambiguous" in event.flags


@pytest.mark.parametrize(("line", "km", "bus"), [("BC", 20.0, "B"), ("BC", 78.0, "B"), ("DE", 31.0, "E")])
def test_a_silent_end_in_a_mesh(line, km, bus):
    event = simulated(MESH, line, km, silent=frozenset(name for name in MESH.sensors if name[0] == bus))
    assert not event.complete
    assert_at(MESH, event, line, km, 0.15)
    assert_at(MESH, estimate(event, "network"), line, km, 0.2)


@pytest.mark.parametrize(
    ("line", "km", "silent"), [("Central-South", 40.5, "S1"), ("North-Central", 83.4, "N1")]
)
def test_polarity_at_a_bus_chooses_the_line_whose_far_end_is_silent(line, km, silent):
    grid = example("two-ended")
    assert_at(grid, simulated(grid, line, km, silent=frozenset([silent])), line, km, 0.15)


def test_a_staircase_of_bounces_beside_a_joint_is_timed_at_its_first_stair():
    grid = example("hybrid")
    assert simulated(grid, "Main-Isle", 71.5, seed=3).distance_km == pytest.approx(71.5, abs=0.15)


def test_reflections_overrule_a_wrong_clock_on_a_two_ended_line():
    grid = network({"AB": 149}, other_lines=3)
    event = simulated(grid, "AB", 52.0, late={"B-AB": 30_000})
    assert_at(grid, event, "AB", 52.0, 0.1)
    assert {"clocks_overruled", "methods_disagree"} <= set(event.flags)
    assert event.alternatives[0].distance_km == pytest.approx(52.0 - 4.47, abs=0.1)


def test_a_wrong_clock_on_a_cable_does_not_give_the_mirror_place():
    grid = example("cable")
    event = simulated(grid, "Quay-Farm", 13.45, "BG", 21.6, late={"Farm": 12_000})
    assert_at(grid, event, "Quay-Farm", 13.45, 0.05)


def test_a_lone_front_is_reported_with_no_place():
    (event,) = locate_all(ONE_END, [Arrival("A", (Front(START_NS),))])
    assert (event.kind, event.distance_km) == ("fault", None)
    assert "A saw it first" in event.reason
