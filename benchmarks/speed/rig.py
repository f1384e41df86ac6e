"""What the Kafka benchmarks share: a broker, a grid of ten sensors, and the processes under test."""

import asyncio
import os
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.resilience.cluster import PATIENCE_S, LocalBroker
from streams.files.grid.grid_file import load_grid
from streams.kafka.settings import KafkaSettings, TopicLayout
from streams.kafka.topics import ensure_topics

CHUNK_SAMPLES = 16_384
_LENGTHS_KM = (100.0, 70.0, 120.0, 55.0, 90.0)


def _chain_of_lines() -> str:
    parts = ['name = "Chain"\nfrequency_hz = 50']
    parts += [f'[[bus]]\nid = "B{number}"\nother_lines = 2' for number in range(len(_LENGTHS_KM) + 1)]
    for number, length_km in enumerate(_LENGTHS_KM):
        parts.append(
            f'[[line]]\nid = "L{number}"\nfrom = "B{number}"\nto = "B{number + 1}"\nkv = 400\n'
            f'sections = [{{ medium = "overhead", length_km = {length_km}, velocity_km_per_ms = 296.0 }}]'
        )
        parts += [
            f'[[sensor]]\nid = "B{bus}.L{number}"\nline = "L{number}"\nat_km = {at_km}\n'
            'channels = { ia = "IA", ib = "IB", ic = "IC" }'
            for bus, at_km in ((number, 0.0), (number + 1, length_km))
        ]
    return "\n\n".join(parts)


class Process:
    """Its figures come from /proc, so they need Linux."""

    def __init__(self, words: list[str | Path], log: Path) -> None:
        self._log = log
        with log.open("w") as file:
            self._process = subprocess.Popen(words, stderr=file)
        self._proc = Path(f"/proc/{self._process.pid}")

    def wait_until_ready(self) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while "ready, with" not in self._log.read_text():
            if self._process.poll() is not None or time.monotonic() > deadline_s:
                raise RuntimeError(f"a process did not start:\n{self._log.read_text()}")
            time.sleep(0.02)

    def cpu_s(self) -> float:
        user, system = (self._proc / "stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def peak_bytes(self) -> int:
        return int((self._proc / "status").read_text().partition("VmHWM:")[2].split()[0]) * 1024

    def stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(PATIENCE_S)
        finally:
            self._process.kill()


class Rig:
    def __init__(self, address: str, folder: Path) -> None:
        self._address = address
        self._folder = folder
        self._grid_path = folder / "grid.toml"
        self._grid_path.write_text(_chain_of_lines())
        self.grid = load_grid(self._grid_path)
        self.processes: list[Process] = []

    def new_topics(self) -> KafkaSettings:
        settings = KafkaSettings(self._address, f"s{uuid.uuid4().hex[:8]}.")
        asyncio.run(ensure_topics(self.grid, settings, TopicLayout()))
        return settings

    def worker(self, stage: str, settings: KafkaSettings) -> Process:
        place = ["--grid", str(self._grid_path), "--broker", settings.broker, "--prefix", settings.prefix]
        return self._start(Path(sys.executable).parent / "faultwave", "run", stage, "--no-metrics", *place)

    def bare(self, group: str, settings: KafkaSettings, *topics: str) -> Process:
        script = Path(__file__).with_name("bare.py")
        return self._start(
            sys.executable, "-P", script, settings.broker, settings.group(group), *map(settings.topic, topics)
        )

    def _start(self, *words: str | Path) -> Process:
        self.processes.append(Process(list(words), self._folder / f"{len(self.processes)}.log"))
        return self.processes[-1]


@contextmanager
def running_rig() -> Iterator[Rig]:
    with TemporaryDirectory(prefix="faultwave-speed-") as folder:
        broker = LocalBroker(Path(folder) / "kafka")
        rig = Rig(broker.address, Path(folder))
        try:
            broker.start()
            yield rig
        finally:
            try:
                for process in rig.processes:
                    process.stop()
            finally:
                broker.stop()
