"""Reads a waveform table's rows, a block at a time."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from streams.files.entries import Entry, Report
from streams.files.waveform.layout import NO_TIME_COLUMN, Layout, open_text, split_cells
from streams.problems import InputError

LONGEST_LINE_CHARS = 2**17
BLOCK_CELLS = 2**17
_SWAP_MARKS = str.maketrans(",.", ".,")  # a point among decimal commas may group thousands, so it must fail


@dataclass(frozen=True, slots=True)
class Block:
    lines: list[int]
    times: list[str]
    cells: list[list[str]]


def read_blocks(layout: Layout, report: Report | None = None) -> Iterator[Block]:
    block, size = Block([], [], []), 0
    for number, time, cells in _without_stub(layout, report):
        block.lines.append(number)
        block.times.append(time.strip())
        block.cells.append(cells)
        size += 1 + len(cells) + len(layout.analogs) + sum(map(len, cells), len(time)) // 64
        if size >= BLOCK_CELLS:
            yield block
            block, size = Block([], [], []), 0
    if block.lines:
        yield block


def with_point(layout: Layout, cells: list[str]) -> list[str]:
    return [cell.translate(_SWAP_MARKS) for cell in cells] if layout.decimal_comma else cells


def numbers(cells: list[str]) -> NDArray[np.float64]:
    """NaN for whatever is not a number."""
    try:
        return np.array(cells, np.float64)
    except ValueError:
        return np.array([_number(cell) for cell in cells])


def values(layout: Layout, block: Block) -> NDArray[np.float32]:
    """(rows, channels). A row of another width may have shifted, so all of it is missing."""
    width = len(layout.analogs)
    flat: list[str] = []
    for row in block.cells:
        flat += row[:width] if len(row) >= width and not "".join(row[width:]).strip() else ["nan"] * width
    with np.errstate(over="ignore"):
        return numbers(with_point(layout, flat)).astype(np.float32).reshape(-1, width)


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _without_stub(layout: Layout, report: Report | None) -> Iterator[tuple[int, str, list[str]]]:
    """A last line with no values is a footer, or was cut short within its time."""
    held = None
    for row in _rows(layout):
        if held:
            yield held
        held = row
    if held and held[2]:
        yield held
    elif held and report:
        report(layout.entry.problem("is not a whole row, and is left out", f"line {held[0]}"))


def is_empty(layout: Layout, row: list[str], columns: Iterable[int]) -> bool:
    """Whether a row's missing values are merely left empty, not unreadable."""
    if len(row) < len(layout.analogs) or "".join(row[len(layout.analogs) :]).strip():
        return False
    cells = with_point(layout, [row[column].strip().lower() for column in columns])
    return all(cell in ("", "nan") or math.isfinite(_number(cell)) for cell in cells)


def _rows(layout: Layout) -> Iterator[tuple[int, str, list[str]]]:
    if len(layout.parts) == 1:
        yield from _part_rows(layout, layout.entry)
        return
    for rows in zip_longest(*(_part_rows(layout, part) for part in layout.parts)):
        if None in rows or len({row[1] for row in rows}) > 1:
            place = f"line {next(filter(None, rows))[0]}"
            raise InputError(layout.entry.problem("the run's .out files differ in their times", place))
        yield rows[0][0], rows[0][1], [cell for row in rows for cell in row[2]]


def _part_rows(layout: Layout, entry: Entry) -> Iterator[tuple[int, str, list[str]]]:
    column, blank = layout.time_column, layout.delimiter + ' \t"\x1a\x00\xa0'
    count = 0
    with open_text(entry) as text:
        for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE_CHARS), ""), 1):
            if len(line) == LONGEST_LINE_CHARS:
                cause = f"is longer than the limit of {LONGEST_LINE_CHARS:,} characters"
                raise InputError(entry.problem(cause, f"line {number}"))
            line = line.rstrip("\n\x1a")
            if number > layout.lines_before and line.strip(blank):
                cells = split_cells(line, layout.delimiter)
                if column == NO_TIME_COLUMN:
                    if number != layout.lines_before + count + 1:
                        cause = "is empty, and with no time column it may be a lost sample; remove it if not"
                        raise InputError(entry.problem(cause, f"line {layout.lines_before + count + 1}"))
                    yield number, str(count), cells
                    count += 1
                    continue
                time = "".join(cells[column : column + 1])
                yield number, time, cells[layout.note_columns : column] + cells[column + 1 :]
