"""One locate worker in a storm on 1,000 substations, against the same faults on a tenth of that grid."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from benchmarks.options import Options
from benchmarks.speed.torus import SIMULATED, Heard, Torus, ends_alone, simulated, times_alone
from faultwave.cli.tables import print_table
from processors.association import Locator, Timeout
from processors.grid import Grid
from processors.model.events import Event
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.drivers.collector import collect_less_often
from streams.drivers.runner import last_revisions
from streams.files.grid.grid_file import parse_grid
from streams.simulator import Fault
from streams.simulator.conditions import draws
from streams.simulator.faults import DEFAULT_START_NS
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival
from streams.wire.events import encode_event

LARGE = Torus(25, 40)
FAULTS, QUICK_FAULTS = 4, 1
QUICK_SHARE = 0.1
WARMING_EVENTS = 30
# Fifteen faults a second, with no two so close that their waves meet on the small grid.
GAP_MS = (30, 100)
WAIT_NS = 2 * NS_PER_S
# A fault is right within about one span of its place.
RIGHT_KM = 0.3

# Each load's name, what it keeps of a fault's arrivals, and its count of events.
LOADS: tuple[tuple[str, Callable[[Heard], Heard], int], ...] = (
    ("Waveforms, all in reach", lambda heard: heard, 40),
    ("Times alone, all in reach", times_alone, 60),
    ("Waveforms, both ends", ends_alone, 300),
    ("Times alone, both ends", lambda heard: times_alone(ends_alone(heard)), 300),
)
HEADERS = ("Storm", "Arrivals", "Right", "Events/s", "On a tenth", "Cost ratio", "Decoding %", "Load s")


class Worker:
    """What a locate worker does between its two topics, with the CPU time that it takes."""

    def __init__(self, torus: Torus) -> None:
        text = torus.grid_text()
        start_s = time.process_time()
        self.grid: Grid = parse_grid(text)
        self._locator = Locator(self.grid)
        self.load_s = time.process_time() - start_s
        self.spent_s = self.decoding_s = 0.0
        self._faults: list[Fault] = []
        self._events: list[Event] = []
        self._waits: deque[tuple[int, str]] = deque()
        self._waiting: set[str] = set()

    def take(self, heard: Heard) -> None:
        self._faults.append(heard.fault)
        zone = self.grid.zone_of[heard.fault.line]  # a torus is one zone
        messages = [(encode_arrival(arrival), arrival.time_ns) for arrival in heard.arrivals]
        start_s = time.process_time()
        records = [(decode_arrival_or_timeout(message), now_ns) for message, now_ns in messages]
        self.decoding_s += time.process_time() - start_s
        for record, now_ns in records:
            step = self._locator.step(zone, record, now_ns)
            self._publish(step.events)
            for episode in step.saved:
                if episode.waiting_since_ns is not None and episode.key not in self._waiting:
                    self._waiting.add(episode.key)
                    self._waits.append((now_ns + WAIT_NS, episode.key))
        self.spent_s += time.process_time() - start_s
        self.time_out(heard.fault.time_ns)

    def time_out(self, now_ns: int | None = None) -> None:
        """End the waits that are over, or all of them."""
        start_s = time.process_time()
        while self._waits and (now_ns is None or self._waits[0][0] <= now_ns):
            due_ns, key = self._waits.popleft()
            self._waiting.remove(key)
            self._publish(self._locator.step("", Timeout(key), due_ns).events)
        self.spent_s += time.process_time() - start_s

    def _publish(self, events: Sequence[Event]) -> None:
        for event in events:
            encode_event(event)
        self._events += events

    def right(self) -> int:
        """Faults with one event, at their place, less any events besides."""
        events = last_revisions(self._events)
        found = sum(sum(_is_of(event, fault) for event in events) == 1 for fault in self._faults)
        return found - max(0, len(events) - len(self._faults))


def _is_of(event: Event, fault: Fault) -> bool:
    return (
        (event.kind, event.line) == ("fault", fault.line)
        and abs(event.time_ns - fault.time_ns) < NS_PER_MS
        and event.distance_km is not None
        and abs(event.distance_km - fault.km) < RIGHT_KM
    )


def storm(torus: Torus, faults: Sequence[Heard], count: int, seed: int) -> Iterator[Heard]:
    """The same faults at the same times on any torus, strewn over all of it."""
    random, cells, time_ns = draws(seed, "storm"), torus.cells(), DEFAULT_START_NS
    for index in range(count):
        time_ns += round(random.uniform(*GAP_MS) * NS_PER_MS)
        yield torus.moved(faults[index % len(faults)], cells[int(random.random() * len(cells))], time_ns)


def measure(name: str, faults: Sequence[Heard], count: int, seed: int) -> tuple[str, ...]:
    """The two grids take turns, so that a busy machine slows them alike."""
    large, small = Worker(LARGE), Worker(SIMULATED)
    load_s = 0.0
    for large_turn, small_turn in zip(
        *(storm(torus, faults, count, seed) for torus in (LARGE, SIMULATED)), strict=True
    ):
        large.take(large_turn)
        load_s = load_s or large.load_s + large.spent_s
        small.take(small_turn)
    large.time_out()
    small.time_out()
    return (
        name,
        f"{sum(len(heard.arrivals) for heard in faults) / len(faults):.0f}",
        f"{large.right()} and {small.right()} of {count}",
        f"{count / large.spent_s:.1f}",
        f"{count / small.spent_s:.1f}",
        f"{large.spent_s / small.spent_s:.2f}",
        f"{100 * large.decoding_s / large.spent_s:.0f}",
        f"{load_s:.2f}",
    )


def run(options: Options) -> None:
    faults = list(simulated(QUICK_FAULTS if options.quick else FAULTS, options.seed))
    share = QUICK_SHARE if options.quick else 1
    # A worker loads its compiled kernel once, within its first few dozen events, and neither grid should pay.
    warming = Worker(SIMULATED)
    for heard in storm(SIMULATED, [*map(times_alone, faults)], WARMING_EVENTS, options.seed):
        warming.take(heard)
    warming.time_out()
    collect_less_often()  # as a locate worker does
    rows = [
        measure(name, [*map(kept, faults)], round(share * count), options.seed) for name, kept, count in LOADS
    ]
    print_table(HEADERS, [*rows, ("Target", "-", "all", "200", "-", "1.5", "-", "2")], numeric=HEADERS[1:])
