"""Streams faults through a cluster, disturbs it, and holds the outcome against the broker-less run."""

import json
import random
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from benchmarks.resilience.cluster import GRID, Cluster
from benchmarks.resilience.scenarios import Scenario
from processors.model.events import Event
from processors.model.records import Chunk
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.drivers.runner import locate_all
from streams.kafka.publisher import publish
from streams.kafka.settings import DEAD_LETTERS, LOCATIONS
from streams.simulator import Conditions, Fault, simulate_stream
from streams.wire.events import encode_event

_START_NS = 1_780_000_000 * NS_PER_S
_SPACING_NS = 100 * NS_PER_MS
_CHUNK_SAMPLES = 4000
# The signal is sent at a tenth of its own pace, which is one fault a second.
_SLOWDOWN = 10
# One sensor's link is slower, so that the locator is in mid-window for half of the time.
_LAGGARD, _LAG_NS = "Mid.L1", 50 * NS_PER_MS


@dataclass(frozen=True, slots=True)
class Load:
    chunks: list[Chunk]
    expected: list[Event]


@dataclass(frozen=True, slots=True)
class Outcome:
    sent: int
    lost: int  # faults of the broker-less run with no equal event
    duplicated: int  # standing events besides those
    conflicts: int  # an id and revision with two contents
    dead_letters: int
    repeats: int  # messages sent again with the same content, which is allowed
    recovery_s: float  # the longest that a fault waited for its first event, once its samples were due


def simulate_load(count: int, seed: int) -> Load:
    draw = random.Random(seed)
    faults = []
    for number in range(count):
        line = draw.choice(list(GRID.lines.values()))
        time_ns = _START_NS + number * _SPACING_NS + round(draw.uniform(0.4, 0.5) * _SPACING_NS)
        faults.append(Fault(line.id, draw.uniform(0.02, 0.98) * line.length_km, time_ns))
    chunks = list(simulate_stream(GRID, faults, Conditions(), _START_NS, count * _SPACING_NS, _CHUNK_SAMPLES))
    return Load(sorted(chunks, key=_due_ns), locate_all(GRID, chunks))


def _due_ns(chunk: Chunk) -> int:
    return chunk.end_ns + (chunk.sensor == _LAGGARD) * _LAG_NS


def run_trial(cluster: Cluster, load: Load, scenario: Scenario, strike_ns: int) -> Outcome:
    """`scenario` begins when the chunks up to `strike_ns` have been sent."""
    struck: list[Future[None]] = []
    began_ns = 0

    def wall_ns(signal_ns: int) -> int:
        return began_ns + _SLOWDOWN * (signal_ns - _START_NS)

    def paced(pool: ThreadPoolExecutor) -> Iterator[Chunk]:
        nonlocal began_ns
        began_ns = time.time_ns()
        for chunk in load.chunks:
            time.sleep(max(0, wall_ns(_due_ns(chunk)) - time.time_ns()) / NS_PER_S)
            if not struck and _due_ns(chunk) > strike_ns:
                struck.append(pool.submit(scenario, cluster))
            yield chunk

    with ThreadPoolExecutor(1) as pool:
        publish(paced(pool), GRID, cluster.settings)
    struck[0].result()
    cluster.until(cluster.is_idle)
    records = cluster.records(LOCATIONS)
    messages = [json.loads(record.value) for record in records]
    revisions = {(message["id"], message["revision"]): message for message in messages}
    last = {event_id: message for (event_id, _), message in sorted(revisions.items())}
    found = Counter(_content(message) for message in last.values() if message["kind"] != "retracted")
    expected = Counter(_content(json.loads(encode_event(event))) for event in load.expected)
    first_ns: dict[str, int] = {}
    for record, message in zip(records, messages, strict=True):
        for fit in message["arrivals"]:
            first_ns.setdefault(fit["capture"], record.time_ns)
    waits_ns = [
        first_ns[event.arrivals[0].capture] - wall_ns(event.time_ns)
        for event in load.expected
        if event.arrivals[0].capture in first_ns
    ]
    distinct = len({record.value for record in records})
    return Outcome(
        sent=len(load.expected),
        lost=(expected - found).total(),
        duplicated=(found - expected).total(),
        conflicts=distinct - len(revisions),
        dead_letters=len(cluster.records(DEAD_LETTERS)),
        repeats=len(records) - distinct,
        recovery_s=max(waits_ns, default=0) / NS_PER_S,
    )


def _content(message: dict[str, Any]) -> str:
    """Ids and revisions follow the order of arrival, which Kafka does not keep across sensors."""
    return json.dumps(message | {"id": "", "revision": 0})
