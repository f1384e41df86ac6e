"""Finds a record's configuration and data: a .cfg with its .dat, or the parts of a .cff."""

import re
from dataclasses import dataclass, replace

from streams.files.comtrade.config import Config, parse_config
from streams.files.entries import Entry, Report
from streams.files.text import decode, unicode_encoding
from streams.files.times import utc_offset_ns
from streams.problems import InputError

LARGEST_CONFIG_BYTES = 4 * 2**20  # in a .cff, everything before the data
_PART = re.compile(
    rb"--- *file +type *: *(CFG|INF|HDR|DAT) *(\w*) *(?:: *(\d{1,15}))? *---[ \t]*(?:\r\n|\n|\r)",
    re.IGNORECASE,
)
# IEEE C37.232: date, time and time code. A closing t marks the time as the trigger's.
_NAMED_ZONE = re.compile(r"\d{6,8},\d{4,18},(?:ut|([-+]?\d\d?(?:h\d\d)?))[a-z]?,", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Record:
    entry: Entry
    config: Config
    data: Entry
    data_start: int
    data_bytes: int


def open_record(entry: Entry, report: Report, encoding: str | None = None) -> Record:
    """Reads the configuration alone. Raises `InputError`."""
    if entry.suffix == ".cff":
        return _open_combined(entry, report, encoding)
    with entry.open(LARGEST_CONFIG_BYTES) as file:
        config = parse_config(decode(file.read(), encoding), str(entry.path), report)
    data = entry.companion(".dat")
    if data is None:
        raise InputError(entry.problem(f"its data file {entry.path.stem}.dat is missing"))
    return Record(entry, _with_named_zone(entry, config, report), data, 0, data.size)


def _with_named_zone(entry: Entry, config: Config, report: Report) -> Config:
    """A .zic holds 1999 records, which have no time code, but its name has one."""
    archive = next((parent for parent in entry.path.parents if parent.suffix.lower() == ".zic"), None)
    if archive is None or config.states_zone:
        return config
    named = _NAMED_ZONE.match(archive.name) or _NAMED_ZONE.match(entry.path.name)
    if named is None:
        cause = "the archive's name has no time code, so the sensor's utc_offset applies, or else UTC"
        report(entry.problem(cause, is_warning=True))
        return config
    try:
        zone_ns = utc_offset_ns(named[1] or "Z")
    except ValueError as error:
        raise InputError(entry.problem(f"in the archive's name, {error}")) from None
    trigger_ns = None if config.trigger_ns is None else config.trigger_ns - zone_ns
    start_ns = config.start_ns - zone_ns
    return replace(config, start_ns=start_ns, trigger_ns=trigger_ns, states_zone=True, zone_ns=zone_ns)


def _open_combined(entry: Entry, report: Report, encoding: str | None) -> Record:
    with entry.open() as file:
        head = file.read(LARGEST_CONFIG_BYTES)
    if unicode_encoding(head) not in (None, "utf-8-sig"):
        raise InputError(entry.problem("a .cff file cannot be UTF-16 or UTF-32; save it as UTF-8"))
    parts = []
    for part in _PART.finditer(head):
        parts.append(part)
        if part[1].upper() == b"DAT":
            break
    kinds = [part[1].upper().decode() for part in parts]
    for kind in ("CFG", "DAT"):
        if kind not in kinds:
            where = f" in its first {LARGEST_CONFIG_BYTES >> 20} MiB" if entry.size > len(head) else ""
            raise InputError(entry.problem(f"has no line '--- file type: {kind} ---'{where}"))
    index = kinds.index("CFG")
    lines_before = "\n" * head.count(b"\n", 0, parts[index].end())  # keeps line numbers true
    text = lines_before + decode(head[parts[index].end() : parts[index + 1].start()], encoding)
    config = parse_config(text, str(entry.path), report)
    data = parts[-1]
    is_ascii = config.data_format == "ASCII"
    if data[2] and (data[2].upper() == b"ASCII") != is_ascii:
        raise InputError(entry.problem(f"declares {config.data_format} data but holds {data[2].decode()}"))
    size = entry.size - data.end()
    return Record(entry, config, entry, data.end(), min(size, int(data[3])) if data[3] else size)
