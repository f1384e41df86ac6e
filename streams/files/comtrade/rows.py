"""Decodes a record's data rows, binary or ASCII, a block at a time."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streams.files.comtrade.config import row_type
from streams.files.comtrade.record import Record
from streams.files.entries import Report
from streams.files.names import quoted
from streams.files.text import unicode_encoding
from streams.problems import InputError

BLOCK_ROWS = 65_536
_BLOCK_BYTES = 8 * 2**20  # bounds memory where rows are wide
_TEXT_BLOCK_CHARS = 2**20
_MOST_BAD_LINES = 20
_EMPTY_FIELD = re.compile(r",[ \t]*(?=,|$)", re.MULTILINE)
# Marks of fractions, exponents, NaN and infinity, which older NumPy would cut to whole numbers.
_NOT_WHOLE = ".eEnN"
_BLANK = " \t,\x1a\x00"


@dataclass(frozen=True, slots=True)
class Rows:
    numbers: NDArray[np.int64] | NDArray[np.uint32]
    stamps: NDArray[Any]  # NO_STAMP or NaN where there is none
    analog: NDArray[Any]  # (rows, channels), as stored; NaN for an empty field
    lines_lost: bool = False  # unreadable lines among these were left out

    def __len__(self) -> int:
        return len(self.numbers)


def read_rows(record: Record, report: Report) -> Iterator[Rows]:
    """No block is empty."""
    with record.data.open() as file:
        file.seek(record.data_start)
        if record.config.data_format == "ASCII":
            yield from _TextRows(record, report).read(file)
        else:
            yield from _binary_rows(record, file)


@cache
def _keep_freed_blocks() -> None:
    """glibc keeps twice the largest block that it has seen freed, and hands the rest back to the system.

    Faulting that in again for each record was half the time of reading a folder. This touches no page.
    """
    np.empty(2 * _BLOCK_BYTES, np.uint8)


def _binary_rows(record: Record, file: IO[bytes]) -> Iterator[Rows]:
    _keep_freed_blocks()
    config = record.config
    row = row_type(config.data_format, len(config.analogs), config.status_count)
    block_bytes = min(BLOCK_ROWS, _BLOCK_BYTES // row.itemsize) * row.itemsize
    for start in range(0, record.data_bytes, block_bytes):
        data = file.read(min(block_bytes, record.data_bytes - start))
        rows = np.frombuffer(data, row, len(data) // row.itemsize)
        if len(rows):
            yield Rows(rows["number"].copy(), rows["stamp"], rows["analog"])


class _TextRows:
    def __init__(self, record: Record, report: Report) -> None:
        self._record, self._report = record, report
        self._used_fields = 2 + len(record.config.analogs)
        self._fields = self._used_fields + record.config.status_count
        self._lines_read = self._bad_lines = self._first_number = 0
        self._has_begun = False

    def read(self, file: IO[bytes]) -> Iterator[Rows]:
        encoding = unicode_encoding(file.read(256)) or "latin-1"
        file.seek(self._record.data_start)
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            yield from self._blocks(text)

    def _blocks(self, text: IO[str]) -> Iterator[Rows]:
        while block := text.read(_TEXT_BLOCK_CHARS):
            rest = text.readline(_TEXT_BLOCK_CHARS)
            if len(rest) == _TEXT_BLOCK_CHARS:
                raise InputError(self._record.data.problem("is declared ASCII, but is not lines of text"))
            lines = (block + rest).split("\n")
            if not self._lines_read:
                self._first_number = _sample_number(block.lstrip()) or 0
            if not lines[-1] or self._is_cut_short(lines[-1]):
                lines.pop()
            bad_before = self._bad_lines
            table = self._table(lines, is_whole=not any(char in block or char in rest for char in _NOT_WHOLE))
            self._lines_read += len(lines)
            for start in range(0, len(table), BLOCK_ROWS):
                part = table[start : start + BLOCK_ROWS]
                analog = part[:, 2 : self._used_fields]
                yield Rows(part[:, 0].astype(np.int64), part[:, 1], analog, self._bad_lines > bad_before)

    def _is_cut_short(self, last_line: str) -> bool:
        """A file that stops early and within a line may have stopped within a number."""
        number = _sample_number(last_line)
        return number is not None and 0 <= number - self._first_number < self._record.config.sample_count - 1

    def _table(self, lines: list[str], is_whole: bool) -> NDArray[np.float64]:
        # Whole numbers, which most recorders write, are parsed eight times as fast.
        if is_whole and lines and lines[0].strip() and (table := self._parse(lines, np.int64)) is not None:
            self._has_begun = True
            return table
        filled = [line for line in lines if line.strip(_BLANK)]
        if not filled:
            return np.empty((0, self._fields))
        table = self._parse(filled)
        if table is None:
            table = self._parse(_spell_out_empty_fields("\n".join(filled)).split("\n"))
        if table is None:
            return self._line_by_line(lines)
        self._has_begun = True
        return table

    def _parse(self, lines: list[str], kind: type = np.float64) -> NDArray[np.float64] | None:
        try:
            table: NDArray[Any] = np.loadtxt(
                lines, kind, delimiter=",", comments=None, quotechar='"', ndmin=2
            )
        except ValueError:
            return None
        # A closing comma adds an empty field. Any other difference may have shifted the columns.
        fits = table.shape[1] >= self._fields and np.isnan(table[:, self._fields :]).all()
        numbers = table[:, 0]
        is_numbered = (np.abs(numbers) < 2**40).all() and (numbers == np.rint(numbers)).all()
        is_sound = fits and is_numbered and len(table) == len(lines)
        return table[:, : self._used_fields].astype(np.float64) if is_sound else None

    def _line_by_line(self, lines: list[str]) -> NDArray[np.float64]:
        rows = [np.empty((0, self._used_fields))]
        for number, line in enumerate(lines, self._lines_read + 1):
            if not line.strip(_BLANK):
                continue
            row = self._parse([_spell_out_empty_fields(line)])
            if row is not None:
                rows.append(row)
                self._has_begun = True
                continue
            place = f"data line {number}"
            cause = f"{quoted(line)} is not a row of {self._fields} numbers"
            self._bad_lines += 1
            if not self._has_begun:  # the start time belongs to the first row
                raise InputError(self._record.data.problem(cause, place))
            if self._bad_lines > _MOST_BAD_LINES:
                raise InputError(self._record.data.problem(f"{cause}; too many such lines to go on", place))
            self._report(self._record.data.problem(cause, place))
        return np.concatenate(rows)


def _sample_number(line: str) -> int | None:
    number = line.partition(",")[0].strip()[:12]
    return int(number) if number.isdecimal() else None


def _spell_out_empty_fields(text: str) -> str:
    return _EMPTY_FIELD.sub(",nan", text.replace("\x1a", ""))
