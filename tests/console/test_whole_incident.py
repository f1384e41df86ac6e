"""A failed reclose, and a fault with no front, as users see them."""

import csv
import io

import pytest
from playwright.sync_api import expect

from faultwave import Conditions, Fault, event_to_dict, simulate_records
from faultwave.cli.tables import notes, to_the_ms
from faultwave.console import engineering
from faultwave.console.exports import to_csv
from faultwave.console.feeds import LocalFeed
from faultwave.console.store import Store
from processors.model.timebase import NS_PER_S
from streams.drivers.runner import locate_all
from tests import incident
from tests.console.test_pages import expect_waveforms
from tests.incident import GRID, START_NS
from tests.kafka.conftest import GRID_PATH

FRONTLESS = Fault("L1", 60.0, START_NS + 1000 * NS_PER_S, angle_deg=0, rise_us=2000)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("store"))
    feed = LocalFeed(GRID, store)
    records = incident.stream() + simulate_records(GRID, [FRONTLESS], Conditions(whole_records=True))
    events = locate_all(GRID, records, on_detection=feed.on_detection)
    feed.on_events(events)
    return store, events


def test_the_table_and_the_csv_tell_the_incident(filled):
    _, (first, second, _) = filled
    cleared = f"cleared after {first.cleared_after_ms:.0f} ms"
    assert notes(first) == f"{first.fault_current_a / 1000} kA; {cleared}; reclose failed"
    assert notes(second).startswith("permanent")
    text = b"".join(to_csv(map(event_to_dict, (first, second)), "km")).decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [(row["reclose"], row["follows"]) for row in rows] == [("failed", ""), ("", first.id)]
    assert float(rows[0]["fault_current_a"]) == first.fault_current_a


def test_a_table_rounds_its_times():
    assert to_the_ms(NS_PER_S - 400_000) == "1970-01-01 00:00:01.000"
    assert to_the_ms(NS_PER_S - 600_000) == "1970-01-01 00:00:00.999"


def correction(event, shift_ns):
    edit = engineering.FrontEdit(capture=event.arrivals[0].capture, front=0, shift_ns=shift_ns)
    return engineering.Correction(edits=[edit])


def test_a_correction_keeps_the_verdict(filled):
    store, (*faults, frontless) = filled
    for event in faults:
        engineering.correct(GRID, store, event, correction(event, 100))
        result = store.notes(event.id, "correction")[0]["result"]
        for name in ("kind", "method", "phases", "fault_current_a", "cleared_after_ms"):
            assert result[name] == getattr(event, name)
        assert 0 < abs(result["distance_km"] - event.distance_km) < 0.05
    with pytest.raises(engineering.Refused, match="no front to move"):
        engineering.correct(GRID, store, frontless, correction(frontless, 100))


def test_calibration_knows_a_closing_wave_for_one(filled):
    store, (first, second, _) = filled
    engineering.record_finding(GRID, store, second, engineering.Finding(line="L1", distance_km=30))
    arrivals, _ = engineering.calibration_input(GRID, store)
    again = locate_all(GRID, arrivals)
    assert [(event.method, event.fault_current_a) for event in again] == [
        (event.method, event.fault_current_a) for event in (first, second)
    ]


def test_the_pages_link_a_permanent_faults_events_and_draw_an_oscillogram(filled, page, served):
    store, (first, second, frontless) = filled
    console = served("serve", "--grid", GRID_PATH, "--data-dir", store.path.parent)
    page.goto(console.url)
    expect(page.locator(".alarm")).to_have_count(2)
    expect(page.locator(".alarm.critical")).to_contain_text("Permanent")
    page.goto(f"{console.url}#/event/{first.id}")
    expect(page.locator(".summary")).to_contain_text(f"Cleared after{first.cleared_after_ms:g} ms")
    page.get_by_role("link", name="The failed reclose").click()
    expect(page.locator(".summary")).to_contain_text("closing wave")
    assert page.url.endswith(second.id)
    page.get_by_role("link", name="The earlier fault").click()
    expect(page.locator(".summary")).to_contain_text(f"{first.fault_current_a / 1000} kA")
    page.goto(f"{console.url}#/event/{frontless.id}")
    expect(page.get_by_text("oscillogram, no front")).to_have_count(2)
    expect_waveforms(page)
    assert page.get_by_role("form", name="Correct a front").count() == 0
