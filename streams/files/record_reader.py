"""Decides what each COMTRADE record gives: its samples, its header's peak time, or nothing, being slow."""

from collections import defaultdict
from collections.abc import Iterator

from processors.grid import Grid, Sensor
from processors.model.records import Arrival, Chunk
from processors.model.timebase import NS_PER_S
from streams.files.comtrade import Record
from streams.files.entries import Report
from streams.files.matching import Matcher
from streams.files.names import folded
from streams.files.record_chunks import is_fast_enough, record_chunks
from streams.files.relay_header import peak_arrival, peak_fields

# A relay's records of one event differ by their time before the trigger, a second at the most.
_SAME_EVENT_NS = 2 * NS_PER_S


class RecordReader:
    def __init__(self, grid: Grid, matcher: Matcher, report: Report, *, is_only_input: bool) -> None:
        self._grid, self._matcher, self._report = grid, matcher, report
        self._is_only_input = is_only_input
        self._used_starts_ns: dict[str, list[int]] = defaultdict(list)
        self._slow: list[tuple[Record, Sensor]] = []

    def read(self, record: Record) -> Iterator[Chunk | Arrival]:
        config, sensors = record.config, self._matcher.sensors_of(record)
        is_slow = bool(config.rates) and not any(is_fast_enough(rate_hz) for rate_hz, _ in config.rates)
        slow = [sensor for sensor in sensors if is_slow and self._grid.lines[sensor.line].system == "ac"]
        sampled = [sensor for sensor in sensors if sensor not in slow]
        header = None if any(sensor.channels for sensor in sampled) else record.entry.companion(".hdr")
        if header and peak_fields(header):
            yield peak_arrival(header, sensors, self._report, config.zone_ns if config.states_zone else None)
            sampled = sensors
        else:
            names = {folded(analog.name) for analog in config.analogs}
            unfit = [sensor for sensor in slow if names.isdisjoint(map(folded, sensor.channels.values()))]
            self._slow += [(record, sensor) for sensor in unfit]
            if sampled := [sensor for sensor in sensors if sensor not in unfit]:
                matches = self._matcher.matches(record.entry, config.analogs, sampled, self._report)
                yield from record_chunks(record, matches, self._report)
        for sensor in sampled:
            self._used_starts_ns[sensor.id].append(config.start_ns)

    def finish(self) -> None:
        """A slow record loses nothing where the relay's fast record of that event was read."""
        for record, sensor in self._slow:
            config = record.config
            cause = "this slow record has none of the sensor's channels"
            starts_ns = self._used_starts_ns[sensor.id]
            is_companion = any(abs(start_ns - config.start_ns) <= _SAME_EVENT_NS for start_ns in starts_ns)
            if is_companion:
                cause += "; the fast record of this event is used"
            elif self._is_only_input:  # as in a drop folder, where the fast one comes by itself
                names = {folded(analog.name) for analog in config.analogs}
                if is_companion := not names.issuperset(map(folded, sensor.channels.values())):
                    cause += "; the sensor's channels must be in another record"
            self._report(record.entry.problem(cause, f"sensor {sensor.id}", is_warning=is_companion))
