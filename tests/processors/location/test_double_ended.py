from dataclasses import replace

import pytest

from processors.grid import Place
from processors.grid.travel import travel_times
from streams.drivers.runner import locate_all
from streams.simulator import FAULT_TYPES, Conditions, Fault, random_faults, simulate_records
from streams.simulator.scoring import outcome
from tests.networks import START_NS, VOLTAGES, arrival, cable, example, network, overhead

LINE = network({"AB": 149})


def double_ended(grid, *arrivals):
    (event,) = locate_all(grid, arrivals)
    return next(estimate for estimate in event.estimates if estimate.method == "double_ended")


def test_travel_time_takes_the_quickest_way_not_the_shortest():
    grid = network({"AB": [cable(90)], "AC": 59.6, "CB": 59.6})
    times = travel_times(grid)
    assert times.between_ns(Place("AB", 0), Place("AB", 90)) == pytest.approx(400_000)
    path = times.path(Place("AB", 0), Place("AB", 90))
    assert [leg.line.id for leg in path if leg.length_km] == ["AC", "CB"]


def test_sections_are_crossed_at_their_own_speeds():
    grid = network({"AB": [overhead(29.8), cable(36), overhead(59.6)]})
    # 9 km into the cable: 100 + 50 µs from A, and 150 + 200 µs from B.
    assert double_ended(grid, arrival("A-AB", 150), arrival("B-AB", 350)).distance_km == pytest.approx(38.8)


def test_a_declared_delay_is_taken_off():
    grid = replace(LINE, sensors={**LINE.sensors, "A-AB": replace(LINE.sensors["A-AB"], delay_us=2.0)})
    assert double_ended(grid, arrival("A-AB", 102), arrival("B-AB", 400)).distance_km == pytest.approx(29.8)


def test_the_interval_grows_with_clock_error_and_with_velocity_error_away_from_the_middle():
    def interval(clock_error_us, error_pct, at_us):
        grid = network({"AB": [overhead(149, error_pct)]}, clock_error_us=clock_error_us)
        return double_ended(grid, arrival("A-AB", at_us), arrival("B-AB", 500 - at_us)).uncertainty_km

    assert interval(2.0, 0.01, 250) == pytest.approx(1.96 * 0.149 * 2 * (2 / 3) ** 0.5, rel=0.06)
    assert interval(0.01, 1.0, 50) == pytest.approx(1.96 * 59.6 * 0.01 / 3**0.5, rel=0.06)
    assert interval(0.01, 1.0, 250) < 0.03


def test_unlike_polarities_mean_outside():
    (event,) = locate_all(LINE, [arrival("A-AB", 0), arrival("B-AB", 500, polarity=-1)])
    assert (event.kind, event.line) == ("external", None)


def test_like_polarities_at_the_very_end_mean_inside():
    (event,) = locate_all(LINE, [arrival("A-AB", 0), arrival("B-AB", 500.05)])
    assert (event.kind, event.distance_km) == ("fault", 0)


def test_a_fault_on_a_line_that_the_grid_lacks_is_external():
    whole = network({"AB": 149, "BC": 80}, {"A-AB": ("AB", 0.0), "B-AB": ("AB", 149.0)})
    (event,) = locate_all(LINE, simulate_records(whole, [Fault("BC", 10.0, START_NS)]))
    assert event.kind == "external"


@pytest.mark.parametrize("phases", [kind for kind in FAULT_TYPES if kind != "ABCG"])
def test_the_phases_are_named(phases):
    (event,) = locate_all(LINE, simulate_records(LINE, [Fault("AB", 40.0, START_NS, phases, 8.0, 60.0)]))
    assert event.phases == phases


@pytest.mark.parametrize(
    "grid", [example("two-ended"), network({"AB": 120}, other_lines=0, channels=VOLTAGES)]
)
def test_simulated_faults_are_located_inside_their_intervals(grid):
    faults = random_faults(grid, 20, seed=5)
    events = locate_all(grid, simulate_records(grid, faults, Conditions(seed=5)))
    found = [outcome(grid, fault, events) for fault in faults]
    assert len(events) == len(faults)
    assert max(one.error_km for one in found) < 0.1
    assert sum(one.error_km <= one.event.uncertainty_km for one in found) >= 18
