"""`faultwave simulate --broker`."""

import signal
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress

from faultwave.cli.common import ProblemLog, printable, say
from faultwave.cli.simulate.truth import TruthPrinter, truth_of
from processors.grid import Grid
from processors.model.records import Chunk
from processors.model.timebase import NS_PER_S
from streams.kafka.settings import KafkaSettings
from streams.simulator import (
    Conditions,
    Converters,
    Fault,
    simulate_stream,
)
from streams.simulator.faults import starting_at

# Detectors learn each sensor's noise before the first fault of a stream.
_QUIET_START_NS = NS_PER_S
_LAG_WARNING_NS = 2 * NS_PER_S


def stream(
    grid: Grid,
    faults: Iterable[Fault],
    conditions: Conditions,
    kafka: KafkaSettings,
    duration_s: float | None,
    show: TruthPrinter,
    *,
    edge: bool,
) -> None:
    from streams.drivers.edge import Edge
    from streams.kafka.publisher import publish
    from streams.simulator.dc.requests import answering

    duration_ns = None if duration_s is None else round(duration_s * NS_PER_S)
    say(f"Streaming to {kafka.broker} at {float(conditions.rate_on(grid)):,.0f} Hz. Ctrl-C stops.")
    # A container is stopped with SIGTERM.
    usual_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    converters = Converters(grid)
    listening = answering(converters, kafka, lambda text: say(f"warning: {printable(text)}"))
    may_be_asked = any(bus.injection for bus in grid.buses.values())
    try:
        with suppress(KeyboardInterrupt), listening if may_be_asked else nullcontext():
            chunks = _live(grid, faults, conditions, duration_ns, converters, show)
            if edge:
                screen = Edge(grid, is_live=True)
                publish(screen.screen(chunks, ProblemLog()), grid, kafka)
                say(f"Sent {screen.captures:,} captures and {screen.heartbeats:,} heartbeats")
            else:
                say(f"Sent {publish(chunks, grid, kafka):,} chunks")
    finally:
        signal.signal(signal.SIGTERM, usual_handler)


def _live(
    grid: Grid,
    faults: Iterable[Fault],
    conditions: Conditions,
    duration_ns: int | None,
    converters: Converters,
    show: TruthPrinter,
) -> Iterator[Chunk]:
    """Each chunk once its last sample is due, from the moment that the first is asked for."""
    start_ns, started_ns = time.time_ns(), time.monotonic_ns()
    unshown: deque[Fault] = deque()

    def noted(fault: Fault) -> Fault:
        unshown.append(fault)
        return fault

    timed = map(noted, starting_at(start_ns + _QUIET_START_NS, faults))
    warn_at_lag_ns = _LAG_WARNING_NS
    told = 0
    for chunk in simulate_stream(grid, timed, conditions, start_ns, duration_ns, converters=converters):
        for answer in converters.answered[told:]:
            say(
                f"Converter {printable(answer.converter)} answers with {answer.duration_ms:g} ms of zero mode"
            )
            told += 1
        due_ns = chunk.end_ns - chunk.origin_ns
        lag_ns = time.monotonic_ns() - started_ns - due_ns
        if lag_ns < 0:
            time.sleep(-lag_ns / NS_PER_S)
        elif lag_ns > warn_at_lag_ns:
            say(f"warning: {lag_ns / NS_PER_S:.0f} s behind real time; use a lower --rate or fewer sensors")
            warn_at_lag_ns *= 4
        yield chunk
        while unshown and unshown[0].time_ns < start_ns + due_ns:
            show(truth_of(grid, unshown.popleft(), conditions))
    if unshown:
        say("The stream ended before the next fault was due")
