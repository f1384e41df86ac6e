"""An event's page, History and the search, in Chromium, on one grid that holds every case."""

import csv
import io
import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from benchmarks.speed.torus import Torus
from faultwave import Conditions, Fault, Trip, courses_of, load_grid, simulate_records
from faultwave.cli.report import write_reports
from faultwave.console.feeds import LocalFeed
from faultwave.console.incident import incident_view
from faultwave.console.report import report_name
from faultwave.console.store import Store
from faultwave.examples import REGION, RELAY_END
from processors.model.events import Estimate
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.drivers.runner import locate_all
from streams.simulator.faults import DEFAULT_START_NS
from tests.console.conftest import HOSTILE, Served
from tests.console.test_pages import TRACE_PIXELS, expect_waveforms

HOUR_NS = 3600 * NS_PER_S
FAULTS = {
    "tower": Fault("Alder-Birch", 20.1, DEFAULT_START_NS, "BG"),
    "mesh": Fault("1.1.e", 20.0, DEFAULT_START_NS + HOUR_NS),
    "held": Fault("Weir-Mill", 30.0, DEFAULT_START_NS + 2 * HOUR_NS, trip=Trip("held")),
    "failed": Fault("Weir-Mill", 50.0, DEFAULT_START_NS + 3 * HOUR_NS, trip=Trip("failed")),
}
RELAY_AHEAD_NS = 700 * NS_PER_MS
PHONE = {"width": 360, "height": 740}
# Notes the text that the plots write.
WATCH_CANVAS = """window.written = new Set();
const fillText = CanvasRenderingContext2D.prototype.fillText;
CanvasRenderingContext2D.prototype.fillText = function (text, ...at) {
  written.add(text);
  fillText.call(this, text, ...at);
};"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = shutil.copytree(REGION.parent, tmp_path_factory.mktemp("pages") / "grid")
    towers, path = folder / "Dune-Cedar.csv", folder / "grid.toml"
    towers.write_text(towers.read_text().replace("DC-025", HOSTILE))
    mesh = folder / "mesh.toml"
    mesh.write_text(Torus(3, 3).grid_text())
    # Each part is simulated alone, which is quicker.
    parts = {"tower": REGION, "mesh": mesh, "held": RELAY_END, "failed": RELAY_END}
    others = (RELAY_END.read_text(), mesh.read_text())
    path.write_text("\n".join([path.read_text(), *(text[text.index("[[bus]]") :] for text in others)]))
    grid, store = load_grid(path), Store(folder / "store")
    feed, events = LocalFeed(grid, store), {}
    for name, fault in FAULTS.items():
        records = [
            replace(chunk, origin_ns=chunk.origin_ns + RELAY_AHEAD_NS * (chunk.sensor == "Mill"))
            for chunk in simulate_records(load_grid(parts[name]), [fault], Conditions())
        ]
        found = locate_all(grid, records, on_detection=feed.on_detection)
        events[name] = found[0]
        feed.on_events(found)
    cable = next(
        km + section.length_km / 2
        for km, section in zip(
            grid.lines["Cedar-Eyot"].edges_km, grid.lines["Cedar-Eyot"].sections, strict=False
        )
        if section.medium == "cable"
    )
    hostile_km = next(tower.km for tower in grid.towers["Dune-Cedar"] if tower.id == HOSTILE)
    events["doubtful"] = replace(
        events["tower"],
        id="doubtful",
        time_ns=DEFAULT_START_NS - HOUR_NS,
        alternatives=(
            Estimate("x", "Dune-Cedar", hostile_km, 0.05),
            Estimate("x", "Cedar-Eyot", cable, 0.05),
        ),
    )
    feed.on_events([events["doubtful"]])
    write_reports(grid, store, [event.id for event in events.values()], folder, "km")
    console = Served("serve", "--grid", path, "--data-dir", folder / "store")
    yield SimpleNamespace(
        grid=grid,
        store=store,
        feed=feed,
        events=events,
        console=console,
        live=lambda name: f"{console.url}#/event/{events[name].id}",
        report=lambda name: (folder / report_name(events[name].id)).as_uri(),
    )
    console.process.kill()
    console.process.communicate()


def test_the_page_and_the_report_warn_of_cable_and_name_the_alternatives_towers(site, page):
    for address in (site.report("doubtful"), site.live("doubtful")):
        page.goto(address)
        expect(page.locator(".banner")).to_have_text("May be in cable: do not reclose unchecked")
        expect(page.locator(".alternatives li").first).to_contain_text(f"Tower {HOSTILE} Dune-Cedar")
        expect(page.locator(".alternatives li").last).to_contain_text("in cable")
    page.goto(site.live("tower"))
    expect(page.locator(".alternatives")).to_have_count(0)
    expect(page.locator("h1")).to_contain_text("AB-049")
    expect(page.locator(".banner")).to_have_count(0)


def test_an_alarm_is_acknowledged_from_its_event(site, page):
    page.goto(site.live("doubtful"))
    page.get_by_placeholder("Your name").fill("desk")
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.locator(".event-alarm.closed")).to_contain_text("Acknowledged by desk")
    assert [alarm["id"] for alarm in site.console.get("api/alarms")["closed"]] == ["doubtful"]


def test_a_new_warning_shows_while_someone_types_and_what_they_typed_stays(site, page):
    event = replace(site.events["tower"], id="revised", time_ns=DEFAULT_START_NS - 2 * HOUR_NS)
    site.feed.on_events([event])
    page.goto(f"{site.console.url}#/event/revised")
    note = page.get_by_role("form", name="Enter the place found").locator("[name=note]")
    note.fill("half a no")
    site.feed.on_events([replace(event, revision=event.revision + 1, flags=("at_joint",))])
    site.console.ask("api/events/revised/findings", {"line": "Alder-Birch", "distance_km": 1})
    expect(page.locator(".banner")).to_contain_text("May be in cable")
    expect(note).to_have_value("half a no")
    expect(note).to_be_focused()


@pytest.mark.parametrize("reclose", ["held", "failed"])
def test_the_incident_runs_from_inception_to_reclose_with_the_relays_record_lined_up(site, page, reclose):
    fault, event = FAULTS[reclose], site.events[reclose]
    (course,) = courses_of(load_grid(RELAY_END), fault, Conditions())
    incident = incident_view(site.grid, site.store, event)
    names, times_us = zip(*(moment.values() for moment in incident["moments"]), strict=True)
    assert names[:3] == ("inception", "cleared", f"reclose_{reclose}")
    assert times_us[1] / 1000 == pytest.approx(course.cleared_after_ms, abs=2)
    assert times_us[2] / 1000 == pytest.approx((course.reclosed_ns - fault.time_ns) / NS_PER_MS, abs=5)
    recorder, relay = incident["sensors"]
    assert relay["runs"][0]["start_us"] == pytest.approx(recorder["runs"][0]["start_us"], abs=20_000)

    page.add_init_script(WATCH_CANVAS)
    assert event.answer_from != "impedance"
    for address in (site.live(reclose), site.report(reclose)):
        page.goto(address)
        panel = page.locator(".incident")
        expect(panel.locator(".outcome")).to_contain_text(
            "Not permanent" if reclose == "held" else "Permanent"
        )
        expect(panel.locator(".moments li").first).to_contain_text(f"{event.fault_current_a / 1000:g} kA")
        expect(panel.get_by_text("relay's record")).to_have_count(2)
        expect_waveforms(page)
        assert panel.get_by_role("img", name="Waveform of Mill").first.evaluate(TRACE_PIXELS) > 500
        assert {"Inception", "Cleared", f"Reclose {reclose}"} <= set(page.evaluate("[...written]"))
        page.evaluate("written.clear()")
        panel.get_by_role("button", name="Reclose").click()
        assert {"Inception", f"Reclose {reclose}"} & set(page.evaluate("[...written]")) == {
            f"Reclose {reclose}"
        }


def test_a_large_event_opens_on_its_line_and_gives_the_rest_on_demand(site, page):
    event = site.events["mesh"]
    count = len(event.arrivals)
    whole, brief = (site.console.get(f"api/events/{event.id}{part}")["sensors"] for part in ("", "/brief"))
    assert count > 40
    assert [bool(sensor["channels"] and sensor["fronts"]) for sensor in whole] == [True] * count
    assert [sensor for sensor in brief if "channels" in sensor] == whole[:2]
    for address in (site.live("mesh"), site.report("mesh")):
        page.goto(address)
        names = page.locator(".waveforms figcaption strong")
        expect(names).to_have_count(2)
        assert set(names.all_inner_texts()) == {"1.1.e.from", "1.1.e.to"}
        assert page.evaluate("document.documentElement.scrollHeight") < 2500
        page.get_by_label("Other sensors").fill(whole[-1]["id"])
        page.keyboard.press("Enter")
        expect(names.last).to_have_text(whole[-1]["id"])
        assert page.locator("canvas").last.evaluate(TRACE_PIXELS) > 500
        page.get_by_label("Other sensors").fill("")
        page.get_by_role("button", name="Show 8 more").click()
        expect(names).to_have_count(11)
        rows = page.locator(".long").first.locator("tbody tr")
        expect(rows).to_have_count(8)
        if address.startswith("file"):
            page.evaluate("dispatchEvent(new Event('beforeprint'))")
        else:
            page.get_by_role("button", name="other sensors").click()
            page.get_by_role("button", name=f"Show all {count} rows").click()
            expect(page.locator("[name=sensor] option")).to_have_count(count)
        expect(names).to_have_count(count)
        expect(rows).to_have_count(count)


def test_the_keyboard_finds_a_tower_a_substation_and_a_line(site, page):
    def search(text, *keys):
        page.keyboard.press("/")
        page.keyboard.type(text)
        for key in (*keys, "Enter"):
            page.keyboard.press(key)

    page.goto(f"{site.console.url}#/history")
    expect(page.locator("tbody tr").first).to_be_visible()
    search("birch 049")
    expect(page.locator("h1")).to_contain_text("Tower AB-049")
    expect(page.locator(f".events a[href$='{site.events['tower'].id}']")).to_be_visible()
    search("cedar")
    expect(page.locator("h1")).to_have_text("Cedar")
    expect(page.locator("tbody tr")).to_have_count(3)
    page.keyboard.type("/weir")
    expect(page.get_by_role("listbox").get_by_role("option")).to_have_text(
        ["Weir substation", "Weir-Mill line"]
    )
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    expect(page.get_by_text("faults: 3")).to_be_visible()
    search("onerror")
    expect(page.locator("h1")).to_contain_text(HOSTILE)
    search("nowhere")
    expect(page.get_by_role("listbox")).to_contain_text("No line, substation or tower matches")
    assert site.console.ask(f"api/search?q={'x' * 201}")[0] == 400
    for route in ("tower?line=Weir-Mill&tower=1", "events/none/brief", "events/none/sensors"):
        assert site.console.ask(f"api/{route}")[0] == 404


def test_a_search_stands_in_for_a_long_list_of_lines(site, page):
    page.goto(f"{site.console.url}#/history")
    line = page.get_by_role("combobox", name="Line", exact=True)
    line.fill("1.1.E")
    line.press("Enter")
    expect(page.locator("tbody tr")).to_have_count(1)
    assert page.locator("main option").count() < 10
    page.locator("tbody a").click()
    form = page.get_by_role("form", name="Enter the place found")
    form.get_by_role("combobox").fill("ab-050")
    form.get_by_role("option").click()
    expect(form.locator("[name=line]")).to_have_value("Alder-Birch")
    expect(form.locator("[name=tower]")).to_have_value("AB-050")
    page.goto(f"{site.console.url}#/lines?line=gone")
    expect(page.get_by_text("The grid has no line “gone”")).to_be_visible()


def test_a_phone_shows_the_tower_and_the_distance_and_leads_there(site, page):
    def expect_no_sideways_scrolling():
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]

    page.set_viewport_size(PHONE)
    page.goto(f"{site.console.url}#/history?line=Alder-Birch")
    row = page.locator("tbody tr").first
    for text in ("AB-049", f"{site.events['tower'].distance_km:.3f} km"):
        expect(row.get_by_text(text)).to_be_in_viewport(ratio=1)
    expect_no_sideways_scrolling()
    row.get_by_role("link").click()
    expect(page.locator("h1")).to_be_in_viewport(ratio=1)
    expect(page.get_by_role("link", name="Navigate to AB-049")).to_have_attribute(
        "href", "geo:-30.511220,-19.791270?q=-30.511220,-19.791270"
    )
    expect_no_sideways_scrolling()
    for name in ("doubtful", "failed"):
        page.goto(site.live(name))
        expect(page.locator(".banner")).to_be_in_viewport(ratio=1)
        expect_no_sideways_scrolling()


def test_the_csv_has_the_crews_place_and_the_alternatives(site, page):
    page.goto(site.live("doubtful"))
    form = page.get_by_role("form", name="Enter the place found")
    form.locator("[name=tower]").fill("AB-050")
    form.locator("[name=note]").fill(HOSTILE)
    form.get_by_role("button").click()
    expect(page.locator(".summary")).to_contain_text("Crew foundAB-050")
    expect(form.locator("[name=note]")).to_have_value("")
    page.get_by_label("Units").select_option("mi")
    page.get_by_role("link", name="History").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    reader = csv.DictReader(io.StringIO(download.value.path().read_text("utf-8-sig")))
    rows = {row["id"]: row for row in reader}
    assert reader.fieldnames.index("reason") == 20 < reader.fieldnames.index("found_line")
    row, plain = rows["doubtful"], rows[site.events["tower"].id]
    found_km = next(tower.km for tower in site.grid.towers["Alder-Birch"] if tower.id == "AB-050")
    assert float(row["found_distance_mi"]) == pytest.approx(found_km / 1.609344, abs=1e-4)
    assert (row["found_tower"], row["found_note"]) == ("AB-050", f"'{HOSTILE}")
    assert (row["alternatives"], row["alternative_tower"]) == ("2", f"'{HOSTILE}")
    assert [place.split()[0] for place in row["all_alternatives"].split("; ")] == ["Dune-Cedar", "Cedar-Eyot"]
    assert plain["found_line"] == plain["alternative_line"] == plain["all_alternatives"] == ""
