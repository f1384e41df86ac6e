"""Reads written times into integer nanoseconds since 1970 UTC."""

import re
from dataclasses import dataclass
from datetime import datetime

from processors.model.timebase import NS_PER_S, whole_seconds_to_ns
from streams.files.names import quoted

_YEARS = range(1900, 2262)  # the last whose nanoseconds fit 64 bits is 2261
_LONGEST_OFFSET_MINUTES = 14 * 60
_TIME = re.compile(
    r"(?:(?P<a>\d{1,4})(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<c>\d{1,4})|(?P<basic>\d{8}))(?:T|,? +|_)"
    r"(?P<hour>\d\d?):?(?P<minute>\d\d):?(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,18}))?"
    r" *(?P<half>[AP]M)? *(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)
_OFFSET = re.compile(r"([-+]?)(\d\d?)(?:[h:]?(\d\d)|h)?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class WrittenTime:
    time_ns: int
    decimals: int
    has_zone: bool


def parse_time(text: str) -> int:
    """An ISO 8601 time, in UTC unless it has an offset. Raises `ValueError` with the cause."""
    return read_time(text).time_ns


def read_time(text: str) -> WrittenTime:
    """Also takes the other spellings that cannot be misread, and tells how the time was written."""
    match = _TIME.fullmatch(" ".join(text.split()))
    if match is None or (match["mark"] and match.string.count(":", 0, match.end("second")) != 2):
        raise ValueError(f"{quoted(text)} is not a date and time like 2026-03-01T00:00:41.119500222Z")
    try:
        hour = int(match["hour"])
        if match["half"]:
            if not 1 <= hour <= 12:
                raise ValueError("the hour must be from 1 to 12")
            hour = hour % 12 + 12 * (match["half"].upper() == "PM")
        fraction = match["fraction"] or ""
        local_ns = civil_ns(_date(match), (hour, int(match["minute"]), int(match["second"])), fraction)
        return WrittenTime(local_ns - utc_offset_ns(match["zone"] or "Z"), len(fraction), bool(match["zone"]))
    except ValueError as error:
        raise ValueError(f"{quoted(text)} is not a usable time: {error}") from None


def civil_ns(date: tuple[int, int, int], clock: tuple[int, int, int], fraction: str) -> int:
    """From (year, month, day), (hour, minute, second) and the digits after the decimal point."""
    if date[0] not in _YEARS:
        raise ValueError(f"the year must be from {_YEARS[0]} to {_YEARS[-1]}")
    hour, minute, second = clock
    is_leap_second = second == 60
    whole_ns = whole_seconds_to_ns(datetime(*date, hour, minute, second - is_leap_second))
    return whole_ns + is_leap_second * NS_PER_S + (int(fraction[:10].ljust(10, "0")) + 5) // 10


def utc_offset_ns(text: str) -> int:
    """How far a zone such as `+05:30`, `-5h30` or `Z` is ahead of UTC."""
    if text.upper() in ("Z", "UTC", "GMT"):
        return 0
    if match := _OFFSET.fullmatch(text):
        minutes = int(match[2]) * 60 + int(match[3] or 0)
        if minutes <= _LONGEST_OFFSET_MINUTES and int(match[3] or 0) < 60:
            return (-minutes if match[1] == "-" else minutes) * 60 * NS_PER_S
    raise ValueError(f"{quoted(text)} is not an offset from UTC")


def _date(match: re.Match[str]) -> tuple[int, int, int]:
    if basic := match["basic"]:
        return int(basic[:4]), int(basic[4:6]), int(basic[6:])
    first, second, third = int(match["a"]), int(match["b"]), int(match["c"])
    if len(match["a"]) == 4:
        return first, second, third
    if len(match["c"]) != 4:
        raise ValueError("the year needs four digits")
    if match["mark"] == "." or first > 12 or first == second:
        return third, second, first
    if second > 12:
        return third, first, second
    raise ValueError("day and month could be either way round; write the date as year-month-day")
