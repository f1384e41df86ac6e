"""Judges whether a worker is ready and alive: by progress where it has work, and by Kafka's answers."""

from collections.abc import Callable, Iterable

from streams.kafka.settings import WEBHOOK

# A broker that has not answered for this long is away.
BROKER_AWAY_S = 10.0
# Longer than a stage takes to notice records that its consumer dropped, and to read them itself.
STALLED_S = 20.0
# Several times what a failover or a rebalance takes, so that a restart interrupts neither.
STUCK_S = 120.0


class Vitals:
    """What the routes know of this process's stages. Times are monotonic."""

    def __init__(self, stages: Iterable[str], is_stopping: Callable[[], bool], now_s: float) -> None:
        self.busy_since_s: dict[str, float] = {}
        self._joining = set(stages)
        self._owned: dict[str, set[int]] = {}
        # For each partition with work waiting: the offset that it stands at, and since when.
        self._standing: dict[tuple[str, int], tuple[int, float]] = {}
        self._is_stopping = is_stopping
        self._started_s = now_s
        self._answered_s: float | None = None

    def assigned(self, stage: str, partitions: Iterable[int]) -> None:
        """Also where the group leaves it none."""
        self._joining.discard(stage)
        self._owned[stage] = set(partitions)

    def measured(self, stage: str, partition: int, done_offset: int, end_offset: int, now_s: float) -> None:
        place = (stage, partition)
        # Alarms that wait for the webhook's receiver are no fault of the worker.
        if done_offset >= end_offset or partition not in self._owned.get(stage, ()) or stage == WEBHOOK:
            self._standing.pop(place, None)
        elif place not in self._standing or self._standing[place][0] != done_offset:
            self._standing[place] = (done_offset, now_s)

    def broker_answered(self, now_s: float) -> None:
        self._answered_s = now_s

    def why_not_ready(self, now_s: float) -> str | None:
        if self._is_stopping():
            return "stopping"
        if self._joining:
            return self._not_joined()
        if self._answered_s is None or now_s - self._answered_s > BROKER_AWAY_S:
            return "Kafka does not answer"
        return self._held_up(now_s - STALLED_S)

    def why_not_live(self, now_s: float) -> str | None:
        """A worker cannot tell an absent cluster from a fault in its own clients, which a restart cures."""
        limit_s = now_s - STUCK_S
        if (self._started_s if self._answered_s is None else self._answered_s) < limit_s:
            return "Kafka does not answer"
        if self._joining and self._started_s < limit_s:
            return self._not_joined()
        return self._held_up(limit_s)

    def _not_joined(self) -> str:
        return f"not yet in its consumer group: {', '.join(sorted(self._joining))}"

    def _held_up(self, limit_s: float) -> str | None:
        for (stage, partition), (_, since_s) in self._standing.items():
            if since_s < limit_s:
                return f"{stage} makes no progress in partition {partition}"
        for stage, since_s in self.busy_since_s.items():
            if since_s < limit_s:
                return f"{stage} is stuck"
        return None
