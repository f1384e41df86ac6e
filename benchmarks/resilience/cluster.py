"""A broker and workers of our own, as processes on this machine."""

import asyncio
import json
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from streams.files.grid.grid_file import load_grid
from streams.kafka.follow import read_topic
from streams.kafka.log import Record, open_log
from streams.kafka.settings import ARRIVALS, DETECT, EPISODES, LOCATE, WAVEFORMS, KafkaSettings, TopicLayout
from streams.kafka.topics import ensure_topics

GRID_PATH = Path(__file__).parent / "grid.toml"
GRID = load_grid(GRID_PATH)
PATIENCE_S = 120
KAFKA_SCRIPT = Path(__file__).parents[2] / "scripts" / "kafka"

_FAULTWAVE = Path(sys.executable).parent / "faultwave"


class Broker(Protocol):
    @property
    def address(self) -> str: ...

    def start(self) -> None: ...

    def stop(self) -> None: ...


class LocalBroker:
    def __init__(self, folder: Path) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.address = f"127.0.0.1:{port}"
        self._options = ["--port", str(port), "--dir", str(folder)]

    def start(self) -> None:
        subprocess.run([KAFKA_SCRIPT, "start", *self._options], check=True, stdout=sys.stderr)

    def stop(self) -> None:
        subprocess.run([KAFKA_SCRIPT, "stop", *self._options], check=True, stdout=sys.stderr)


@dataclass(frozen=True, slots=True)
class Worker:
    stage: str
    process: subprocess.Popen[bytes]
    log: Path

    def is_ready(self) -> bool:
        return "ready, with" in self.log.read_text()


class Cluster:
    def __init__(self, broker: Broker, folder: Path) -> None:
        self.broker = broker
        self.settings = KafkaSettings(broker.address, f"r{uuid.uuid4().hex[:8]}.")
        self.workers: list[Worker] = []
        self._folder = folder

    def start(self, stage: str) -> Worker:
        log = self._folder / f"{self.settings.prefix}{len(self.workers)}.log"
        place = ["--grid", str(GRID_PATH), "--broker", self.settings.broker, "--prefix", self.settings.prefix]
        with log.open("w") as file:
            process = subprocess.Popen([_FAULTWAVE, "run", stage, "--no-metrics", *place], stderr=file)
        self.workers.append(Worker(stage, process, log))
        return self.workers[-1]

    def kill_workers(self) -> None:
        for worker in self.workers:
            worker.process.kill()
            worker.process.wait()

    def running(self, stage: str) -> list[Worker]:
        return [worker for worker in self.workers if worker.stage == stage and worker.process.poll() is None]

    def until(self, condition: Callable[[], bool]) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while not condition():
            if time.monotonic() > deadline_s:
                raise TimeoutError("\n".join(worker.log.read_text() for worker in self.workers))
            time.sleep(0.2)

    def records(self, topic: str) -> list[Record]:
        async def read() -> list[Record]:
            return [record async for record in read_topic(topic, self.settings, follow=False)]

        return asyncio.run(read())

    def is_idle(self) -> bool:
        """Whether both stages have read everything, and no episode waits."""

        async def has_read_all() -> bool:
            async with open_log(self.settings) as log:
                for stage, topic in ((DETECT, WAVEFORMS), (LOCATE, ARRIVALS)):
                    ends = await log.end_offsets(topic)
                    progress = await log.progress(stage, topic, ends)
                    if any(progress[number].done_offset < end for number, end in ends.items()):
                        return False
            return True

        if not asyncio.run(has_read_all()):
            return False
        stored = {
            record.key: record.value for record in self.records(EPISODES) if b"/" in (record.key or b"")
        }
        episodes = [json.loads(value)["saved"][0] for value in stored.values() if value]
        return all(episode["waiting_since_ns"] is None for episode in episodes)


@contextmanager
def running_cluster(broker: Broker, folder: Path) -> Iterator[Cluster]:
    """One worker a stage, on topics of their own."""
    cluster = Cluster(broker, folder)
    asyncio.run(ensure_topics(GRID, cluster.settings, TopicLayout()))
    try:
        cluster.start(DETECT)
        cluster.start(LOCATE)
        cluster.until(lambda: all(worker.is_ready() for worker in cluster.workers))
        yield cluster
    finally:
        cluster.kill_workers()
