"""Small tables as spreadsheets save them: any encoding and delimiter, title rows, decimal commas."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from pathlib import Path

from streams.files.names import quoted
from streams.files.text import decode, split_lines
from streams.problems import InputError, Problem

LARGEST_TABLE_BYTES = 32 * 2**20
_MOST_TITLE_LINES = 50
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: dict[str, str]
    delimiter: str
    extra_cells: bool  # more cells than the header has, as after a decimal comma with no quotes

    def text(self, column: str) -> str:
        if self.extra_cells:
            raise ValueError("has more cells than the header; put a cell that holds the delimiter in quotes")
        return self.cells.get(column, "")

    def number(self, column: str, unit: str = "") -> float | None:
        """None for an empty cell. `unit` may follow the number. Raises `ValueError` with the cause."""
        cell = self.text(column).replace("−", "-")
        if not cell:
            return None
        # Full-width digits only: the wider folding would also read 5² as 52.
        cell = "".join(
            unicodedata.normalize("NFKC", char) if unicodedata.east_asian_width(char) == "F" else char
            for char in cell
        )
        if unit and cell.lower().endswith(unit) and cell.lower() != unit:
            cell = cell[: -len(unit)].rstrip()
        if self.delimiter == "," and _THOUSANDS.fullmatch(cell):
            raise ValueError(
                f"{column} {quoted(cell)} may have a thousands mark or a decimal comma; write it with a point"
            )
        plain = cell if "." in cell else cell.replace(",", ".")
        if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
            raise ValueError(f"{column} {quoted(cell)} is not a number")
        return float(plain)


def column_name(heading: str) -> str:
    """`Distance (km)` and `distance_km` are one column."""
    return "_".join(re.findall(r"[^\W_]+", heading.casefold()))


def read_table(
    path: Path, any_of: Container[str], expected: str, to_text: Callable[[bytes], str] = decode
) -> tuple[list[str], Iterator[Row]]:
    """The columns and rows of the table whose header has one of `any_of`. Raises `InputError`."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_TABLE_BYTES + 1)
    except OSError as error:
        raise InputError(Problem(str(path), "", f"cannot be read: {error.strerror}")) from None
    if len(data) > LARGEST_TABLE_BYTES:
        raise InputError(Problem(str(path), "", f"a table may hold {LARGEST_TABLE_BYTES >> 20} MiB at most"))
    lines = split_lines(to_text(data))
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in ",;\t|":
            columns = [column_name(cell) for cell in line.split(delimiter)]
            if sum(map(bool, columns)) > 1 and any(name in any_of for name in columns):
                if twice := [name for name in columns if name and columns.count(name) > 1]:
                    raise InputError(Problem(str(path), f"line {index + 1}", f"has two {twice[0]} columns"))
                return columns, _rows(path, lines, index, columns, delimiter)
    raise InputError(Problem(str(path), "", f"has no header row such as {expected}"))


def _rows(path: Path, lines: list[str], header: int, columns: list[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(
        io.StringIO("\n".join(lines[header + 1 :])), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        for found in reader:
            cells = [cell.strip() for cell in found]
            if any(cells) and [column_name(cell) for cell in cells] != columns:
                yield Row(
                    header + 1 + reader.line_num,
                    dict(zip(columns, cells, strict=False)),
                    delimiter,
                    any(cells[len(columns) :]),
                )
    except csv.Error as error:
        raise InputError(
            Problem(str(path), f"line {header + 1 + reader.line_num}", f"is not CSV from here on: {error}")
        ) from None
