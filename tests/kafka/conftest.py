"""Drives the real commands against the real broker."""

import asyncio
import json
import subprocess
import sys
import time
import uuid
from pathlib import Path

import pytest

from streams.files.grid.grid_file import load_grid
from streams.kafka.follow import read_topic
from streams.kafka.log import open_log
from streams.kafka.publisher import publish
from streams.kafka.settings import KafkaSettings, TopicLayout
from streams.kafka.topics import ensure_topics

GRID_PATH = Path(__file__).parent / "grid.toml"
FAULTWAVE = Path(sys.executable).parent / "faultwave"
PATIENCE_S = 90


class Site:
    """One installation: its own topics and consumer groups."""

    def __init__(self, address, folder):
        self.settings = KafkaSettings(address, f"t{uuid.uuid4().hex[:8]}.")
        self.grid_path = GRID_PATH
        self.grid = load_grid(GRID_PATH)
        self.folder = folder
        self.processes = []

    def _argv(self, args):
        grid = [] if args[0] == "tail" else ["--grid", self.grid_path]
        return [FAULTWAVE, *args, *grid, "--broker", self.settings.broker, "--prefix", self.settings.prefix]

    def command(self, *args):
        return subprocess.run(self._argv(args), capture_output=True, text=True, timeout=PATIENCE_S)

    def start(self, *args):
        output = self.folder / f"process-{len(self.processes)}.log"
        with output.open("w") as file:
            process = subprocess.Popen(self._argv(args), stdout=file, stderr=file)
        process.output = output.read_text
        self.processes.append(process)
        return process

    def worker(self, *args):
        process = self.start("run", *args)
        self.until(lambda: "ready" in process.output())
        return process

    def create_topics(self, partitions=None):
        asyncio.run(ensure_topics(self.grid, self.settings, TopicLayout(partitions)))

    def publish(self, records):
        return publish(records, self.grid, self.settings)

    def with_log(self, action):
        async def act():
            async with open_log(self.settings) as log:
                return await action(log)

        return asyncio.run(act())

    def send(self, *outputs):
        self.with_log(lambda log: log.deliver(outputs))

    def records(self, topic):
        async def read():
            return [record async for record in read_topic(topic, self.settings, follow=False)]

        return asyncio.run(read())

    def messages(self, topic):
        return [json.loads(record.value) for record in self.records(topic)]

    def progress(self, stage, topic):
        """Each partition's committed progress and its end."""

        async def ask(log):
            ends = await log.end_offsets(topic)
            progress = await log.progress(stage, topic, ends)
            return [(progress[number], end) for number, end in ends.items()]

        return self.with_log(ask)

    def catch_up(self, stage, topic):
        self.until(lambda: all(progress.done_offset == end for progress, end in self.progress(stage, topic)))

    def _waiting(self):
        stored = {record.key: record.value for record in self.records("episodes") if b"/" in record.key}
        episodes = [json.loads(value)["saved"][0] for value in stored.values() if value]
        return any(episode["waiting_since_ns"] is not None for episode in episodes)

    def settled_events(self):
        """Each event's last revision, once the workers have read everything and wait for nothing."""
        self.catch_up("detect", "waveforms")
        self.catch_up("locate", "arrivals")
        self.until(lambda: not self._waiting())
        revisions = {}
        for event in self.messages("locations"):
            assert revisions.setdefault((event["id"], event["revision"]), event) == event
        last = {event_id: event for (event_id, _), event in sorted(revisions.items())}
        return sorted((e for e in last.values() if e["kind"] != "retracted"), key=lambda e: e["time"])

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not (result := condition()):
            assert time.monotonic() < deadline, "\n".join(process.output() for process in self.processes)
            time.sleep(0.1)
        return result


@pytest.fixture
def site(broker, tmp_path):
    site = Site(broker.address, tmp_path)
    yield site
    for process in site.processes:
        process.kill()
        process.wait()
