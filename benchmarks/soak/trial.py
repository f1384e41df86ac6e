"""One soak, from the start of the brokers to the reading of the topics."""

import asyncio
import math
import os
import random
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.resilience.cluster import GRID, PATIENCE_S, Cluster, Worker
from benchmarks.soak.brokers import Brokers
from benchmarks.soak.load import PERIOD_S, Incident, Stream, simulate_incidents
from benchmarks.soak.strikes import TARGETS, WORKERS_A_STAGE, Strike, Striker
from benchmarks.soak.verdict import lost_faults
from benchmarks.soak.watch import Watch
from faultwave.cli.common import say
from streams.kafka.publisher import publish
from streams.kafka.settings import ALARMS, DEAD_LETTERS, LOCATIONS, STAGES, TopicLayout
from streams.kafka.topics import ensure_topics

# The fewest that give each sensor and each zone a partition of its own.
_LAYOUT = TopicLayout(partitions=7)
_POLL_S = 0.1
# So many may lack their alarm at a strike, so that it finds work in hand.
_INCIDENTS_UNDER_WAY = 3


class Stalled(Exception):
    pass


@dataclass(slots=True)
class Outcome:
    recoveries_s: list[tuple[Strike, float]] = field(default_factory=list)
    stalls: list[str] = field(default_factory=list)
    sent: list[Incident] = field(default_factory=list)
    waits_s: dict[str, float] = field(default_factory=dict)  # from when an incident was due to its alarm
    topics: dict[str, list[bytes]] = field(default_factory=dict)
    crashes: int = 0


def run_soak(strikes: Iterable[Strike], seed: int, folder: Path) -> Outcome:
    incidents = simulate_incidents(seed)
    brokers = Brokers(folder / "kafka")
    cluster = Cluster(brokers, folder)
    with ExitStack() as stack:
        stack.callback(brokers.stop)
        brokers.start()
        stack.callback(cluster.kill_workers)
        asyncio.run(ensure_topics(GRID, cluster.settings, _LAYOUT))
        for stage in STAGES * WORKERS_A_STAGE:
            cluster.start(stage)
        cluster.until(lambda: all(map(Worker.is_ready, cluster.workers)))
        watch = stack.enter_context(closing(Watch(cluster.settings)))
        background = stack.enter_context(ThreadPoolExecutor())
        stream = Stream(incidents)
        stack.callback(stream.ended.set)
        trial = _Trial(cluster, watch, stream, background.submit(publish, stream, GRID, cluster.settings))
        trial.await_alarms(len(GRID.lines), lambda: None)
        return trial.run(strikes, Striker(cluster, brokers, watch, background, random.Random(seed)), seed)


class _Trial:
    def __init__(self, cluster: Cluster, watch: Watch, stream: Stream, publishing: Future[int]) -> None:
        self._cluster = cluster
        self._watch = watch
        self._stream = stream
        self._publishing = publishing
        self._outcome = Outcome(sent=stream.sent)

    def run(self, strikes: Iterable[Strike], striker: Striker, seed: int) -> Outcome:
        outcome, stream, draw = self._outcome, self._stream, random.Random(seed)
        try:
            for strike in strikes:
                self._strike(strike, striker, draw.uniform(0, PERIOD_S))
            self._until(lambda: all(map(striker.is_whole, TARGETS)), "all that was struck to come back")
            self.await_alarms(stream.next_number() + len(GRID.lines), striker.supervise)
        except Stalled as stall:
            outcome.stalls.append(str(stall))
        stream.ended.set()
        self._publishing.exception()
        with suppress(Stalled):  # the verdict names what is missing
            self._until(self._has_settled, "the last alarms")
        for number in range(len(stream.sent)):
            alarmed_s = self._watch.alarmed_s.get(number, math.inf)
            outcome.waits_s[f"incident {number}"] = alarmed_s - stream.due_s(number)
        outcome.crashes = len(striker.crashed)
        return outcome

    def _strike(self, strike: Strike, striker: Striker, pause_s: float) -> None:
        """It has recovered once a later fault on each line is alarmed, and every fault before those."""
        time.sleep(pause_s)  # or every strike would come just after an alarm
        self._until(lambda: striker.is_whole(strike.target), f"the last {strike.target} to come back")
        self._until(self._has_caught_up, "the backlog to be worked off")
        struck_s, clock = time.monotonic(), time.strftime("%H:%M:%S")
        with striker.dealt(strike) as victim:
            first = self._stream.next_number()
            recovery_s = math.inf
            try:
                recovery_s = self.await_alarms(first + len(GRID.lines), striker.supervise) - struck_s
            finally:
                self._outcome.recoveries_s.append((strike, recovery_s))
                say(
                    f"{clock} strike {len(self._outcome.recoveries_s)}: {strike} ({victim}), before incident "
                    f"{first}: {recovery_s:.1f} s, load average {os.getloadavg()[0]:.1f}"
                )

    def await_alarms(self, count: int, meanwhile: Callable[[], None]) -> float:
        """When the last of the first `count` incidents was alarmed."""
        alarmed_s = self._watch.alarmed_s

        def all_alarmed() -> bool:
            meanwhile()
            if self._publishing.done():
                raise Stalled(f"the publisher ended: {self._publishing.exception()}")
            return all(number in alarmed_s for number in range(count))

        self._until(all_alarmed, f"the alarms up to incident {count - 1}")
        return max(alarmed_s[number] for number in range(count))

    def _has_caught_up(self) -> bool:
        """Or a fault could wait out two strikes, and its wait would say nothing of either."""
        overdue = range(self._stream.next_number() - _INCIDENTS_UNDER_WAY)
        return all(number in self._watch.alarmed_s for number in overdue)

    def _has_settled(self) -> bool:
        is_idle, topics = self._cluster.is_idle(), self._outcome.topics
        for topic in (LOCATIONS, ALARMS, DEAD_LETTERS):
            topics[topic] = [record.value for record in self._cluster.records(topic)]
        return is_idle and not lost_faults(self._stream.sent, topics[LOCATIONS], topics[ALARMS])

    def _until(self, condition: Callable[[], bool], awaited: str) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while not condition():
            if time.monotonic() > deadline_s:
                raise Stalled(f"waited {PATIENCE_S} s for {awaited}")
            time.sleep(_POLL_S)
