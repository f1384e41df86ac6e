"""The alarms in Chromium, as an operator meets them. The console runs in a thread, so tests can feed it."""

import asyncio
import threading
import time
from dataclasses import replace

import pytest
from aiohttp import web
from playwright.sync_api import expect

from faultwave.console.routes import Console
from faultwave.console.store import Batch, Store
from processors.model.timebase import NS_PER_S, format_time
from processors.monitoring.health import Health
from tests.console.test_acknowledgements import alarm
from tests.console.test_store import GRID

RESTING_MS = 8_000

# Notes each tone and notification, and passes it on to the browser.
EAVESDROP = """
  window.tones = []; window.notified = [];
  const start = OscillatorNode.prototype.start;
  OscillatorNode.prototype.start = function (at) { tones.push(this.frequency.value); start.call(this, at); };
  window.Notification = class extends Notification {
    constructor(title, options) { super(title, options); notified.push([title, options.renotify]); }
  };
"""


class Desk:
    def __init__(self, folder, page):
        self.page, self.store = page, Store(folder)
        self.console, self.loop = Console(GRID, self.store), asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever)
        self.thread.start()
        self.runner = web.AppRunner(self.console.app(), shutdown_timeout=0.01, handler_cancellation=True)
        self.run(self.runner.setup())
        self.run(web.TCPSite(self.runner, "127.0.0.1", 0).start())
        self.url = f"http://127.0.0.1:{self.runner.addresses[0][1]}/"

    def run(self, work):
        asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def close(self):
        self.run(self.runner.cleanup())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()

    def add(self, *alarms, **more):
        self.store.add(Batch(alarms=list(alarms), **more))
        self.loop.call_soon_threadsafe(self.console.changed)

    def open(self, *alarms):
        self.add(*alarms)
        self.page.goto(self.url)
        expect(self.page).to_have_title(f"({len(alarms)}) faultwave")
        expect(self.button(alarms[0].id)).to_be_enabled()

    def row(self, name):
        return self.page.locator(f"[data-id={name}]")

    def button(self, name, label="Acknowledge"):
        return self.row(name).get_by_role("button", name=label)

    def rows(self):
        """Each alarm's id and its distance from the top."""
        script = "rows => rows.map(row => [row.dataset.id, row.getBoundingClientRect().top])"
        return dict(self.page.locator(".alarm").evaluate_all(script))

    def expect_first(self, name):
        expect(self.page.locator(".alarm").first).to_have_attribute("data-id", name)

    def press(self):
        """Wherever the mouse is."""
        self.page.mouse.down()
        self.page.mouse.up()

    def entries(self):
        unsent = self.store.unsent_acknowledgements(99).values()
        return [(entry.action, entry.alarm, entry.revision) for entry in unsent]


@pytest.fixture
def desk(tmp_path, page):
    desk = Desk(tmp_path, page)
    yield desk
    desk.close()


def test_a_critical_alarm_is_announced_but_takes_no_click_meant_for_another(desk, page):
    desk.open(alarm("a", 2), alarm("b", 1))
    desk.button("a").hover()
    before = desk.rows()
    desk.add(alarm("c", 3, "critical"))
    expect(page.locator("#announcement")).to_contain_text("New critical alarm: Fault c")
    expect(page.locator(".held")).to_contain_text("1 new, critical")
    assert desk.rows() == before
    desk.press()
    expect(desk.button("a", "Undo")).to_be_visible()
    assert (desk.rows(), desk.entries()) == (before, [("acknowledge", "a", 1)])
    page.mouse.move(1000, 500)
    desk.expect_first("c")
    desk.button("c").click()
    expect(page.locator("#announcement")).to_be_hidden()


def test_a_resting_pointer_holds_nothing_for_ever_and_cannot_acknowledge_what_came_under_it(desk, page):
    page.clock.install()
    desk.open(alarm("a", 1))
    desk.button("a").hover()
    desk.add(alarm("c", 3, "critical"))
    expect(page.locator(".held")).to_be_visible()
    page.clock.fast_forward(RESTING_MS)
    desk.expect_first("c")
    expect(desk.button("c")).to_be_enabled()
    desk.press()
    expect(desk.row("c")).to_contain_text("Read it, then press again")
    assert desk.entries() == []
    page.clock.run_for(1000)
    desk.press()
    expect(desk.button("c", "Undo")).to_be_visible()


def test_a_double_click_acknowledges_one_alarm_and_undo_brings_it_back(desk, page):
    desk.open(alarm("a", 2), alarm("b", 1))
    desk.button("a").dblclick()
    expect(desk.button("a", "Undo")).to_be_enabled()
    desk.press()
    expect(page).to_have_title("(1) faultwave")
    assert desk.entries() == [("acknowledge", "a", 1)]
    desk.button("a", "Undo").click()
    expect(page).to_have_title("(2) faultwave")
    assert desk.entries() == [("acknowledge", "a", 1), ("undo", "a", 1)]


def test_the_focus_stays_with_its_alarm_and_a_repeated_key_acknowledges_one(desk, page):
    page.clock.install()
    desk.open(alarm("a", 2), alarm("b", 1))
    desk.row("a").get_by_role("link").focus()
    page.keyboard.press("Tab")
    before = desk.rows()
    desk.add(alarm("c", 3, "critical"))
    expect(page.locator(".held")).to_be_visible()
    assert desk.rows() == before
    page.clock.fast_forward(RESTING_MS)
    desk.expect_first("c")
    expect(desk.button("a")).to_be_focused()
    page.clock.run_for(1000)
    for _ in range(4):
        page.keyboard.down("Enter")
        page.clock.run_for(400)
    page.keyboard.up("Enter")
    expect(desk.button("a", "Undo")).to_be_enabled()
    page.keyboard.press("Enter")
    page.keyboard.press("Tab")
    expect(desk.button("a", "Undo")).to_be_focused()
    assert desk.entries() == [("acknowledge", "a", 1)]


def test_a_row_that_has_just_changed_or_moved_takes_no_press(desk, page):
    page.clock.install()
    desk.open(alarm("a", 2), alarm("b", 1))
    desk.button("a").hover()
    before = desk.rows()
    page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 2)
    revised = replace(alarm("a", 2), revision=2, action="update", distance_km=55.0)
    desk.add(revised)
    expect(desk.row("a")).to_contain_text("55.00 km")
    desk.button("a").click(force=True)
    expect(desk.row("a")).to_contain_text("Read it, then press again")

    # A warning needs one more line, which would push the next row down.
    desk.add(replace(revised, revision=3, cable="possible"))
    expect(desk.button("a", "Show change")).to_be_visible()
    assert (desk.rows(), desk.button("a").count()) == (before, 0)
    page.clock.run_for(1000)
    desk.button("a", "Show change").click()
    expect(desk.row("a")).to_contain_text("do not reclose")
    desk.button("b").click(force=True)
    expect(desk.row("b")).to_contain_text("Read it, then press again")
    assert desk.entries() == []
    page.clock.resume()
    desk.button("a").click()
    expect(page).to_have_title("(1) faultwave")
    assert desk.entries() == [("acknowledge", "a", 3)]


def test_rows_stay_still_after_a_touch_on_a_phone(desk, browser):
    with browser.new_context(viewport={"width": 390, "height": 800}, has_touch=True, is_mobile=True) as phone:
        page = desk.page = phone.new_page()
        desk.open(alarm("a", 2), alarm("b", 1))
        before = desk.rows()
        desk.button("a").tap()
        desk.add(alarm("c", 3, "critical"))
        expect(page.locator(".held")).to_be_visible()
        expect(desk.button("a", "Undo")).to_be_visible()
        assert desk.rows() == before
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        page.get_by_role("button", name="Show").tap()
        assert list(desk.rows()) == ["c", "b", "a"]

        expect(desk.button("b")).to_be_enabled()
        page.set_viewport_size({"width": 390, "height": round(desk.button("b").bounding_box()["y"]) + 50})
        expect(desk.button("b")).to_be_disabled()  # under the banner
        page.get_by_role("button", name="Hide").tap()
        expect(desk.button("b")).to_be_enabled()


def test_an_old_critical_alarm_leads_more_newer_ones_than_are_listed(desk, page):
    majors = [alarm(f"m{number}", number) for number in range(2, 104)]
    desk.open(alarm("old", 1, "critical"), alarm("small", 200, "minor"), *majors)
    assert list(desk.rows())[:3] == ["old", "m103", "m102"]
    expect(page.get_by_text("4 more are waiting")).to_be_visible()


def test_sound_and_notifications_are_remembered_and_work_on_any_page(desk, page):
    page.add_init_script(EAVESDROP)
    page.context.grant_permissions(["notifications"])
    page.clock.install()
    desk.open(alarm("a", 1))
    desk.add(alarm("b", 2))
    expect(page).to_have_title("(2) faultwave")
    assert page.evaluate("[tones, notified]") == [[], []]
    page.get_by_label("Sound").check()
    page.get_by_label("Notifications").check()

    page.reload()
    expect(page).to_have_title("(2) faultwave")
    page.get_by_role("link", name="History").click()
    expect(page.locator(".notice:visible")).to_have_count(0)
    desk.add(critical := alarm("c", 3, "critical"))
    expect(page.locator("#announcement")).to_be_visible()
    desk.add(replace(critical, revision=2, distance_km=41.0, text="revised"))
    expect(page.locator("#announcement")).to_contain_text("revised")
    assert page.evaluate("notified") == [["CRITICAL: 40.00 km", True], ["CRITICAL: 41.00 km", False]]
    assert page.evaluate("tones") == [988, 740, 988, 740, 988]
    page.wait_for_timeout(1000)  # the tones keep the sound card's time
    page.clock.run_for(15_000)
    assert len(page.evaluate("tones")) == 10


def test_it_is_said_when_the_browser_blocks_sound_or_notifications(desk, page):
    # Under test, Chromium plays sound unasked. This is how it treats a page that nobody has clicked on.
    page.add_init_script("""
      localStorage.sound = "on";
      let isClicked = false;
      addEventListener("click", () => { isClicked = true; }, true);
      window.AudioContext = class extends AudioContext {
        constructor() { super(); this.suspend(); }
        resume() { return isClicked ? super.resume() : new Promise(() => {}); }
      };
    """)
    page.context.grant_permissions([])
    page.goto(desk.url)
    expect(page.get_by_text("blocks the alarm sound")).to_be_visible()
    page.get_by_label("Notifications").check()
    expect(page.get_by_text("blocks the alarm sound")).to_be_hidden()
    expect(page.get_by_text("blocks notifications")).to_be_visible()
    page.get_by_label("Notifications").uncheck()
    expect(page.get_by_text("blocks notifications")).to_be_hidden()


def test_a_page_says_when_acknowledgements_are_not_shared(desk, page):
    page.goto(desk.url)
    desk.loop.call_soon_threadsafe(desk.console.tell_unshared, "no topic")
    expect(page.locator(".notice:visible")).to_contain_text(
        "not shared with other consoles for now: no topic"
    )


def test_times_name_their_zone_and_local_time_is_remembered(desk, browser):
    with browser.new_context(timezone_id="America/St_Johns") as abroad:
        page = desk.page = abroad.new_page()
        desk.open(alarm("a", 1))
        expect(desk.row("a")).to_contain_text("2026-03-01 00:00:01 UTC")
        page.get_by_label("Time zone").select_option(label="America/St_Johns (local)")
        page.reload()
        expect(desk.row("a")).to_contain_text("2026-02-28 20:30:01 -03:30")
        summer = page.evaluate("clock('2026-07-01T12:00:00.123456789Z', 29)")
        assert summer == "2026-07-01 09:30:00.123456789 -02:30"


def test_a_dead_channel_keeps_its_first_time(desk, page):
    first_ns, last_ns = time.time_ns() - 3 * 86_400 * NS_PER_S, time.time_ns()
    dead = Health("M1", "dead", "seen", first_ns, "M1 has a dead channel, ia", role="ia", event="e")
    for time_ns in (first_ns, last_ns - 60 * NS_PER_S, last_ns):
        desk.add(health=[replace(dead, time_ns=time_ns)])
    page.goto(desk.url)
    first, last = (format_time(at)[:19].replace("T", " ") for at in (first_ns, last_ns))
    expect(page.locator("th").first).to_have_text("Since (UTC)")
    expect(page.locator("td")).to_have_text([first, f"{dead.text}Last seen {last} UTC"])
