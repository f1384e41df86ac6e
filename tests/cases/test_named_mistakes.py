from dataclasses import replace

import pytest

from faultwave.cli.tables import print_events
from faultwave.console.exports import to_csv, to_geojson
from faultwave.console.feeds import LocalFeed
from faultwave.console.layout import network_view
from faultwave.console.report import render_report
from faultwave.console.store import Filter, Store
from faultwave.console.views import line_view
from faultwave.examples import REGION
from processors.alarms import AlarmRules
from processors.calibration import Confirmed, calibrate, timings_from
from processors.grid import Place
from processors.grid.towers import site_at
from processors.model.events import ArrivalFit, Event
from processors.model.timebase import NS_PER_S
from processors.monitoring.health import EventHealth
from streams.drivers.calibration import gather_timings
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, Fault, simulate_records
from streams.wire.alarms import decode_alarm, encode_alarm
from streams.wire.events import event_to_dict
from tests.networks import START_NS, network

GRID = network({"AB": 100})
EXACT = Conditions(velocity_errors=False)


def flagged(flag):
    return Event("e1", 1, "fault", START_NS, "AB", 30.0, 0.1, flags=(flag,))


@pytest.mark.parametrize(
    ("flag", "key", "about"),
    [
        ("length_mismatch:AB", "length_km", (None, "AB")),
        ("reversed_wiring:AB", "channels", (None, "AB")),
        ("phase_order:A:1", "channels", ("A:1", None)),
        ("clock_offset:A:1:-20700s", "utc_offset", ("A:1", None)),
    ],
)
def test_a_mistake_is_told_everywhere_with_what_to_change(flag, key, about, capsys):
    print_events([flagged(flag)])
    (alarm,) = AlarmRules(GRID).step(flagged(flag), 0).alarms
    (notice,) = EventHealth().step(flagged(flag), 0)
    table = capsys.readouterr().out
    assert all(key in text for text in (table, alarm.text, notice.text))
    assert " e1 " in table
    assert decode_alarm(encode_alarm(alarm)).doubts == (flag,)
    assert (notice.sensor, notice.line) == about


@pytest.mark.parametrize("offset", ["+1s", "-619315200s"])
def test_a_slipped_second_or_a_rollover_is_no_time_zone(offset):
    (alarm,) = AlarmRules(GRID).step(flagged(f"clock_offset:A:{offset}"), 0).alarms
    assert alarm.doubts == ()


def test_a_place_beyond_the_stated_length_is_shown(tmp_path):
    grid, store = load_grid(REGION), Store(tmp_path)
    line = grid.lines["Alder-Birch"]
    km, fit = line.length_km + 5, ArrivalFit(grid.sensors_on[line.id][0].id, START_NS, 0, True, "c")
    event = replace(
        flagged(f"length_mismatch:{line.id}"),
        line=line.id,
        distance_km=km,
        site=site_at(grid, line.id, km, 0.1),
        arrivals=(fit,),
    )
    LocalFeed(grid, store).on_events([event])
    assert f"{km:.2f}" in store.alarms(1, 0)["open"][0]["text"]
    assert line_view(grid, store, line, Filter())["fault"][-1] == 1
    assert "length_mismatch" in render_report(grid, network_view(grid), store, event.id, "km")
    for pieces in (to_csv([event_to_dict(event)], "km"), to_geojson([event_to_dict(event)], grid, "km")):
        assert f"{km:.2f}".encode() in b"".join(pieces)


def calibrated(stated, places_km, cause=None):
    extra = {"cause": cause} if cause else {}
    faults = [Fault("AB", km, START_NS + 100 * n * NS_PER_S, **extra) for n, km in enumerate(places_km)]
    confirmed = (
        []
        if cause
        else [Confirmed(fault.time_ns, Place("AB", km)) for fault, km in zip(faults, places_km, strict=True)]
    )
    return calibrate(stated, gather_timings(stated, simulate_records(GRID, faults, EXACT), confirmed, print))


@pytest.mark.parametrize(
    ("stated_km", "places_km", "cause"),
    [
        (120, (20, 45, 80), None),
        (90, (20, 45, 80), None),
        (104, (0, 100), "outside"),
        (110, (0, 100), "outside"),
    ],
)
def test_calibrate_names_a_wrong_length(stated_km, places_km, cause):
    result = calibrated(network({"AB": stated_km}), places_km, cause)
    (mistake,) = result.mistakes
    assert result.changes == ()
    assert "length is wrong" in mistake.cause
    assert float(mistake.cause.split("about ")[1].split()[0]) == pytest.approx(100, abs=0.3)


def test_calibrate_names_swapped_ends():
    result = calibrated(network({"AB": 100}, {"A-AB": ("AB", 100), "B-AB": ("AB", 0)}), (20, 50, 85))
    (mistake,) = result.mistakes
    assert (result.changes, "ends are swapped" in mistake.cause) == ((), True)


@pytest.mark.parametrize("flag", ["wrong_clock:A:1", "clock_offset:A:1:+1s"])
def test_calibrate_leaves_out_a_wrong_clock_whose_id_holds_a_colon(flag):
    grid, arrivals = network({"AB": 100}, {"A:1": ("AB", 0), "B:1": ("AB", 100)}), {}
    (event,) = locate_all(
        grid,
        simulate_records(grid, [Fault("AB", 30, START_NS)], EXACT),
        on_detection=lambda found: arrivals.update({found.arrival.id: found.arrival}),
    )
    place = Confirmed(START_NS, Place("AB", 30))
    assert len(timings_from(grid, event, arrivals, place)) == 1
    assert timings_from(grid, replace(event, flags=(flag,)), arrivals, place) == []
