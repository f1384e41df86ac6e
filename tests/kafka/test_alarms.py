"""Alarms, their webhook, health and the metrics, from real workers."""

import asyncio
import json
import re
import threading
import time
from dataclasses import replace
from fractions import Fraction
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from processors.model.events import Event
from processors.model.records import Arrival, Channel, Chunk, Front
from streams.kafka import webhook as delivery
from streams.kafka.log import Output, Progress
from streams.kafka.metrics_server import listen
from streams.kafka.stages.alarm import AlarmPartition
from streams.kafka.webhook_settings import BadWebhook, Webhook, webhook_from_environment
from streams.wire.chunks import encode_chunk
from streams.wire.events import encode_event

URL, TOKEN = "FAULTWAVE_WEBHOOK_URL", "FAULTWAVE_WEBHOOK_TOKEN"
FAULT = Event("a", 1, "fault", 1_772_323_241_119_500_222, "L1", 40.0, 0.15)


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.answer(body)
        self.server.posts.append((status, body, self.headers, time.monotonic()))
        if status is None:
            self.server.closing.wait()
            return
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def receiver():
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.answer, server.posts, server.closing = lambda _: 204, [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/hook/secret-path"
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        yield server
        server.closing.set()
        server.shutdown()


def located(*events):
    return [Output("locations", event.id, encode_event(event)) for event in events]


def get(worker, route):
    address = re.search(r"metrics at (http://127\.0\.0\.1:\d+)/", worker.output())[1]
    try:
        with build_opener(ProxyHandler({})).open(address + route, timeout=30) as response:
            return response.read().decode()
    except HTTPError as error:
        return f"{error.code} {error.read().decode()}"


def test_a_dead_receiver_and_a_killed_worker_lose_no_alarm(site, receiver, monkeypatch, tmp_path):
    (tmp_path / "token").write_text("secret-token\n")
    monkeypatch.setenv(URL, receiver.url)
    monkeypatch.setenv(f"{TOKEN}_FILE", str(tmp_path / "token"))
    receiver.answer = lambda _: None
    first = site.worker("alarm", "--webhook-timeout", "0.5", "--verbose")
    site.send(
        *located(FAULT), Output("locations", "x", b"junk"), *located(replace(FAULT, id="b", distance_km=70.0))
    )
    site.until(lambda: len(site.messages("alarms")) == 2 and len(receiver.posts) >= 2)
    site.until(lambda: 'faultwave_lag_records{partition="0",stage="webhook"} 2.0' in get(first, "/metrics"))
    assert 'faultwave_drops_total{reason="malformed",stage="alarm"} 1.0' in get(first, "/metrics")
    assert get(first, "/readyz") == get(first, "/livez") == "ok\n"
    first.kill()
    first.wait()

    receiver.answer = lambda _: 204
    site.send(*located(FAULT, replace(FAULT, id="c"), replace(FAULT, id="b", revision=2, kind="retracted")))
    second = site.worker("alarm")
    site.until(lambda: sum(status == 204 for status, *_ in receiver.posts) >= 4)
    taken = [post for post in receiver.posts if post[0] == 204]
    assert [body for _, body, *_ in taken] == site.messages("alarms")
    assert [headers["Idempotency-Key"] for _, _, headers, _ in taken] == ["a/1", "b/1", "a/2", "b/2"]
    assert taken[0][2]["Authorization"] == "Bearer secret-token"
    second.terminate()
    assert second.wait(60) == 0
    assert "secret" not in first.output() + second.output()
    lines = site.command("tail", "alarms", "--no-follow").stdout.splitlines()
    assert "raise   major     Fault on L1 at 40.00 ± 0.15 km from West" in lines[0]
    assert "Cleared" in lines[3]


@pytest.mark.parametrize("cut_before", [0, 1, 2])
def test_a_crash_at_any_point_of_a_step_leaves_the_same_alarms(site, cut_before):
    site.create_topics()
    site.send(*located(FAULT, replace(FAULT, id="b"), replace(FAULT, revision=2, kind="retracted")))
    records = site.records("locations")

    async def crash_and_recover(log):
        work, deliver, calls = AlarmPartition(site.grid, log, 0), log.deliver, iter(range(9))
        await work.handle(records[0])

        async def failing(outputs):
            if next(calls) == cut_before:
                raise ConnectionError
            await deliver(outputs)

        log.deliver = failing
        with pytest.raises(ConnectionError):
            await work.handle(records[1])
        log.deliver = deliver
        work = AlarmPartition(site.grid, log, 0)
        for record in records[await work.recover(Progress(0, 0)) :]:
            await work.handle(record)

    site.with_log(crash_and_recover)
    distinct = [
        json.loads(value) for value in dict.fromkeys(record.value for record in site.records("alarms"))
    ]
    told = [(alarm["action"], alarm["id"], alarm["revision"]) for alarm in distinct]
    assert told == [("raise", "a", 1), ("update", "a", 2), ("raise", "b", 1), ("clear", "a", 3)]


def test_a_refused_alarm_is_reported_and_the_rest_follow_at_the_capped_rate(site, receiver, monkeypatch):
    monkeypatch.setattr(delivery, "MAX_REFUSALS", 2)
    receiver.answer = lambda body: 400 if body["id"] == "0" else 200
    site.create_topics()
    site.send(*located(*(replace(FAULT, id=str(index), distance_km=10.0 * index) for index in range(4))))
    records = site.records("locations")
    started = []
    post = delivery.post
    monkeypatch.setattr(delivery, "post", lambda *args: started.append(time.monotonic()) or post(*args))

    async def deliver_all(log):
        alarms = AlarmPartition(site.grid, log, 0)
        for record in records:
            await alarms.handle(record)
        work = delivery.WebhookPartition(Webhook(receiver.url, per_minute=200), log, 0)
        async with asyncio.timeout(60):
            while work.progress(4) != Progress(4, 4):
                await work.attend(4)
                await asyncio.sleep(0.01)

    site.with_log(deliver_all)
    assert [body["id"] for _, body, *_ in receiver.posts] == ["0", "0", "1", "2", "3"]
    assert min(later - earlier for earlier, later in pairwise(started)) > 0.25
    assert [(letter["key"], letter["stage"]) for letter in site.messages("dead-letters")] == [
        ("0", "webhook")
    ]


def test_a_redirect_is_not_followed(receiver):
    receiver.answer = lambda _: 307
    assert asyncio.run(delivery.post(Webhook(receiver.url), b"{}", "a/1")).problem == "HTTP status 307"
    assert len(receiver.posts) == 1


@pytest.mark.parametrize(
    "variables",
    [
        {URL: "ftp://127.0.0.1/secret"},
        {URL: "http://127.0.0.1:secret"},
        {TOKEN: "secret"},
        {f"{URL}_FILE": "secret"},
        {URL: "http://127.0.0.1", TOKEN: "secret\nmore"},
        {URL: "http://u:secret@127.0.0.1", TOKEN: "secret"},
    ],
)
def test_bad_webhook_settings_are_refused_without_quoting_them(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(BadWebhook) as refusal:
        webhook_from_environment(1.0, 1)
    assert "secret" not in str(refusal.value)


def test_from_sensors_to_health_and_an_alarm_across_a_restart(site):
    def samples(sensor, **more):
        channels = tuple(map(Channel, ("ia", "ib", "ic")))
        chunk = Chunk(sensor, time.time_ns(), Fraction(10**6), channels, np.zeros((3, 100), np.int16), **more)
        return Output("waveforms", sensor, encode_chunk(chunk))

    def told():
        return [(one["sensor"], one["condition"], one["state"]) for one in site.messages("health")]

    first = site.worker()
    site.send(samples("W"), samples("E", ends_run=True, clock_locked=False), samples("nobody"))
    site.publish([Arrival(sensor, (Front(FAULT.time_ns),)) for sensor in "WE"])
    site.until(lambda: ("W", "silent", "begins") in told())
    assert [round(alarm["distance_km"]) for alarm in site.messages("alarms")] == [50]
    exposed = get(first, "/metrics")
    assert 'faultwave_drops_total{reason="unknown_sensor",stage="detect"} 1.0' in exposed
    assert 'faultwave_events_total{kind="fault"}' in exposed
    assert "faultwave_event_latency_seconds_count 1.0" in exposed
    first.terminate()
    assert first.wait(60) == 0
    site.worker("detect")
    site.send(samples("W"))
    site.until(lambda: ("W", "silent", "ends") in told())
    assert [one for one in told() if one[1] != "gap"] == [
        ("E", "unlocked_clock", "begins"),
        ("W", "silent", "begins"),
        ("W", "silent", "ends"),
    ]
    assert "silent ends  W is sending again" in site.command("tail", "health", "--no-follow").stdout


def test_workers_on_one_host_take_different_ports():
    with listen("127.0.0.1", None) as first, listen("127.0.0.1", None) as second:
        assert first.getsockname() != second.getsockname()
        with pytest.raises(OSError, match="in use"):
            listen(*first.getsockname())
