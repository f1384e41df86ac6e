"""Which strikes come in which order, and how each is dealt and undone."""

import json
import random
import re
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Timer

from benchmarks.resilience.cluster import Cluster, Worker
from benchmarks.soak.brokers import Brokers
from benchmarks.soak.watch import Watch
from faultwave.cli.common import say
from streams.kafka.settings import ALARM, ALARMS, ARRIVALS, DETECT, LOCATE, LOCATIONS, STAGES, WAVEFORMS
from streams.kafka.tuning import Tuning

BROKER = "broker"
TARGETS = (*STAGES, BROKER)
KILL, STOP, SHORT_FREEZE, LONG_FREEZE = ACTIONS = ("kill", "clean stop", "short freeze", "long freeze")
WORKERS_A_STAGE = 2

_INPUTS = {DETECT: WAVEFORMS, LOCATE: ARRIVALS, ALARM: LOCATIONS}
# A broker's session is 9 s, a second less than a worker's. The longer of these outlast a worker's lease.
_SHORT_FREEZE_S = (1.0, 8.0)
_LEAST_LONG_FREEZE_S = Tuning().session_timeout_s + 2


@dataclass(frozen=True, slots=True)
class Strike:
    target: str
    action: str

    def __str__(self) -> str:
        return f"{self.target}, {self.action}"


def shuffled_strikes(draw: random.Random) -> Iterator[Strike]:
    """Every kind equally often. No target comes twice running, so it restarts while another is struck."""
    last = None
    while True:
        actions = {target: draw.sample(ACTIONS, len(ACTIONS)) for target in TARGETS}
        for _ in ACTIONS:
            while (targets := draw.sample(TARGETS, len(TARGETS)))[0] == last:
                pass
            last = targets[-1]
            yield from (Strike(target, actions[target].pop()) for target in targets)


class Striker:
    """Strikes only what has work to do: a spare worker or an idle broker would prove nothing."""

    def __init__(
        self, cluster: Cluster, brokers: Brokers, watch: Watch, background: Executor, draw: random.Random
    ) -> None:
        self._cluster = cluster
        self._brokers = brokers
        self._watch = watch
        self._background = background
        self._draw = draw
        self._used = {topic: watch.used_partitions(topic) for topic in (*_INPUTS.values(), ALARMS)}
        self._restart: Future[None] | None = None
        self._in_service = list(cluster.workers)
        self.crashed: list[Worker] = []

    def supervise(self) -> None:
        """Replace the workers that ended unstruck."""
        for worker in [worker for worker in self._in_service if worker.process.poll() is not None]:
            say(f"a {worker.stage} worker ended by itself: see {worker.log}")
            self.crashed.append(worker)
            self._replace(worker)

    def is_whole(self, target: str) -> bool:
        self.supervise()
        if target != BROKER:
            workers = self._workers(target)
            owned = {number for worker in workers for number in _partitions(worker)}
            return all(map(Worker.is_ready, workers)) and owned >= set(self._used[_INPUTS[target]])
        if self._restart:
            if not self._restart.done():
                return False
            self._restart.result()
        return self._watch.is_in_sync()

    @contextmanager
    def dealt(self, strike: Strike) -> Iterator[str]:
        """Gives the victim's name. A broker, or the victim of a long freeze, is out until the block ends."""
        if strike.target == BROKER:
            topic = self._draw.choice(list(self._used))
            node = self._watch.leader(topic, self._draw.choice(self._used[topic]))
            with self._broker_struck(node, strike.action):
                yield f"broker-{node}"
        else:
            used = set(self._used[_INPUTS[strike.target]])
            workers = self._workers(strike.target)
            worker = self._draw.choices(workers, [len(used & _partitions(each)) for each in workers])[0]
            with self._worker_struck(worker, strike.action):
                yield worker.log.name

    @contextmanager
    def _broker_struck(self, node: int, action: str) -> Iterator[None]:
        if action in (SHORT_FREEZE, LONG_FREEZE):
            with self._frozen(lambda number: self._brokers.signal(node, number), action):
                yield
            return
        if action == KILL:
            self._brokers.signal(node, signal.SIGKILL)
        else:
            self._brokers.stop("--only", str(node))
        yield
        self._restart = self._background.submit(self._brokers.restart, node)

    @contextmanager
    def _worker_struck(self, worker: Worker, action: str) -> Iterator[None]:
        if action in (SHORT_FREEZE, LONG_FREEZE):
            with self._frozen(worker.process.send_signal, action):
                yield
            return
        worker.process.send_signal(signal.SIGKILL if action == KILL else signal.SIGTERM)
        self._replace(worker)
        yield

    @contextmanager
    def _frozen(self, send_signal: Callable[[int], None], action: str) -> Iterator[None]:
        send_signal(signal.SIGSTOP)
        if action == SHORT_FREEZE:
            timer = Timer(self._draw.uniform(*_SHORT_FREEZE_S), send_signal, [signal.SIGCONT])
            timer.start()
            yield
            timer.join()
        else:
            until_s = time.monotonic() + _LEAST_LONG_FREEZE_S
            try:
                yield
                time.sleep(max(0, until_s - time.monotonic()))
            finally:
                send_signal(signal.SIGCONT)

    def _workers(self, stage: str) -> list[Worker]:
        return [worker for worker in self._in_service if worker.stage == stage]

    def _replace(self, worker: Worker) -> None:
        self._in_service[self._in_service.index(worker)] = self._cluster.start(worker.stage)


def _partitions(worker: Worker) -> set[int]:
    shares = re.findall(r"ready, with partitions (\[.*?\])", worker.log.read_text())
    return set(json.loads(shares[-1])) if shares else set()
