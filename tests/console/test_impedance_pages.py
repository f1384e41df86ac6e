"""Events placed by impedance, as users see them."""

import shutil
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from faultwave import Conditions, Fault, Trip, load_grid, simulate_records
from faultwave.cli.report import write_reports
from faultwave.cli.tables import notes
from faultwave.console.feeds import LocalFeed
from faultwave.console.report import report_name
from faultwave.console.store import Store
from faultwave.examples import RELAY_END
from streams.drivers.runner import locate_all
from streams.simulator.faults import DEFAULT_START_NS
from tests.console.test_pages import expect_waveforms

FAULT = Fault("Weir-Mill", 30.0, DEFAULT_START_NS, "AG", 25, trip=Trip())
FLAGS = ("impedance_disagrees", "chosen_by_impedance", "ct_saturated:Mill")


@pytest.fixture(scope="module")
def placed(tmp_path_factory):
    """A fault that two relays saw, on a line with towers."""
    folder = tmp_path_factory.mktemp("relays")
    path = shutil.copy(RELAY_END, folder / "grid.toml")
    path.write_text(
        path.read_text()
        .replace("kv = 220", 'kv = 220\ntowers = "towers.csv"')
        .replace("at_km = 0.0", "at_km = 0.0\nsample_rate_hz = 4000")
    )
    rows = (f"T{number:03},{number * 0.3:.1f}\n" for number in range(283))
    (folder / "towers.csv").write_text("tower,distance_km\n" + "".join(rows))
    grid, store = load_grid(path), Store(folder / "store")
    feed = LocalFeed(grid, store)
    (event,) = locate_all(grid, simulate_records(grid, [FAULT], Conditions()), on_detection=feed.on_detection)
    feed.on_events([event, replace(event, id="flagged", flags=FLAGS)])
    return path, grid, store, event


def test_the_table_gives_the_stretch_the_resistance_and_the_other_estimate(placed):
    *_, event = placed
    assert event.site.first_tower < "T100" < event.site.last_tower
    assert event.fault_ohm == pytest.approx(FAULT.ohm, rel=0.1)
    assert notes(event).startswith(
        f"patrol {event.site.first_tower} to {event.site.last_tower}; "
        f"through {event.fault_ohm:g} ohm; impedance_one_ended "
    )
    assert "ct saturated:Mill (the impedance is less sure)" in notes(replace(event, flags=FLAGS))


def test_the_console_and_the_report_show_a_stretch_and_nothing_of_waves(placed, page, served, tmp_path):
    path, grid, store, event = placed
    console = served("serve", "--grid", path, "--data-dir", store.path.parent)
    write_reports(grid, store, [event.id], tmp_path, "km")
    for address in (f"{console.url}#/event/{event.id}", (tmp_path / report_name(event.id)).as_uri()):
        page.goto(address)
        expect(page.locator("h1")).to_contain_text(
            f"Towers {event.site.first_tower} to {event.site.last_tower}"
        )
        expect(page.locator(".summary")).to_contain_text("Answer fromimpedance from both ends")
        expect(page.locator(".summary")).to_contain_text(f"Fault resistance{event.fault_ohm:g} Ω")
        expect(page.locator(".estimate text")).to_have_text(
            ["answer", "impedance from both ends", "impedance from one end"]
        )
        expect_waveforms(page)
        for absent in ("Bewley lattice", "First fronts", "First arrivals"):
            expect(page.get_by_text(absent)).to_have_count(0)
    page.goto(f"{console.url}#/event/flagged")
    for words in ("elsewhere than the waves", "the impedance chose", "transformer of Mill saturated"):
        expect(page.locator(".cautions")).to_contain_text(words)
