"""Finds a start and a time step among an export's notes, and judges a column with no known heading."""

import re
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

from streams.files.names import folded

UNIT_NS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "\u0441"), 10**9),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds", "мс"), 10**6),
    **dict.fromkeys(("us", "μs", "usec", "microsecond", "microseconds", "мкс"), 10**3),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds", "нс"), 1),
}
_SECONDS = {unit: Decimal(ns).scaleb(-9) for unit, ns in UNIT_NS.items()} | {"ps": Decimal("1e-12")}
_HERTZ = {
    prefix + unit: Decimal(factor)
    for prefix, factor in (("", 1), ("k", 10**3), ("m", 10**6), ("g", 10**9))
    for unit in ("hz", "sa/s", "s/s", "sps")
}
_START = r"(?:x|time)?(?:start|origin)(?:time)?|[tx]0|xzero"
_STEP = r"(?:[xt]|time)?(?:inc|incr|increment|interval)|sampl(?:e|ing)(?:interval|period)|d(?:elta)?[tx]"
_STEP += "|timestep"
_RATE = r"sampl(?:e|ing)(?:rate|frequency)|fs"
_UNIT_AFTER = r"(?:[(\[](.*)[)\]])?"
_VALUE = re.compile(
    r"(?:\w+:)?([-+]?(?:\d{1,40}[.,]?\d{0,40}|[.,]\d{1,40})(?:e[-+]?\d{1,2})?)\s*([^\W\d][\w/]*)?"
)
_LAST_WORD = re.compile(r"([^\W_]+)[)\]]?$")


@dataclass(frozen=True, slots=True)
class Stated:
    start_s: Decimal | None  # None where it is unreadable
    step_s: Decimal
    has_unit: bool


def stated_step(notes: dict[str, list[str]]) -> Stated | None:
    start = _noted(notes, _START, _SECONDS)
    is_written = any(
        _named(key, _START) and not re.search(r"\d:\d\d", "".join(cells)) for key, cells in notes.items()
    )  # a time of day is the table's clock instead
    start_s = start[0] if start else None if is_written else Decimal(0)
    if (step := _noted(notes, _STEP, _SECONDS)) and step[0] > 0:
        return Stated(start_s, *step)
    if (rate := _noted(notes, _RATE, _HERTZ)) and rate[0] > 0:
        return Stated(start_s, 1 / rate[0], rate[1])
    return None


def _named(key: str, keys: str) -> re.Match[str] | None:
    return re.fullmatch(f"(?:{keys}){_UNIT_AFTER}", re.sub("[-_]", "", key))


def _noted(notes: dict[str, list[str]], keys: str, units: dict[str, Decimal]) -> tuple[Decimal, bool] | None:
    """A note's value, and whether it has a unit: after its name, after its number, or in the next cell."""
    for key, cells in notes.items():
        name = _named(key, keys)
        if name and cells and (value := _VALUE.fullmatch(cells[0].casefold())):
            beside = folded("".join(cells[1:2]))
            unit = value[2] or name[1] or beside * beside.replace("/", "").isalpha()
            if not unit or unit in units:
                return Decimal(value[1].replace(",", ".")) * units.get(unit, 1), bool(unit)
    return None


def unit_in(heading: str) -> str:
    """The unit of time that ends a heading such as `x [ms]` or `elapsed_us`; empty if there is none."""
    word = _LAST_WORD.search(heading[-40:])
    unit = folded(word[1]) if word else ""
    return unit if unit in UNIT_NS else ""


def rise(cells: list[str]) -> float | None:
    """The mean step of numbers that rise and never fall. Whether it is even is checked on the whole file."""
    values = [float(cell.replace(",", ".")) for cell in cells]
    if len(values) < 2 or values[-1] <= values[0] or any(late < early for early, late in pairwise(values)):
        return None
    return (values[-1] - values[0]) / (len(values) - 1)
