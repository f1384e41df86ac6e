"""What goes wrong. A worker that ends is replaced at once, as a supervisor would."""

import signal
from collections.abc import Callable
from functools import partial

from benchmarks.resilience.cluster import PATIENCE_S, Cluster, Worker
from streams.kafka.settings import DETECT, LOCATE, LOCATIONS

Scenario = Callable[[Cluster], None]


def kill(stage: str, cluster: Cluster) -> None:
    cluster.running(stage)[0].process.kill()
    cluster.until(cluster.start(stage).is_ready)


def _stop_cleanly(workers: list[Worker]) -> None:
    for worker in workers:
        worker.process.terminate()
    for worker in workers:
        if worker.process.wait(PATIENCE_S) or "Traceback" in worker.log.read_text():
            raise RuntimeError(f"a worker did not stop cleanly:\n{worker.log.read_text()}")


def terminate(cluster: Cluster) -> None:
    old = cluster.running(DETECT) + cluster.running(LOCATE)
    _stop_cleanly(old)
    new = [cluster.start(worker.stage) for worker in old]
    cluster.until(lambda: all(worker.is_ready() for worker in new))


def join_and_leave(cluster: Cluster) -> None:
    old = cluster.running(DETECT) + cluster.running(LOCATE)
    new = [cluster.start(worker.stage) for worker in old]
    cluster.until(lambda: all(worker.is_ready() for worker in new))
    _stop_cleanly(old)


def restart_broker(cluster: Cluster) -> None:
    cluster.broker.stop()
    cluster.broker.start()


def freeze_locator(cluster: Cluster) -> None:
    """It wakes once another has taken its partitions and published from them."""
    (frozen,) = cluster.running(LOCATE)
    joins = frozen.log.read_text().count("ready, with")
    frozen.process.send_signal(signal.SIGSTOP)
    published = len(cluster.records(LOCATIONS))
    cluster.until(cluster.start(LOCATE).is_ready)
    cluster.until(lambda: len(cluster.records(LOCATIONS)) > published)
    frozen.process.send_signal(signal.SIGCONT)
    cluster.until(lambda: frozen.log.read_text().count("ready, with") > joins)


SCENARIOS: dict[str, Scenario] = {
    "undisturbed": lambda _: None,
    "detector killed": partial(kill, DETECT),
    "locator killed": partial(kill, LOCATE),
    "locator frozen": freeze_locator,
    "workers join and leave": join_and_leave,
    "SIGTERM": terminate,
    "broker restarted": restart_broker,
}
