"""A storm's detector and locate worker, on whichever tree is on the path. It prints JSON.

`detect GRID CHUNKS` gives the arrivals of pickled chunk messages. `locate GRID LOG` takes a pickled list of
log times and arrival messages through all that a locate worker does between its two topics.
"""

import json
import pickle
import sys
import time
from collections import deque
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import Any

from processors.association import Locator, Timeout
from processors.detection import Detector
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival
from streams.wire.chunks import decode_chunk
from streams.wire.events import encode_event

WAIT_NS = 2 * 10**9
# Some kernels are loaded only once there is work enough, which a worker has within its first seconds.
WARMING_SHARE = 0.15


def _moved(name: str, *modules: str) -> Any:
    """From the first of the modules that this tree has."""
    root = Path(import_module("streams").__path__[0]).parent
    home = next(module for module in modules if (root / f"{module.replace('.', '/')}.py").exists())
    return getattr(import_module(home), name)


parse_grid = _moved("parse_grid", "streams.files.grid.grid_file", "streams.files.grid_file")


def detect(grid_text: str, messages: list[bytes]) -> list[str]:
    grid = parse_grid(grid_text)
    return [
        encode_arrival(found.arrival).decode()
        for chunk in map(decode_chunk, messages)
        for found in Detector(grid, chunk.sensor).feed(chunk)
    ]


def work(grid_text: str, log: list[tuple[int, bytes]]) -> dict[str, Any]:
    """CPU seconds, and each event's last revision."""
    start_s = time.process_time()
    grid = parse_grid(grid_text)
    locator = Locator(grid)
    (zone,) = set(grid.zone_of.values())
    warm_up = _moved("warm_up_locator", "streams.kafka.stages.warm_up", "streams.kafka.warm_up")
    warm_up(*[grid][: len(signature(warm_up).parameters)])  # the released one takes no grid
    loaded_s = time.process_time()
    waits: deque[tuple[int, str]] = deque()
    waiting: set[str] = set()
    latest: dict[str, bytes] = {}
    rejected = 0

    def step(record: Any, now_ns: int) -> None:
        nonlocal rejected
        done = locator.step(zone, record, now_ns)
        rejected += done.rejected is not None
        for event in done.events:
            latest[event.id] = encode_event(event)
        for episode in done.saved:
            if episode.waiting_since_ns is not None and episode.key not in waiting:
                waiting.add(episode.key)
                waits.append((now_ns + WAIT_NS, episode.key))

    def time_out() -> None:
        due_ns, key = waits.popleft()
        waiting.remove(key)
        step(Timeout(key), due_ns)

    for now_ns, message in log:
        while waits and waits[0][0] <= now_ns:
            time_out()
        step(decode_arrival_or_timeout(message), now_ns)
    while waits:
        time_out()
    spent_s = time.process_time() - loaded_s
    events = [json.loads(message) | {"arrivals": None} for message in latest.values()]
    return {"load_s": loaded_s - start_s, "spent_s": spent_s, "rejected": rejected, "events": events}


def locate(grid_text: str, log: list[tuple[int, bytes]]) -> dict[str, Any]:
    """Caches are kept by grid, so they are cold again after the warming."""
    work(grid_text, log[: round(WARMING_SHARE * len(log))])
    _moved("collect_less_often", "streams.drivers.collector", "streams.collector")()
    return work(grid_text, log)


if __name__ == "__main__":
    job, grid_path, input_path = sys.argv[1:]
    jobs: dict[str, Any] = {"detect": detect, "locate": locate}
    json.dump(jobs[job](Path(grid_path).read_text(), pickle.loads(Path(input_path).read_bytes())), sys.stdout)
