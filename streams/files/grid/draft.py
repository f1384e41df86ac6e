"""Drafts a grid file from records' headers."""

import glob
import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from processors.model.records import DC_ROLES, ROLES
from streams.files.comtrade import open_record
from streams.files.comtrade.config import Analog
from streams.files.entries import Entry, Report
from streams.files.grid.schema import UNKNOWN
from streams.files.inputs import RECORD_SUFFIXES, find_inputs
from streams.files.matching import table_identity
from streams.files.names import folded
from streams.files.record_chunks import is_fast_enough
from streams.files.roles import guess_role
from streams.files.waveform.layout import find_layout
from streams.problems import InputError

_UNKNOWN = f'"{UNKNOWN}"'
_LONGEST_ID = 80


@dataclass(slots=True)
class _Recorder:
    station: str
    device: str
    pattern: str  # where it has neither name
    analogs: tuple[Analog, ...]
    frequency_hz: float = 0.0
    notes: list[str] = field(default_factory=list)

    @property
    def bus(self) -> str:
        return (self.station or self.device or Path(self.pattern).stem)[:_LONGEST_ID]


@dataclass(frozen=True, slots=True)
class _Sensor:
    recorder: _Recorder
    circuit: str
    channels: dict[str, str]


def draft_grid(paths: Sequence[Path], report: Report, encoding: str | None = None) -> str | None:
    """The grid file's text, or None if no record could be read."""
    found: dict[tuple[str, str, str], _Recorder] = {}
    for entry in find_inputs(paths, report):
        try:
            new = _read(entry, report, encoding)
        except InputError as error:
            for problem in error.problems:
                report(problem)
            continue
        known = found.setdefault((folded(new.station), folded(new.device), new.pattern.lower()), new)
        if {folded(channel.name) for channel in new.analogs} != {
            folded(channel.name) for channel in known.analogs
        }:
            cause = "an earlier record of the same station and device id has other channels, and is drafted"
            report(entry.problem(f"{cause}; tell the two apart with file_pattern", is_warning=True))
    return _text(list(found.values())) if found else None


def _read(entry: Entry, report: Report, encoding: str | None) -> _Recorder:
    if entry.suffix in RECORD_SUFFIXES:
        config = open_record(entry, report, encoding).config
        recorder = _Recorder(config.station, config.recorder, "", config.analogs, config.frequency_hz)
        if config.rates and not is_fast_enough(rate_hz := max(rate for rate, _ in config.rates)):
            recorder.notes.append(f"At {float(rate_hz):,g} Hz it is too slow for travelling waves on AC.")
        if not config.states_zone:
            recorder.notes.append('Its times have no zone. Unless they are UTC, add utc_offset = "+08:00".')
    elif layout := find_layout(entry, encoding):
        recorder = _Recorder(*table_identity(layout), "", layout.analogs)
    else:
        raise InputError(entry.problem("skipped: it holds no waveforms", is_warning=not entry.is_named))
    if not recorder.station and not recorder.device:
        recorder.pattern = glob.escape(entry.path.name)
    return recorder


def _sensors(recorder: _Recorder) -> list[_Sensor]:
    circuits: dict[str, _Sensor] = {}
    names = Counter(folded(analog.name) for analog in recorder.analogs)
    for analog in recorder.analogs:
        guess = guess_role(analog)
        if guess and analog.name and names[folded(analog.name)] == 1:
            sensor = circuits.setdefault(folded(guess.circuit), _Sensor(recorder, guess.circuit, {}))
            sensor.channels.setdefault(guess.role, analog.name)
    lines = [circuit for circuit in circuits.values() if any(role[0] == "i" for role in circuit.channels)]
    buses = [circuit for circuit in circuits.values() if circuit not in lines]
    if len(buses) == 1:  # with more, which one feeds a line is unknown
        for line in lines:
            if not any(role[0] == "v" for role in line.channels):
                line.channels.update(buses[0].channels)
    sensors = lines or buses or [_Sensor(recorder, "", {})]
    used = {name for sensor in sensors for name in sensor.channels.values()}
    if unused := [analog.name for analog in recorder.analogs if analog.name not in used]:
        recorder.notes.append(f"Channels with no role: {', '.join(map(_string, unused))}")
    return sensors


def _text(recorders: list[_Recorder]) -> str:
    sensors = [sensor for recorder in recorders for sensor in _sensors(recorder)]
    frequencies = {recorder.frequency_hz for recorder in recorders} - {0}
    out = [
        f"# Replace each {_UNKNOWN}; `faultwave check` lists those that are left.",
        "# Roles, and which sensors share a line, are guessed from channel names. Check them.",
        'name = "draft"',
        f"frequency_hz = {f'{frequencies.pop():g}' if len(frequencies) == 1 else _UNKNOWN}",
    ]
    for bus in dict.fromkeys(recorder.bus for recorder in recorders):
        out += ["", "[[bus]]", f"id = {_string(bus)}"]
    by_circuit = defaultdict(list)
    for sensor in sensors:
        by_circuit[folded(sensor.circuit)].append(sensor)
    places: dict[int, tuple[str, str]] = {}
    line_ids: set[str] = set()
    for ends in (group for circuit, group in by_circuit.items() if circuit):
        is_pair = len(ends) == 2 and ends[0].recorder.bus != ends[1].recorder.bus
        for group in [ends] if is_pair else [[end] for end in ends]:
            line = _unique(group[0].circuit, line_ids)
            out += _line(line, group, [_string(end.recorder.bus) for end in group])
            places |= {id(end): (line, at) for end, at in zip(group, ("0", _UNKNOWN), strict=False)}
    if unplaced := by_circuit.get(""):
        out += _line(_unique("line", line_ids), unplaced, [])
    sensor_ids: set[str] = set()
    for sensor in sensors:
        line, at_km = places.get(id(sensor), (_UNKNOWN, _UNKNOWN))
        name = _unique(f"{sensor.recorder.bus} {sensor.circuit}".strip(), sensor_ids)
        out += ["", "[[sensor]]", f"id = {name}", f"line = {line}", f"at_km = {at_km}"]
        if line != _UNKNOWN and at_km == _UNKNOWN:
            out[-1] += "  # the line's length"
        out += _matching(sensor.recorder, recorders)
        roles = [f"{role} = {_string(sensor.channels[role])}" for role in ROLES if role in sensor.channels]
        out.append(f"channels = {'{ ' + ', '.join(roles) + ' }' if roles else _UNKNOWN}")
        out += [f"# {note}" for note in sensor.recorder.notes]
        sensor.recorder.notes.clear()
    return "\n".join(out) + "\n"


def _line(line: str, sensors: Iterable[_Sensor], buses: list[str]) -> list[str]:
    start, end, *_ = [*buses, _UNKNOWN, _UNKNOWN]
    is_dc = all(set(sensor.channels) & set(DC_ROLES) for sensor in sensors)
    sections = f"sections = [{{ medium = {_UNKNOWN}, length_km = {_UNKNOWN} }}]"
    system = ['system = "dc"'] * is_dc
    return ["", "[[line]]", f"id = {line}", f"from = {start}", f"to = {end}", *system, sections]


def _matching(recorder: _Recorder, recorders: list[_Recorder]) -> list[str]:
    is_shared = sum(folded(other.device) == folded(recorder.device) for other in recorders) > 1
    keys = {
        "recorder": recorder.device,
        "station": recorder.station if is_shared or not recorder.device else "",
        "file_pattern": recorder.pattern,
    }
    return [f"{key} = {_string(value)}" for key, value in keys.items() if value]


def _unique(name: str, taken: set[str]) -> str:
    name = candidate = name[: 2 * _LONGEST_ID]
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{name} {number}"
    taken.add(candidate)
    return _string(candidate)


def _string(text: str) -> str:
    """As TOML, with nothing in it that could steer a terminal."""
    written = json.dumps(text.encode(errors="replace").decode(), ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in written)
