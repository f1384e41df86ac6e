"""Simulated DC faults through the real processors."""

from dataclasses import replace

import numpy as np
import pytest

from streams.drivers.runner import locate_all
from streams.simulator import Conditions, Fault, LoadStep, simulate_records, simulate_stream
from tests.simulator.dc_grids import AT_NS, HVDC, MS, RING, with_roles


def assert_located(grid, chunks, fault, within_km):
    (event,) = locate_all(grid, chunks)
    assert (event.kind, event.line) == ("fault", fault.line)
    assert abs(event.distance_km - fault.km) < min(within_km, 2 * event.uncertainty_km)
    return event


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("ohm", [0.01, 5, 50, 300])
@pytest.mark.parametrize(
    ("line", "km", "poles"),
    [("Grid-Depot", 0.6, "PG"), ("Depot-Solar", 4.1, "NG"), ("Solar-Grid", 8.3, "PN")],
)
def test_each_line_pole_and_resistance(line, km, poles, ohm, streamed):
    fault, conditions = Fault(line, km, AT_NS, poles, ohm), Conditions(seed=round(km + ohm))
    if streamed:  # through the breaker's opening and closing
        chunks = simulate_stream(RING, [fault], conditions, AT_NS - 100 * MS, 400 * MS)
    else:
        chunks = simulate_records(RING, [fault], conditions)
    event = assert_located(RING, chunks, fault, (0.01 if ohm < 10 else 0.05) * RING.lines[line].length_km)
    assert event.phases == poles


@pytest.mark.parametrize("amperes", [-300, 60, 300])
def test_load_steps_and_ripple_start_nothing(amperes):
    steps = tuple(
        LoadStep(bus, AT_NS + 200 * MS * (1 + n), amperes * (-1) ** n) for n, bus in enumerate(RING.buses)
    )
    chunks = simulate_stream(RING, [], Conditions(disturbances=steps, ripple_pct=5), AT_NS, 1000 * MS)
    detections = []
    assert locate_all(RING, chunks, on_detection=detections.append) == []
    assert [(one.arrival.sensor, (one.arrival.time_ns - AT_NS) // MS) for one in detections] == []


@pytest.mark.parametrize("ohm", [0.1, 100])
def test_no_reactor_channel(ohm):
    grid, fault = (
        with_roles(RING, "v_pos", "v_neg", "i_pos", "i_neg"),
        Fault("Depot-Solar", 2.2, AT_NS, "PG", ohm),
    )
    assert_located(grid, simulate_records(grid, [fault]), fault, 0.075 if ohm < 10 else 0.375)


def test_clipped_currents():
    fault = Fault("Grid-Depot", 1.0, AT_NS, "PG", 0.05)
    chunks = simulate_records(RING, [fault], Conditions(current_range=15))
    assert np.any(chunks[0].samples[:, :225] == 32767)
    assert_located(RING, chunks, fault, 0.052)


def test_a_record_that_ends_3_ms_after_a_solid_fault():
    fault = Fault("Solar-Grid", 3.0, AT_NS, "PN", 0.01)
    assert_located(RING, simulate_records(RING, [fault], Conditions(after_ns=3 * MS)), fault, 0.094)


def test_a_light_fault_that_goes_out_is_one_event():
    fault = Fault("Solar-Grid", 3.0, AT_NS, "PG", 80)
    assert_located(
        RING, simulate_stream(RING, [fault], Conditions(), AT_NS - 100 * MS, 3300 * MS), fault, 0.3
    )


@pytest.mark.parametrize("onset_ms", [1, 3, 10])
def test_a_fault_with_no_first_step(onset_ms):
    fault = Fault("Grid-Depot", 2.0, AT_NS, "PG", 100, onset_ms=onset_ms)
    assert_located(RING, simulate_stream(RING, [fault], Conditions(), AT_NS - 100 * MS, 300 * MS), fault, 2.0)


@pytest.mark.parametrize("roles", [("v_pos", "v_neg"), ("tw1", "tw2", "tw3")])
@pytest.mark.parametrize(("km", "poles"), [(90.0, "PG"), (810.0, "NG"), (1300.0, "PN")])
def test_hvdc_with_different_rates_at_the_ends(roles, km, poles):
    grid, fault = with_roles(HVDC, *roles), Fault("Dam-City", km, AT_NS, poles, 20)
    conditions = replace(Conditions(velocity_errors=False), sensor_rates_hz=(("City", 500_000),))
    event = assert_located(grid, simulate_records(grid, [fault], conditions), fault, 0.3)
    assert event.phases == (None if "tw1" in roles else poles)
