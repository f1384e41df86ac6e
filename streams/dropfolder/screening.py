"""Edge mode for drop folders: one set of detectors follows the recordings from file to file."""

from collections.abc import Callable, Iterable

from processors.model.records import Arrival, Chunk
from streams.drivers.edge import Edge, Outgoing, Report

# A file lands a little late, and is found only at the next listing.
_LATE_FILE_S = 3.0


class Screening:
    def __init__(
        self,
        edge: Edge,
        deliver: Callable[[list[Outgoing], Report], int],
        settle_s: float,
        report: Report,
    ) -> None:
        """`deliver` returns only once the destination holds them all, and raises otherwise."""
        self._edge, self._deliver, self._report = edge, deliver, report
        self._grace_s = settle_s + _LATE_FILE_S
        self._unsent: list[Outgoing] = []  # a detector gives each only once, so they outlast an outage
        self._holds_before = edge.holds

    def send(self, records: Iterable[Chunk | Arrival], report: Report) -> int:
        """The count of records screened."""
        self._send_unsent(self._report)
        self._holds_before, count = self._edge.holds, 0
        for record in records:
            self._unsent += self._edge.feed([record], report)
            count += 1
        self._send_unsent(report)
        return count

    def is_done_later(self) -> Callable[[], bool]:
        """Gives a test of whether the destination has everything from the last `send`, to its very end."""
        holds = self._edge.holds - self._holds_before
        return lambda: not self._unsent and holds.isdisjoint(self._edge.holds)

    def attend(self) -> None:
        self._send_unsent(self._report)
        self._unsent += self._edge.attend(self._grace_s, self._report)
        self._send_unsent(self._report)

    def _send_unsent(self, report: Report) -> None:
        if self._unsent:
            sending = self._unsent
            # An old heartbeat would look like a slow clock.
            self._unsent = [record for record in sending if not isinstance(record, Chunk)]
            self._deliver(sending, report)
            self._unsent = []
