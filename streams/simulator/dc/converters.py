"""The converters' controllers, as far as requests for a disturbance go."""

from collections import deque

from processors.dc.injection import InjectionRequest
from processors.grid import Grid
from streams.simulator.conditions import ZeroMode


class Converters:
    """Give it to `simulate_stream`. Any thread may `ask`, and the stream answers in its next chunk."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._waiting: deque[InjectionRequest] = deque()
        self._events: set[str] = set()
        self.answered: list[ZeroMode] = []

    def ask(self, request: InjectionRequest) -> None:
        self._waiting.append(request)

    def due(self, now_ns: int) -> list[ZeroMode]:
        """A request is dropped if it is late, a repeat, or for a converter that gave no leave."""
        first = len(self.answered)
        while self._waiting:
            request = self._waiting.popleft()
            bus = self._grid.buses.get(request.converter)
            is_fresh = now_ns <= request.expires_ns and request.event not in self._events
            if bus and bus.injection and is_fresh and request.duration_ms > 0:
                self._events.add(request.event)
                duration_ms = min(request.duration_ms, bus.injection.max_duration_ms)
                self.answered.append(ZeroMode(bus.id, now_ns, duration_ms))
        return self.answered[first:]
