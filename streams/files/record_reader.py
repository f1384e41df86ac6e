"""Decides what each COMTRADE record gives: its samples, its header's peak time, or both.

A relay may share a sensor's channels out between a fast and a slow record of each event. So what one of them
lacks is judged only when all have been read.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from processors.grid import Grid, Sensor
from processors.model.records import AC_VOLTAGES, Arrival, Chunk
from processors.model.timebase import NS_PER_S
from streams.files.comtrade import Record
from streams.files.comtrade.summary import summarise
from streams.files.comtrade.values import base_unit
from streams.files.entries import Report
from streams.files.matching import Matcher, absent_channels
from streams.files.record_chunks import is_fast_enough, record_chunks
from streams.files.relay_header import peak_arrival, peak_fields

# A relay's records of one event differ by their time before the trigger, a second at the most.
_SAME_EVENT_NS = 2 * NS_PER_S


@dataclass(frozen=True, slots=True)
class _Reading:
    """Of one record, for one sensor."""

    record: Record
    sensor: Sensor
    is_slow: bool
    absent: dict[str, str]  # what to say of each role that it lacks
    has_peak: bool


class RecordReader:
    def __init__(self, grid: Grid, matcher: Matcher, report: Report, *, is_only_input: bool) -> None:
        self._grid, self._matcher, self._report = grid, matcher, report
        self._is_only_input = is_only_input
        self._readings: dict[str, list[_Reading]] = defaultdict(list)

    def read(self, record: Record) -> Iterator[Chunk | Arrival]:
        config, sensors = record.config, self._matcher.sensors_of(record)
        rates_hz = [rate_hz for rate_hz, _ in config.rates] or summarise(record, lambda _: None).rates_hz
        is_slow = bool(rates_hz) and not any(map(is_fast_enough, rates_hz))
        slow = [sensor for sensor in sensors if is_slow and self._grid.lines[sensor.line].system == "ac"]
        has_waves = any(sensor.channels for sensor in sensors if sensor not in slow)
        header = None if has_waves else record.entry.companion(".hdr")
        has_peak = bool(header and peak_fields(header))
        if header and has_peak:
            yield peak_arrival(header, sensors, self._report, config.zone_ns if config.states_zone else None)
        for sensor in sensors:
            absent = absent_channels(config.analogs, sensor)
            self._readings[sensor.id].append(_Reading(record, sensor, sensor in slow, absent, has_peak))
        if not has_peak or any(sensor.channels for sensor in sensors):
            matches = self._matcher.matches(
                record.entry, config.analogs, sensors, self._report, tells_absent=False
            )
            yield from record_chunks(record, matches, self._report)

    def finish(self) -> None:
        for readings in self._readings.values():
            for reading in (reading for reading in readings if reading.absent):
                start_ns = reading.record.config.start_ns
                companions = [
                    other
                    for other in readings
                    if other.is_slow != reading.is_slow
                    and abs(other.record.config.start_ns - start_ns) <= _SAME_EVENT_NS
                ]
                (self._judge_slow if reading.is_slow else self._judge_fast)(reading, companions)

    def _judge_slow(self, reading: _Reading, companions: list[_Reading]) -> None:
        (_, cause), *others = reading.absent.items()
        if others:
            cause = f"{', '.join(reading.absent)} are left out: {cause}"
        is_companion = bool(companions) or reading.has_peak
        if is_companion:
            cause += "; the fast record of this event is used"
        elif self._is_only_input:  # as in a drop folder, where the fast one comes by itself
            cause += "; the sensor's channels must be in another record"
        self._say(reading, cause, is_warning=is_companion or self._is_only_input)

    def _judge_fast(self, reading: _Reading, companions: list[_Reading]) -> None:
        units = (base_unit(analog.unit) for analog in reading.record.config.analogs)
        may_follow = self._is_only_input and all(unit and unit[0] == "A" for unit in units)
        for role, cause in reading.absent.items():
            if all(role in other.absent for other in companions):
                self._say(reading, cause, is_warning=may_follow and role in AC_VOLTAGES)

    def _say(self, reading: _Reading, cause: str, *, is_warning: bool) -> None:
        place = f"sensor {reading.sensor.id}"
        self._report(reading.record.entry.problem(cause, place, is_warning=is_warning))
