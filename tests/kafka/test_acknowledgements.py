"""Two consoles share acknowledgements through the real broker."""

import json
from contextlib import ExitStack
from urllib.request import ProxyHandler, build_opener

import pytest

from streams.kafka import settings as names
from streams.kafka.log import Output
from streams.wire.acknowledgements import Acknowledgement, encode_acknowledgement
from streams.wire.alarms import encode_alarm
from tests.console.conftest import Served
from tests.console.test_acknowledgements import MARCH_NS, alarm
from tests.kafka.test_doctor import doctor
from tests.wire.test_schemas import check_written


class Desk(Served):
    def __init__(self, site, name, settings=None, **environment):
        settings = settings or site.settings
        kafka = "--broker", settings.broker, "--prefix", settings.prefix
        super().__init__(
            "serve", "--grid", site.grid_path, "--data-dir", site.folder / name, *kafka, **environment
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def enter(self, verb, name, by):
        assert self.ask(f"api/alarms/{name}/{verb}", {"revision": 1, "by": by})[0] == 200

    def state(self):
        """Who has acknowledged each alarm; None for one that waits."""
        lists = self.get("api/alarms")
        closed = {one["id"]: one["acknowledged"]["by"] for one in lists["closed"]}
        return closed | dict.fromkeys(one["id"] for one in lists["open"])

    def pulse(self):
        with build_opener(ProxyHandler({})).open(self.url + "api/stream", timeout=60) as stream:
            return json.loads(stream.readline().removeprefix(b"data: "))


def raised(name):
    return Output("alarms", name, encode_alarm(alarm(name, 1)))


@pytest.fixture
def desk(site):
    with ExitStack() as running:
        yield lambda name: running.enter_context(Desk(site, name))


def test_two_consoles_agree_through_an_outage_and_a_restart(site, broker, desk):
    def agree(**state):
        site.until(lambda: east.state() == west.state() == state)

    site.create_topics()
    early = encode_acknowledgement(Acknowledgement("d", 1, "acknowledge", 1, MARCH_NS, "afar"))
    site.send(
        *map(raised, "abc"), Output("acknowledgements", "d", b"{"), Output("acknowledgements", "d", early)
    )
    east, west = desk("east"), desk("west")
    agree(a=None, b=None, c=None)
    east.enter("acknowledge", "a", "east")
    agree(a="east", b=None, c=None)
    site.send(raised("d"))
    agree(a="east", b=None, c=None, d="afar")

    broker.stop()
    try:
        west.enter("unacknowledge", "a", "west")
        west.enter("acknowledge", "b", "west")
        east.enter("acknowledge", "b", "east")
        east.enter("acknowledge", "c", "east")
        site.until(lambda: west.pulse()["unshared"])
        east.process.kill()
        east = desk("east")
    finally:
        broker.start()
    agree(a=None, b="west", c="east", d="afar")
    site.until(lambda: not west.pulse()["unshared"])

    for record in site.records("acknowledgements")[1:]:
        check_written("acknowledgement", record.value)
        assert record.key.decode() == json.loads(record.value)["alarm"]
    assert (
        "undo         alarm a revision 1  by west"
        in site.command("tail", "acknowledgements", "--no-follow").stdout
    )


def test_a_console_without_the_topic_works_says_what_to_do_and_catches_up(site, desk, monkeypatch):
    with monkeypatch.context() as released:
        released.setattr(names, "TOPICS", names.NEEDED_TOPICS)
        site.create_topics()
    site.send(raised("a"))
    east = desk("east")
    site.until(east.state)
    east.enter("acknowledge", "a", "east")
    assert "Run `faultwave topics`" in site.until(lambda: east.pulse()["unshared"])
    assert (east.pulse()["trouble"], east.state()) == (None, {"a": "east"})
    assert doctor(site) == (
        0,
        {("warning", "one-broker", "cluster"), ("warning", "missing", "acknowledgements")},
    )
    site.create_topics()
    assert site.until(lambda: site.messages("acknowledgements"))[0]["by"] == "east"
    site.until(lambda: not east.pulse()["unshared"])
