"""The console in Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.console.conftest import HOSTILE
from tests.console.test_api import TOKEN

# How many of a canvas's pixels are coloured, as the traces are and the axes are not.
TRACE_PIXELS = """canvas => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((red, at) => at % 4 == 0 && Math.abs(red - data[at + 2]) > 80).length;
}"""


def expect_waveforms(page):
    page.wait_for_selector("canvas")
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    assert page.locator("canvas").first.evaluate(TRACE_PIXELS) > 500


def test_a_simulated_fault_arrives_live_and_one_click_leads_to_its_tower_and_waveforms(page, served):
    console = served("demo", "--serve", "--every", "2")
    page.goto(console.url)
    expect(page.locator(".alarm").first).to_be_visible()
    expect(page.locator(".alarm").nth(page.locator(".alarm").count())).to_be_visible()
    alarm = page.locator(".alarm a").last
    tower = alarm.locator("strong").inner_text()
    alarm.click()
    expect(page.locator("h1")).to_contain_text(tower)
    assert re.fullmatch(r"Tower [A-Z]{2}-\d+", tower)
    expect_waveforms(page)
    page.get_by_role("button", name="other sensors").click()
    expect(page.locator(".waveforms canvas")).to_have_count(10)
    expect(page.get_by_role("row").filter(has_text="combined fit of")).to_contain_text("answer")
    expect(page.get_by_text("so their distances can differ")).to_be_visible()
    expect(page.get_by_role("row").filter(has_text="dc loop")).to_contain_text("not a DC line")
    console.stop()
    expect(page.locator("#trouble")).to_contain_text("cannot be reached")


def test_an_operator_acknowledges_and_an_engineer_corrects_a_front_and_enters_the_place(page, served, stored):
    console = served("serve", *stored)
    page.goto(console.url)
    page.get_by_placeholder("Your name").fill("<b>desk</b>")
    expect(page.locator(".alarm.critical")).to_contain_text("do not reclose")
    page.locator(".alarm.major button").click()
    expect(page.locator(".alarm.closed")).to_contain_text("Acknowledged by <b>desk</b>")
    expect(page).to_have_title("(1) faultwave")
    page.locator(".alarm.closed a").click()
    expect(page.locator("h1")).to_contain_text(HOSTILE)

    whole = page.locator("canvas").first.screenshot()
    page.get_by_role("button", name="Zoom in").last.click()
    assert page.locator("canvas").first.screenshot() != whole

    form = page.get_by_role("form", name="Correct a front")
    form.locator("[name=sensor]").select_option(label="Alder.Birch")
    form.locator("[name=us]").fill(f"{float(form.locator('[name=us]').input_value()) + 0.1:.3f}")
    form.get_by_role("button").click()
    expect(page.get_by_text("Alder.Birch front 1 by 0.10 µs")).to_be_visible()
    view = console.get(f"api/events/{page.url.rpartition('/')[2]}")
    first, again = (
        next(one["distance_km"] for one in event["estimates"] if one["method"] == "double_ended")
        for event in (view["event"], view["corrections"][0]["result"])
    )
    assert again - first == pytest.approx(0.1 * 0.2976 / 2, abs=0.001)

    form = page.get_by_role("form", name="Enter the place found")
    form.locator("[name=tower]").fill("AB-0500")
    form.locator("[name=note]").fill(HOSTILE)
    form.get_by_role("button").click()
    expect(form.get_by_role("alert")).to_contain_text("has no tower")
    form.locator("[name=tower]").fill("ab-050")
    form.get_by_role("button").click()
    expect(page.get_by_role("row").filter(has_text="Alder-Birch, AB-050")).to_contain_text(HOSTILE)
    assert page.locator("img, b").count() == 0

    page.get_by_label("Units").select_option("mi")
    expect(page.locator(".summary")).to_contain_text(re.compile(r"12\.[45]\d\d mi"))
    page.get_by_role("link", name="History").click()
    expect(page.locator("tbody tr")).to_have_count(2)
    page.locator("[name=line]").select_option("Cedar-Eyot")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("link", name="Lines").click()
    expect(page.get_by_text("faults: 1")).to_be_visible()


def test_a_report_needs_nothing_but_itself(page, located):
    requests, titles = [], []
    page.on("request", lambda request: requests.append(request.url))
    reports = [path.as_uri() for path in (located / "reports").iterdir()]
    for report in reports:
        page.goto(report)
        expect_waveforms(page)
        titles.append(page.locator("h1").inner_text())
    assert requests == reports
    assert sorted(HOSTILE in title for title in titles) == [False, True]


def test_locate_opens_its_results_and_a_token_opens_the_pages(page, served, located, stored):
    console = served("locate", "--grid", located / "grid.toml", located / "records", "--serve")
    page.goto(console.url + console.first_page)
    expect(page.locator("tbody tr")).to_have_count(2)

    page.goto(served("serve", *stored, FAULTWAVE_CONSOLE_TOKEN=TOKEN).url)
    page.get_by_label("token").fill("wrong")
    page.get_by_role("button").click()
    expect(page.get_by_role("alert")).to_contain_text("not the console's token")
    page.get_by_label("token").fill(TOKEN)
    page.get_by_role("button").click()
    expect(page.locator(".alarm")).to_have_count(2)
