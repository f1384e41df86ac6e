"""Detects again in the order of the log, and then locates in the order of event time."""

import re
import time
from collections.abc import Callable, Iterable, Iterator

from processors.detection import Detector, UnusableChunk, is_slow_ac
from processors.grid import Grid
from processors.model.events import Event
from processors.model.records import Arrival, Chunk, Detection
from processors.model.timebase import NS_PER_S, format_time
from streams.drivers.runner import Pipeline, last_revisions
from streams.kafka.settings import ARRIVALS, CAPTURES, WAVEFORMS
from streams.problems import Problem
from streams.replay.changes import Summary
from streams.replay.selection import MARGIN_NS, Report, Selected, TimeRange
from streams.replay.spool import Spool

# Another release or grid may time a capture's front a little differently.
SAME_FRONT_SAMPLES = 2


def _time_in(capture_id: bytes) -> int | None:
    match = re.search(rb"@(-?\d{1,19})\Z", capture_id)
    return int(match[1]) if match else None


class Rerun:
    def __init__(self, grid: Grid, source: str, times: TimeRange, spool: Spool, report: Report) -> None:
        self._grid = grid
        self._source = source
        self._times = times
        self._spool = spool
        self._report = report
        self._reported: set[tuple[str, str]] = set()
        self._detectors: dict[tuple[bytes, str], Detector] = {}
        self._ends_ns: dict[tuple[str, bool], int] = {}  # by sensor, and whether slow
        self.originals: list[Summary] = []

    def events(self, selected: Iterable[Selected]) -> list[Event]:
        """Last revisions. Those outside the range may lack arrivals, and serve only for comparing."""
        for message, content in selected:
            if isinstance(content, Summary):
                self.originals.append(content)
            elif content.sensor not in self._grid.sensors:
                self._refuse(content, "it is not in the grid")
            elif isinstance(content, Arrival):
                self._spool.add(content, stale=self._is_detected_again(content))
            elif message.topic == self._source:
                self._detect(message.key, content)
        for (key, _), detector in self._detectors.items():
            self._keep(key, detector.flush())
        self._report_stale()
        return last_revisions(self._revisions())

    def _is_detected_again(self, stored: Arrival) -> bool:
        if stored.window or stored.oscillogram:
            # Such an arrival holds its capture's samples, and what started it may lie before them.
            return self._source == WAVEFORMS
        return stored.trace is not None and self._source != ARRIVALS

    def _detect(self, key: bytes, chunk: Chunk) -> None:
        is_slow = is_slow_ac(self._grid, chunk)
        if self._source == WAVEFORMS:
            # As in the detect stage, an end-of-run mark that later samples overtook is void.
            if not chunk.count and chunk.end_ns < self._ends_ns.get((chunk.sensor, is_slow), chunk.end_ns):
                return
            self._ends_ns[chunk.sensor, is_slow] = chunk.end_ns
            if chunk.count:  # a heartbeat holds no samples that could replace an arrival
                self._spool.drop_stale(chunk.sensor, chunk.start_ns, chunk.end_ns, is_slow)
        else:
            self._spool.add_capture(key.decode(errors="replace"), chunk)
            if is_slow:  # an oscillogram
                return
        run = (key, chunk.sensor)
        if run not in self._detectors:
            self._detectors[run] = Detector(self._grid, chunk.sensor)
        try:
            self._keep(key, self._detectors[run].feed(chunk))
        except UnusableChunk as error:
            self._refuse(chunk, str(error))
        if chunk.ends_run and self._source == CAPTURES:
            del self._detectors[run]

    def _keep(self, key: bytes, detections: list[Detection]) -> None:
        for detection in detections:
            arrival = detection.arrival
            if self._source == CAPTURES:
                # A capture lacks the past that told echoes from new surges, and may begin inside an
                # earlier surge. So only the front that it was made for counts.
                made_for_ns = _time_in(key)
                slack_ns = 0 if arrival.window else SAME_FRONT_SAMPLES * NS_PER_S / detection.capture.rate_hz
                if (
                    made_for_ns is None
                    or arrival.oscillogram
                    or abs(arrival.time_ns - made_for_ns) > slack_ns
                ):
                    continue
                self._spool.drop_stale(arrival.sensor, made_for_ns, made_for_ns)
                if arrival.window and self._spool.holds(arrival):
                    continue
            self._spool.add(arrival)
            self._spool.add_capture(arrival.id, detection.capture)

    def _report_stale(self) -> None:
        times_ns = [time_ns for time_ns in self._spool.stale_times_ns() if self._times.holds(time_ns)]
        if not times_ns:
            return
        why = "have no samples left" if self._source == WAVEFORMS else "cannot be found from captures alone"
        place = f"{format_time(times_ns[0])} to {format_time(times_ns[-1])}"
        cause = f"{len(times_ns)} arrivals {why}, so their stored fronts are used"
        self._report(Problem(self._source, place, cause, is_warning=True))

    def _revisions(self) -> Iterator[Event]:
        pipeline = Pipeline(self._grid, self._report)
        for arrival in self._spool.arrivals():
            yield from pipeline.time_out(arrival.time_ns - MARGIN_NS)
            yield from pipeline.feed(arrival, arrival.time_ns)
        yield from pipeline.finish()

    def _refuse(self, record: Chunk | Arrival, cause: str) -> None:
        if (record.sensor, cause) not in self._reported:
            self._reported.add((record.sensor, cause))
            time_ns = record.start_ns if isinstance(record, Chunk) else record.time_ns
            self._report(Problem(f"sensor {record.sensor}", f"from {format_time(time_ns)}", cause))


def paced(
    events: Iterable[Event],
    speed: float | None,
    clock: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], None] = time.sleep,
) -> Iterator[Event]:
    """The first at once, and the others as far apart as they happened, divided by `speed`."""
    first: tuple[int, float] | None = None
    for event in events:
        if speed is not None:
            first = first or (event.time_ns, clock())
            sleep(max(0.0, first[1] + (event.time_ns - first[0]) / NS_PER_S / speed - clock()))
        yield event
