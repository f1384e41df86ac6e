"""Reads the peak time that an SEL-411L writes into its wave record's .HDR, as an arrival."""

import re

from processors.grid import Sensor
from processors.model.records import Arrival, Front
from streams.files.entries import Entry, Report
from streams.files.names import quoted
from streams.files.text import decode, split_lines
from streams.files.times import read_time
from streams.files.zones import ahead_ns, has_zone
from streams.problems import InputError

_HEAD_BYTES = 2**20
_FIELD = re.compile(r"[\s\"]*(TPK[ABC]|PPK[ABC]|PKOK[ABC]|TWSPL)[\s\"]*[=,](.*)", re.IGNORECASE)
_DAY_FIRST = re.compile(r"^(\d\d?)/(\d\d?)/(\d{4})")
_PHASES = {"1": "A", "2": "B", "3": "C"}
_POLARITIES = {"1": 1, "0": -1, "-1": -1}
_MICROSECOND_DECIMALS = 6


def peak_fields(header: Entry) -> dict[str, str]:
    """Empty for a header with no peak times."""
    with header.open() as file:
        lines = split_lines(decode(file.read(_HEAD_BYTES)))
    fields: dict[str, str] = {}
    for found in filter(None, map(_FIELD.match, lines)):
        key, value = found[1].upper(), found[2].strip(' \t",')
        if fields.setdefault(key, value) != value:
            raise InputError(header.problem(f"gives two values for {key}"))
    return fields if any(key.startswith("TPK") for key in fields) else {}


def peak_arrival(header: Entry, sensors: list[Sensor], report: Report, code_ns: int | None = None) -> Arrival:
    """Of the phase that the relay chose, or else the earliest valid one. Raises `InputError`."""
    if len(sensors) != 1:
        names = " or ".join(sensor.id for sensor in sensors)
        cause = f"its peak times could be sensor {names}'s" if sensors else "its name fits no sensor"
        raise InputError(header.problem(f"{cause}; give the relay's sensor a file_pattern of its own"))

    def warn(cause: str) -> None:
        report(header.problem(cause, is_warning=True))

    fields = peak_fields(header)
    valid = [phase for phase in "ABC" if fields.get(f"PKOK{phase}") == "1" and f"TPK{phase}" in fields]
    if not valid:
        raise InputError(header.problem("none of its peak times is marked valid by PKOKA, PKOKB or PKOKC"))
    chosen = _PHASES.get(fields.get("TWSPL", ""))
    if chosen in valid:
        valid = [chosen]
    else:
        warn("TWSPL names no valid phase, so the earliest valid peak is used")
    local_ns, phase = min((_time_ns(header, fields, f"TPK{phase}"), phase) for phase in valid)
    if code_ns is None and not has_zone(sensors[0]):
        warn("its times have no zone, and are taken as UTC")
    time_ns = local_ns - ahead_ns(sensors[0], local_ns, warn, code_ns)
    return Arrival(
        sensors[0].id, (Front(time_ns, _POLARITIES.get(fields.get(f"PPK{phase}", ""), 0)),), "current"
    )


def _time_ns(header: Entry, fields: dict[str, str], key: str) -> int:
    try:
        written = read_time(_DAY_FIRST.sub(r"\3-\2-\1", fields[key]).replace(",", " ", 1))
        if written.decimals >= _MICROSECOND_DECIMALS and not written.has_zone:
            return written.time_ns
    except ValueError:
        pass
    cause = f"{quoted(fields[key])} is not a time like 21/08/2013,14:04:37.656871413"
    raise InputError(header.problem(cause, key))
