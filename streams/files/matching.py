"""Finds which sensors a record belongs to, and which of its channels play their roles."""

import math
from collections import defaultdict
from dataclasses import dataclass

from processors.grid import Grid, Sensor
from processors.records import FRONT_ONLY, Channel
from streams.files.comtrade.record import Record
from streams.files.comtrade.values import base_unit
from streams.files.entries import Report
from streams.files.names import folded, hint, quoted
from streams.problems import InputError


@dataclass(frozen=True, slots=True)
class Match:
    sensor: Sensor
    is_ac: bool
    channels: dict[int, Channel]  # by the record's analog column


class Matcher:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._by_recorder: dict[str, list[Sensor]] = defaultdict(list)
        for sensor in grid.sensors.values():
            self._by_recorder[folded(sensor.recorder)].append(sensor)

    def match(self, record: Record, report: Report) -> list[Match]:
        """Raises `InputError` for a record that is no sensor's."""
        recorder = record.config.recorder
        sensors = self._by_recorder.get(folded(recorder), [])
        if not sensors:
            advice = hint(recorder, (sensor.recorder for sensor in self._grid.sensors.values()))
            cause = f"no sensor in the grid has recorder = {quoted(recorder)}{advice}"
            raise InputError(record.entry.problem(cause))
        if not any(sensor.channels for sensor in sensors):
            cause = "the grid file gives this sensor no channels"
            raise InputError(record.entry.problem(cause, f"sensor {sensors[0].id}"))
        matches = [
            Match(sensor, self._grid.lines[sensor.line].system == "ac", _channels(record, sensor, report))
            for sensor in sensors
        ]
        return [match for match in matches if match.channels]


def _channels(record: Record, sensor: Sensor, report: Report) -> dict[int, Channel]:
    names = [analog.name for analog in record.config.analogs]
    channels = {}
    for role, wanted in sensor.channels.items():
        columns = [column for column, name in enumerate(names) if name == wanted]
        columns = columns or [column for column, name in enumerate(names) if folded(name) == folded(wanted)]
        if len(columns) == 1:
            channel = _channel(record, sensor, role, columns[0], report)
            if channel.scale and math.isfinite(channel.scale) and math.isfinite(channel.offset):
                channels[columns[0]] = channel
                continue
            cause = f"channel {quoted(wanted)} has a multiplier of {channel.scale:g}, so {role} is left out"
        elif columns:
            cause = f"{len(columns)} channels are named {quoted(wanted)}, so {role} is left out"
        else:
            unclaimed = set(names) - set(sensor.channels.values())
            cause = f"the record has no channel {quoted(wanted)} for {role}{hint(wanted, sorted(unclaimed))}"
        report(record.entry.problem(cause, f"sensor {sensor.id}"))
    return channels


def _channel(record: Record, sensor: Sensor, role: str, column: int, report: Report) -> Channel:
    analog = record.config.analogs[column]
    base, factor = base_unit(analog.unit) or (None, 1.0)
    expected = "A" if role.startswith("i") else "V"
    doubts = []
    if base != expected:
        doubts.append(f"is in {quoted(analog.unit)}, but {role} is in {expected}")
    if analog.to_primary is None:
        doubts.append("holds secondary values with no transformer ratio")
    for doubt in () if role in FRONT_ONLY else doubts:
        cause = f"channel {quoted(analog.name)} {doubt}; its amplitudes may be wrong"
        report(record.entry.problem(cause, f"sensor {sensor.id}", is_warning=True))
    factor *= analog.to_primary or 1.0
    raw_min, raw_max = analog.stored_range or (None, None)
    return Channel(role, analog.a * factor, analog.b * factor, analog.skew_ns, raw_min, raw_max)
