"""Apache Kafka and Chromium, for the tests that need them."""

import os
import re
import shutil
import socket
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from playwright import sync_api as playwright

KAFKA_SCRIPT = Path(__file__).parent.parent / "scripts" / "kafka"
BROWSER_PATIENCE_MS = 60_000


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Kafka's tests mostly wait, so `make test` runs the others beside them."""
    for item in items:
        needs_kafka = "kafka_tools" in item.fixturenames
        if needs_kafka:
            item.add_marker(pytest.mark.kafka)
        item.add_marker(pytest.mark.xdist_group("kafka" if needs_kafka else "rest"))


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@dataclass
class Broker:
    port: int
    folder: Path

    @property
    def address(self):
        return f"127.0.0.1:{self.port}"

    def start(self):
        self._script("start")

    def stop(self):
        self._script("stop")

    def _script(self, action):
        subprocess.run([KAFKA_SCRIPT, action, "--port", str(self.port), "--dir", self.folder], check=True)


@pytest.fixture(autouse=True)
def _no_settings_from_the_shell(monkeypatch):
    """A developer's own broker and grid must not reach the commands under test."""
    for name in [name for name in os.environ if name.startswith("FAULTWAVE_")]:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def kafka_tools():
    fetched = subprocess.run([KAFKA_SCRIPT, "fetch"], capture_output=True, text=True)
    if fetched.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(fetched.stderr.strip()[-500:])
    # Or the first workers would all compile at once, and keep their tests waiting.
    subprocess.run([sys.executable, "-m", "streams.kafka.stages.warm_up"], check=True)


@pytest.fixture(scope="session")
def broker(kafka_tools, tmp_path_factory):
    """One broker for the whole run. Each test takes a topic prefix of its own."""
    broker = Broker(_free_port(), tmp_path_factory.mktemp("kafka"))
    broker.start()
    yield broker
    broker.stop()


@pytest.fixture(scope="module")
def browser():
    """Not for a whole session: while Playwright runs, `asyncio.run` cannot."""
    installed = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with playwright.sync_playwright() as driver:
        try:
            chromium = driver.chromium.launch(executable_path=installed)
        except playwright.Error as error:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"install Chromium: {error.message[:300]}")
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    """A script's error, or a request for anything beyond this machine, fails the test."""
    context = browser.new_context(viewport={"width": 1400, "height": 900})
    context.set_default_timeout(BROWSER_PATIENCE_MS)
    playwright.expect.set_options(timeout=BROWSER_PATIENCE_MS)
    page, wrong = context.new_page(), []
    page.on("pageerror", wrong.append)
    context.route(
        re.compile(r"^https?://(?!127\.0\.0\.1[:/])"), lambda route: (wrong.append(route), route.abort())
    )
    yield page
    context.close()
    assert wrong == []
