"""Finds which sensors a record belongs to, and which of its channels play their roles."""

import math
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from processors.grid import Grid, Sensor
from processors.model.records import FRONT_ONLY, Channel
from streams.files.comtrade.config import Analog
from streams.files.comtrade.record import Record
from streams.files.comtrade.values import base_unit
from streams.files.entries import Entry, Report
from streams.files.names import folded, hint, quoted
from streams.files.waveform.layout import Layout
from streams.problems import InputError


@dataclass(frozen=True, slots=True)
class Match:
    sensor: Sensor
    is_ac: bool
    frequency_hz: float
    channels: dict[int, Channel]  # by the record's analog column


class Matcher:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._recorders: dict[tuple[str, str, str], list[Sensor]] = defaultdict(list)
        for sensor in grid.sensors.values():
            device, station, pattern = _selector(sensor)
            self._recorders[folded(device), folded(station), _plain_path(pattern)].append(sensor)

    def sensors_of(self, record: Record) -> list[Sensor]:
        """Raises `InputError` for a record that is no sensor's, or could be either of two recorders'."""
        return self._named(record.entry, record.config.station, record.config.recorder, record.data)

    def sensors_by_name(self, entry: Entry) -> list[Sensor]:
        """For a file that says nothing of its recorder."""
        stem = folded(entry.path.stem)
        by_pattern, by_name = [], []
        for (device, station, pattern), sensors in self._recorders.items():
            if pattern:
                by_pattern += sensors * _fits(pattern, entry)
            else:
                by_name += [sensor for sensor in sensors if stem in (device, station, folded(sensor.id))]
        return by_pattern or by_name

    def match_table(self, layout: Layout, report: Report) -> list[Match]:
        """A table seldom names its recorder, and a simulator's may hold the channels of many."""
        entry = layout.entry
        if any(identity := table_identity(layout)):
            return self.matches(entry, layout.analogs, self._named(entry, *identity, entry), report)
        columns = {folded(analog.name) for analog in layout.analogs}
        named = [
            sensor
            for sensor in self.sensors_by_name(entry)
            if _selector(sensor)[2] or _wanted(sensor) & columns
        ]
        taken = {name for sensor in named for name in _wanted(sensor)}
        others = [
            sensor
            for sensor in self._grid.sensors.values()
            if sensor.channels and not _selector(sensor)[2] and sensor not in named
        ]
        sensors = named + [rival for rival in others if _wanted(rival) <= columns - taken]
        sensors += _partly_there(entry, columns, sensors, others, report)
        if not sensors:
            names = quoted(", ".join(analog.name for analog in layout.analogs))
            cause = f"no sensor has a file_pattern that fits it, or its channels among {names}"
            raise InputError(entry.problem(cause))
        owners: dict[str, Sensor] = {}
        for sensor in sensors:
            for name in sensor.channels.values():
                owner = owners.setdefault(folded(name), sensor)
                if owner.recorder != sensor.recorder:
                    cause = f"column {quoted(name)} could be sensor {owner.id}'s or {sensor.id}'s"
                    raise InputError(entry.problem(f"{cause}; give each a file_pattern of its own"))
        return self.matches(entry, layout.analogs, sensors, report)

    def _named(self, entry: Entry, station: str, device: str, data: Entry) -> list[Sensor]:
        devices, stations = ("", folded(device)), ("", folded(station))
        found = [
            sensors
            for key, sensors in self._recorders.items()
            if key[0] in devices and key[1] in stations and (_fits(key[2], entry) or _fits(key[2], data))
        ]
        if len(found) > 1:
            names = " or ".join(f"{group[0].id} ({quoted(group[0].recorder)})" for group in found)
            cause = (
                f"could be from the recorder of sensor {names}; tell them apart by station or file_pattern"
            )
            raise InputError(entry.problem(cause))
        if not found:
            advice = "" if (station + device).isascii() else " (if a name looks garbled, give --encoding)"
            raise InputError(entry.problem(self._miss(station, device) + advice))
        return found[0]

    def _miss(self, station: str, device: str) -> str:
        selectors = [_selector(sensor) for sensor in self._grid.sensors.values()]
        alike = [selector for selector in selectors if folded(selector[0]) in ("", folded(device))]
        if patterns := [
            selector[2] for selector in alike if selector[2] and folded(selector[1]) in ("", folded(station))
        ]:
            return f"its name fits no file_pattern, such as {quoted(patterns[0])}"
        if alike:
            advice = hint(station, (selector[1] for selector in alike if selector[1]))
            return (
                f"no sensor in the grid fits recorder {quoted(device)} at station {quoted(station)}{advice}"
            )
        advice = hint(device, (selector[0] for selector in selectors if selector[0]))
        return f"no sensor in the grid has recorder = {quoted(device)}{advice}"

    def matches(
        self,
        entry: Entry,
        analogs: Sequence[Analog],
        sensors: list[Sensor],
        report: Report,
        *,
        tells_absent: bool = True,
    ) -> list[Match]:
        if not any(sensor.channels for sensor in sensors):
            cause = "the grid file gives this sensor no channels"
            raise InputError(entry.problem(cause, f"sensor {sensors[0].id}"))
        for sensor in sensors if tells_absent else ():
            for cause in absent_channels(analogs, sensor).values():
                report(entry.problem(cause, f"sensor {sensor.id}"))
        return [
            Match(sensor, self._grid.lines[sensor.line].system == "ac", self._grid.frequency_hz, channels)
            for sensor in sensors
            if (channels := _channels(entry, analogs, sensor, report))
        ]


def table_identity(layout: Layout) -> tuple[str, str]:
    """The station and device id that a table's preamble gives; each may be empty."""
    return layout.note("station"), layout.note("recorder")


def _wanted(sensor: Sensor) -> set[str]:
    return set(map(folded, sensor.channels.values()))


def _bare(names: set[str]) -> set[str]:
    return {re.sub(r"[^\w+]|_", "", name) for name in names}


def _partly_there(
    entry: Entry, columns: set[str], whole: list[Sensor], others: list[Sensor], report: Report
) -> list[Sensor]:
    """The sensors that some of the columns left over belong to, if only but for punctuation."""
    spare = _bare(columns.difference(*map(_wanted, whole)))
    partly = [sensor for sensor in others if sensor not in whole and _bare(_wanted(sensor)) & spare]
    found = []
    for sensor in partly:
        rivals = [
            rival
            for rival in whole + partly
            if rival.recorder != sensor.recorder and _wanted(rival) & _wanted(sensor)
        ]
        if not rivals:
            found.append(sensor)
        elif rivals[0] not in whole:
            cause = f"some of its columns could be sensor {sensor.id}'s or {rivals[0].id}'s, and are left out"
            report(entry.problem(f"{cause}; give each a file_pattern of its own"))
    return found


def _selector(sensor: Sensor) -> tuple[str, str, str]:
    return sensor.selector or (sensor.recorder, "", "")


def _plain_path(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold().replace("\\", "/")


def _fits(pattern: str, entry: Entry) -> bool:
    """Each part of the pattern is compared with one of the path's last parts."""
    if not pattern:
        return True
    wanted, parts = pattern.split("/"), _plain_path(os.path.normpath(entry.path.absolute())).split("/")
    return len(parts) >= len(wanted) and all(map(fnmatchcase, parts[-len(wanted) :], wanted))


def absent_channels(analogs: Sequence[Analog], sensor: Sensor) -> dict[str, str]:
    """What to say of each role whose channel the record lacks."""
    names = {analog.name for analog in analogs}
    present, unclaimed = set(map(folded, names)), sorted(names - set(sensor.channels.values()))
    return {
        role: f"the record has no channel {quoted(wanted)} for {role}{hint(wanted, unclaimed)}"
        for role, wanted in sensor.channels.items()
        if folded(wanted) not in present
    }


def _channels(entry: Entry, analogs: Sequence[Analog], sensor: Sensor, report: Report) -> dict[int, Channel]:
    names = [analog.name for analog in analogs]
    channels = {}
    for role, wanted in sensor.channels.items():
        columns = [column for column, name in enumerate(names) if name == wanted]
        columns = columns or [column for column, name in enumerate(names) if folded(name) == folded(wanted)]
        if len(columns) == 1:
            channel = _channel(entry, analogs[columns[0]], sensor, role, report)
            if channel.scale and math.isfinite(channel.scale) and math.isfinite(channel.offset):
                channels[columns[0]] = channel
                continue
            cause = f"channel {quoted(wanted)} has a multiplier of {channel.scale:g}, so {role} is left out"
        elif columns:
            cause = f"{len(columns)} channels are named {quoted(wanted)}, so {role} is left out"
        else:
            continue
        report(entry.problem(cause, f"sensor {sensor.id}"))
    return channels


def _channel(entry: Entry, analog: Analog, sensor: Sensor, role: str, report: Report) -> Channel:
    base, factor = base_unit(analog.unit) or (None, 1.0)
    expected = "A" if role.startswith("i") else "V"
    doubts = []
    if base != expected:
        unit = f"is in {quoted(analog.unit)}" if analog.unit else "has no unit"
        doubts.append(f"{unit}, but {role} is in {expected}")
    if analog.to_primary is None:
        doubts.append("holds secondary values with no transformer ratio")
    for doubt in () if role in FRONT_ONLY else doubts:
        cause = f"channel {quoted(analog.name)} {doubt}; its amplitudes may be wrong"
        report(entry.problem(cause, f"sensor {sensor.id}", is_warning=True))
    factor *= analog.to_primary or 1.0
    raw_min, raw_max = analog.stored_range or (None, None)
    return Channel(role, analog.a * factor, analog.b * factor, analog.skew_ns, raw_min, raw_max)
