"""Lists of lines and of sensors from a spreadsheet, for drafting a grid file."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

from processors.model.records import ROLES
from streams.files.entries import Report
from streams.files.grid.schema import IMPEDANCE_KEYS, KM_PER_MILE, MILE_KEYS, SETTING_KEYS
from streams.files.names import folded, quoted
from streams.files.spreadsheet import Row, read_table
from streams.files.text import decode, unicode_encoding
from streams.problems import InputError, Problem

Listed = TypeVar("Listed")

_KM_PER_UNIT = {"km": 1.0, "mi": KM_PER_MILE, "m": 0.001, "ft": KM_PER_MILE / 5280}
_UNITS = {
    **{unit: unit for unit in _KM_PER_UNIT},
    **dict.fromkeys(("kilometres", "kilometers", "kms"), "km"),
    **dict.fromkeys(("mile", "miles"), "mi"),
    **dict.fromkeys(("metres", "meters"), "m"),
    "feet": "ft",
}
_UNIT = "|".join(_UNITS)
_NAME = "(_(id|name|no|number))?"
_BUS = "(bus|station|substation|end|terminal|node)"
_LINE = f"(line|circuit|feeder){_NAME}"
_OHM = "(ohms?|ω)"
_PER_LENGTH_KEYS = (*IMPEDANCE_KEYS, *(key for key in MILE_KEYS if MILE_KEYS[key][0] in IMPEDANCE_KEYS))
_LINE_HEADINGS = {
    "id": f"{_LINE}|id|name",
    "from": f"(from|start|sending|local)(_{_BUS})?{_NAME}|{_BUS}_?(from|a|1)",
    "to": f"(to|receiving|remote)(_{_BUS})?{_NAME}|{_BUS}_?(to|b|2)|end(_{_BUS})?",
    "length": f"((line|route|circuit|section|total)_)?(length|len|distance)((_in)?_({_UNIT}))?|{_UNIT}",
    "medium": "medium|construction|((line|section)_)?type",
    "kv": "((nominal|rated)_)?(voltage(_level)?(_kv)?|kv)",
    **{f"{z}_ohm": f"{z}(_?mag(nitude)?)?(_primary)?(_{_OHM})?(_primary)?" for z in ("z1", "z0")},
    **{f"{z}_angle_deg": f"{z}_?ang(le)?(_deg(rees)?)?" for z in ("z1", "z0")},
    **{key: f"{key[:2]}(_{_OHM})?(_per)?_{key[-2:]}(les?)?" for key in _PER_LENGTH_KEYS},
}
_SENSOR_HEADINGS = {
    "id": f"sensor{_NAME}|id|name",
    "line": _LINE,
    "bus": f"({_BUS}|site){_NAME}",
    "at": f"(at|position|distance|chainage)((_in)?_({_UNIT}))?|{_UNIT}",
    "recorder": f"(recorder|device|relay|ied){_NAME}",
    **{role: f"(channel_)?{role}(_channel)?" for role in ROLES},
}
_MEDIA = {
    **dict.fromkeys(("overhead", "overheadline", "ohl", "oh", "o/h", "aerial"), "overhead"),
    **dict.fromkeys(("cable", "underground", "undergroundcable", "ugc", "ug", "u/g", "submarine"), "cable"),
}


@dataclass(frozen=True, slots=True)
class ListedSection:
    medium: str | None
    length_km: float | None
    impedances: Mapping[str, float] = field(default_factory=dict)  # by the grid file's key


@dataclass(slots=True)
class ListedLine:
    id: str
    from_bus: str
    to_bus: str
    kv: float | None = None
    sections: list[ListedSection] = field(default_factory=lambda: [ListedSection(None, None)])
    impedances: Mapping[str, float] = field(default_factory=dict)  # of the whole line

    @property
    def length_km(self) -> float | None:
        lengths_km = [section.length_km for section in self.sections]
        return None if None in lengths_km else sum(filter(None, lengths_km))


@dataclass(frozen=True, slots=True)
class ListedSensor:
    id: str
    line: str
    bus: str
    at_km: float | None
    recorder: str
    channels: dict[str, str]


@dataclass(frozen=True, slots=True)
class _Cells:
    """A row, by what its columns mean. A cell that cannot be read is reported, and counts as empty."""

    row: Row
    columns: Mapping[str, str]
    complain: Callable[[str], None]

    def text(self, key: str) -> str:
        """As it would be typed, since an id must equal its messages' key. Some exports pad with NUL."""
        cell = self.row.text(self.columns[key]) if key in self.columns else ""
        return " ".join(unicodedata.normalize("NFC", cell).replace("\x00", " ").split())

    def number(self, key: str, unit: str) -> float | None:
        try:
            return self.row.number(self.columns[key], unit) if key in self.columns else None
        except ValueError as error:
            self.complain(str(error))
            return None

    def impedances(self, keys: tuple[str, ...]) -> dict[str, float]:
        found = {key: self.number(key, "°" if "angle" in key else "ohm") for key in keys}
        return {key: value for key, value in found.items() if value is not None}

    def km(self, key: str) -> float | None:
        if not (cell := self.text(key)):
            return None
        own = re.search(rf"(?<![a-z])({_UNIT})$", cell.lower())
        word = own[1] if own else self.columns[key].rpartition("_")[2]
        if word not in _UNITS:
            self.complain(f"{quoted(cell)} has no unit; add (km) or (miles) to its column's heading")
            return None
        number = self.number(key, word)
        return None if number is None else round(number * _KM_PER_UNIT[_UNITS[word]], 6)


def read_lines(path: Path, report: Report, encoding: str | None) -> list[ListedLine]:
    """Rows with one id are that line's sections, in order."""
    lines: dict[str, ListedLine] = {}

    def add(cells: _Cells) -> None:
        ends = cells.text("from"), cells.text("to")
        name = cells.text("id") or "-".join(ends)
        known = lines.get(folded(name)) if cells.text("id") else None
        if known and any(ends) and list(map(folded, ends)) != [folded(known.from_bus), folded(known.to_bus)]:
            if folded(ends[0]) != folded(known.to_bus) or folded(ends[1]) in ("", folded(known.from_bus)):
                raise ValueError(f"line {quoted(name)} is listed before with other ends, so this is left out")
            known.to_bus = ends[1]
        if not known and not all(ends):
            raise ValueError("names no from or no to bus, and is left out")
        medium = _MEDIA.get(folded(cells.text("medium")))
        if cells.text("medium") and not medium:
            cells.complain(f"{quoted(cells.text('medium'))} is neither overhead nor cable")
        section = ListedSection(medium, cells.km("length"), cells.impedances(_PER_LENGTH_KEYS))
        settings = cells.impedances(SETTING_KEYS)
        if known:
            known.sections.append(section)
            if settings and known.impedances and settings != known.impedances:
                cause = "z1 and z0 are the whole line's, but its rows differ, so the first row's are kept"
                cells.complain(f"{cause}; for each section give {', '.join(IMPEDANCE_KEYS)}")
            known.impedances = known.impedances or settings
            return
        if folded(name) in lines:  # a parallel circuit
            name = f"{name} {len(lines) + 1}"
        lines[folded(name)] = ListedLine(name, *ends, cells.number("kv", "kv"), [section], settings)

    _read(path, _LINE_HEADINGS, ("from", "to", "length"), "line,from,to,length_km", add, report, encoding)
    return list(lines.values())


def read_sensors(path: Path, report: Report, encoding: str | None) -> list[ListedSensor]:
    def sensor(cells: _Cells) -> ListedSensor:
        if not cells.text("line"):
            raise ValueError("names no line, and is left out")
        channels = {role: cells.text(role) for role in ROLES if cells.text(role)}
        place = cells.text("line"), cells.text("bus"), cells.km("at")
        return ListedSensor(cells.text("id"), *place, cells.text("recorder"), channels)

    return _read(path, _SENSOR_HEADINGS, ("line",), "sensor,line,station,recorder", sensor, report, encoding)


def _read(
    path: Path,
    headings: Mapping[str, str],
    needed: tuple[str, ...],
    example: str,
    parse: Callable[[_Cells], Listed],
    report: Report,
    encoding: str | None,
) -> list[Listed]:
    def complain(line: int, cause: str) -> None:
        report(Problem(str(path), f"line {line}", cause))

    def to_text(data: bytes) -> str:
        if not (encoding or unicode_encoding(data)) and data.decode(errors="ignore").encode() != data:
            cause = "is not Unicode, so its code page is a guess; if names look wrong, give --encoding"
            report(Problem(str(path), "", cause, is_warning=True))
        return decode(data, encoding)

    found: list[Listed] = []
    try:
        names, rows = read_table(path, _Matching(headings[needed[0]]), example, to_text)
        columns = _columns(path, names, headings, report)
        if missing := [key for key in needed if key not in columns]:
            raise InputError(Problem(str(path), "", f"has no {missing[0]} column, as in {example}"))
        row = None
        for row in rows:
            try:
                found.append(parse(_Cells(row, columns, partial(complain, row.line))))
            except ValueError as error:
                complain(row.line, str(error))
        if row is None:
            report(Problem(str(path), "", "has no rows under its header", is_warning=True))
    except InputError as error:
        for problem in error.problems:
            report(problem)
    return found


def _columns(path: Path, names: list[str], headings: Mapping[str, str], report: Report) -> dict[str, str]:
    columns: dict[str, str] = {}
    for name in names:
        if key := next((key for key in headings if name in _Matching(headings[key])), None):
            columns.setdefault(key, name)
    if unused := [name for name in names if name and name not in columns.values()]:
        report(Problem(str(path), "", f"columns not used: {', '.join(unused)}", is_warning=True))
    return columns


@dataclass(frozen=True, slots=True)
class _Matching:
    pattern: str

    def __contains__(self, heading: object) -> bool:
        return bool(re.fullmatch(self.pattern, str(heading)))
