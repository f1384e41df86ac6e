"""What `check` promises, held against what the locator does with simulated faults."""

import math
import statistics
from dataclasses import replace

import pytest
from click.testing import CliRunner

from faultwave.cli import main
from faultwave.examples import EXAMPLES
from processors.coverage import coverage
from streams.drivers.runner import locate_all
from streams.simulator import Conditions, Fault, simulate_records
from streams.simulator.scoring import outcome
from tests.networks import START_NS, example, network
from tests.simulator.dc_grids import HVDC, RING, with_roles

AC_EXAMPLES = ["two-ended", "single-ended", "single-point", "hybrid", "cable", "feeder", "mesh"]


def covered(grid, line):
    return coverage(grid, grid.lines[line], float(Conditions().rate_on(grid)))


def spots(grid, line, kind):
    return [(spot.start_km, spot.stop_km) for spot in covered(grid, line).blind_spots if spot.kind == kind]


def located(grid, line, km, silent_recorder=None):
    fault = Fault(line, km, START_NS)
    silent = frozenset(one.id for one in grid.sensors.values() if one.recorder == silent_recorder)
    chunks = simulate_records(grid, [fault], Conditions(seed=3, silent=silent))
    return outcome(grid, fault, locate_all(grid, chunks))


@pytest.mark.parametrize("name", AC_EXAMPLES)
def test_methods_and_accuracy_are_those_of_real_events(name):
    grid = example(name)
    line = next(iter(grid.lines.values()))
    promised = covered(grid, line.id)
    found = [located(grid, line.id, share * line.length_km) for share in (0.13, 0.39, 0.71, 0.91)]
    assert {estimate.method for one in found for estimate in one.event.estimates} == set(promised.methods)
    assert statistics.median(one.error_km for one in found) < promised.uncertainty_km
    assert all(one.event.uncertainty_km < 2 * promised.uncertainty_km for one in found)


def test_a_fault_on_a_bare_lateral_shows_at_its_tap():
    grid = example("feeder")
    assert covered(grid, "T3-Barn").methods == ()
    assert spots(grid, "T3-Barn", "lateral") == [(0, 0.93)]
    event = located(grid, "T3-Barn", 0.6).event
    assert "T3-Barn" in {event.line, *(other.line for other in event.alternatives)}
    assert all(not covered(grid, line).blind_spots for line in grid.lines if line != "T3-Barn")


def test_both_cancellation_points_are_listed():
    grid = example("single-point")
    middles = [sum(span) / 2 for span in spots(grid, "West-East", "cancellation_point")]
    assert middles == pytest.approx([143.7 / 2, 143.7 - 46.5], abs=0.001)
    assert "cancellation_point" in located(grid, "West-East", middles[0]).event.flags


def test_a_bare_line_is_seen_from_its_neighbour():
    grid = example("single-point")
    assert spots(grid, "East-Mine", "neighbour_only") == [(0, 58.2)]
    assert located(grid, "East-Mine", 40).error_km < covered(grid, "East-Mine").uncertainty_km


def test_a_sensor_near_the_middle_gives_both_sides():
    grid = network({"AB": 100}, {"S": ("AB", 50.6)}, other_lines=3, clock_error_us=math.inf)
    assert spots(grid, "AB", "sensor_near_middle") == [(0, 100)]
    (estimate,) = (one for one in located(grid, "AB", 80).event.estimates if one.method == "single_point")
    assert "side_unknown" in estimate.flags
    assert not spots(example("single-point"), "West-East", "sensor_near_middle")


def test_one_end_sees_right_up_to_its_blind_spots():
    grid = example("single-ended")
    (_, first_km), (last_km, _) = spots(grid, "Dam-Town", "near_end")
    ((_, past_middle_km),) = spots(grid, "Dam-Town", "mid_line")
    for km in (1.1 * first_km, past_middle_km + 0.1 * first_km, last_km - 0.1 * first_km):
        assert located(grid, "Dam-Town", km).error_km < covered(grid, "Dam-Town").uncertainty_km


def test_first_arrivals_stop_at_the_last_sensor():
    grid = network({"AB": 100}, {"A": ("AB", 0), "S": ("AB", 70)})
    assert spots(grid, "AB", "reflections_only") == [(70, 100)]
    for km, enclosed in ((40, True), (88, False)):
        assert ("double_ended" in {one.method for one in located(grid, "AB", km).event.estimates}) == enclosed


def test_a_short_way_round_hides_the_far_part_of_a_line():
    grid = network({"AB": 100, "AC": 20, "CB": 30}, {"A": ("AB", 0), "C": ("AC", 20)})
    # C hears by way of B only beyond km 55, and A does too beyond km 75.
    assert spots(grid, "AB", "reflections_only") == [(0, pytest.approx(55)), (pytest.approx(75), 100)]


def test_a_line_that_nothing_watches():
    grid = network({"AB": 100, "CD": 50}, {"A": ("AB", 0), "B": ("AB", 100)})
    assert (covered(grid, "CD").methods, covered(grid, "CD").uncertainty_km) == ((), None)
    assert spots(grid, "CD", "unwatched") == [(0, 50)]


def test_currents_at_a_dead_end():
    grid = network({"AB": 100})
    assert not spots(grid, "AB", "current_at_dead_end")
    grid = replace(grid, buses={**grid.buses, "B": replace(grid.buses["B"], other_lines=0)})
    assert spots(grid, "AB", "current_at_dead_end") == [(0, 100)]


@pytest.mark.parametrize(
    ("name", "line", "recorder", "reflections_only_km", "lost_km"),
    [
        ("two-ended", "North-Central", "N1", 132.4, 0),
        ("two-ended", "North-Central", "C1", 0, 0),
        ("single-ended", "Dam-Town", "Dam", 0, 96.3),
    ],
)
def test_the_cost_of_a_silent_recorder(name, line, recorder, reflections_only_km, lost_km):
    grid = example(name)
    (outage,) = (one for one in covered(grid, line).outages if one.recorder == recorder)
    assert (outage.reflections_only_km, outage.lost_km) == (reflections_only_km, lost_km)
    found = located(grid, line, 48.2, recorder)
    assert found.event is None if lost_km else found.error_km < outage.uncertainty_km


def test_the_command_shows_methods_blind_spots_and_outages():
    printed = CliRunner().invoke(main, ["check", str(EXAMPLES["feeder"])], catch_exceptions=False).stdout
    assert all(text in printed for text in ("d_type", "shows at its tap", "cannot be located"))


def test_dc_lines_say_what_the_loop_method_lacks():
    line = RING.lines["Grid-Depot"]
    whole = coverage(RING, line)
    assert (whole.methods, whole.blind_spots) == (("dc_loop",), ())
    assert [outage.lost_km for outage in whole.outages] == [5.2, 5.2]
    mixed = replace(line, sections=(*line.sections, replace(line.sections[0], mh_per_km=1.0)))
    lacking = {
        "v_pos of GD": (with_roles(RING, "i_pos", "i_neg"), line),
        "reactor_mh": (
            replace(RING, sensors={**RING.sensors, "GD": replace(RING.sensors["GD"], reactor_mh=None)}),
            line,
        ),
        "each end": (replace(RING, sensors={"GD": RING.sensors["GD"]}), line),
        "one mh_per_km": (RING, mixed),
    }
    for words, (grid, changed) in lacking.items():
        found = coverage(grid, changed)
        assert found.methods == ()
        assert words in found.blind_spots[0].reason
    one_pole = coverage(with_roles(RING, "v_pos", "i_pos"), line)
    assert (one_pole.methods, [spot.kind for spot in one_pole.blind_spots]) == (("dc_loop",), ["one_pole"])
    assert "double_ended" in coverage(HVDC, HVDC.lines["Dam-City"]).methods
