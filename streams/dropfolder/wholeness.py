"""Judges by their content whether files that have stopped growing are whole."""

import zipfile
from pathlib import Path

from streams.dropfolder.drops import Drop
from streams.files.comtrade import open_record
from streams.files.comtrade.summary import summarise
from streams.files.entries import Entry, list_entries
from streams.problems import InputError

_TAIL_BYTES = 16
_FIRST_REVISION_WITH_TIME_CODES = 2013


def why_unfinished(drop: Drop) -> str | None:
    """None if more bytes would not help: the files are whole, or bad. Raises `OSError`."""
    suffixes = [path.suffix.lower() for path in drop.paths]
    for path in drop.paths:
        with path.open("rb") as file:
            if not file.read(1):
                return f"{path.name} is empty"
    if suffixes in ([".cfg"], [".dat"]):
        return f"its {'.dat' if suffixes == ['.cfg'] else '.cfg'} file has not come"
    if suffixes in ([".zip"], [".zic"]):
        with drop.path.open("rb") as file:
            is_cut = file.read(2) == b"PK" and not zipfile.is_zipfile(file)
        return "the archive has no end" if is_cut else None
    if suffixes[0] not in (".cfg", ".cff"):
        return None if _ends_a_line(drop.path) else "its last line has no end"
    with drop.alone() as folder:
        entries = list_entries([folder / drop.path.name], lambda _: None)
        return _why_record_is_unfinished(entries[0]) if entries else None


def _why_record_is_unfinished(entry: Entry) -> str | None:
    try:
        record = open_record(entry, lambda _: None)
    except InputError:
        return None
    config = record.config
    # Counted, not taken from the size: some copies reserve the whole file and then fill it.
    samples = summarise(record, lambda _: None).samples
    if samples < config.sample_count:
        return f"it has {samples:,} of its {config.sample_count:,} samples"
    if config.data_format == "ASCII" and not _ends_a_line(record.data.path):
        return "its last line has no end"
    # The last lines are optional, yet they move every time in the record.
    if config.revision >= _FIRST_REVISION_WITH_TIME_CODES and not config.states_clock:
        return "its configuration stops before the time codes"
    if not config.rates and entry.suffix == ".cfg" and not _ends_a_line(entry.path):
        return "its configuration's last line has no end"
    return None


def _ends_a_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        return file.read(_TAIL_BYTES).rstrip(b"\0 \t").endswith((b"\n", b"\r", b"\x1a"))
