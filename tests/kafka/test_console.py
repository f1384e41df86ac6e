"""From waveforms on Kafka to a page in Chromium. Commands drive Kafka, as Playwright holds the loop."""

import re

from playwright.sync_api import expect

from faultwave.examples import REGION
from tests.console.conftest import faultwave
from tests.console.test_pages import expect_waveforms


def test_a_streamed_fault_reaches_its_page_and_a_restart_loses_nothing(site, page, tmp_path):
    site.grid_path = REGION

    def strike(fault, *more):
        folder = tmp_path / fault.partition(":")[0]
        assert (
            faultwave("simulate", "--grid", REGION, "--fault", fault, "--out", folder, *more).returncode == 0
        )
        assert site.command("publish", folder).returncode == 0

    def serve(port):
        process = site.start("serve", "--data-dir", tmp_path / "store", "--port", port)
        return process, *site.until(
            lambda: re.search(r"(http://127.0.0.1:(\d+)/)", process.output())
        ).groups()

    site.worker()
    console, url, port = serve("0")
    page.goto(url)
    expect(page.get_by_text("No alarm is waiting")).to_be_visible()
    strike("Alder-Birch:20.1:BG")
    expect(page.locator(".alarm")).to_contain_text("Tower AB-049")
    page.get_by_role("button", name="Acknowledge").click()
    page.locator(".alarm.closed a").click()
    expect(page.locator("h1")).to_contain_text("Tower AB-049")
    expect(page.locator("canvas")).to_have_count(2)
    expect_waveforms(page)

    page.get_by_role("link", name="Alarms").click()
    console.kill()
    expect(page.locator("#trouble")).to_be_visible()
    strike("Birch-Cedar:30:AG", "--start", "2026-06-01")
    serve(port)
    expect(page.locator(".alarm.major")).to_contain_text("Birch-Cedar")
    expect(page.locator(".alarm")).to_have_count(2)
    expect(page.locator("#trouble")).to_be_hidden()
