"""Reads a waveform table's rows, a block at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat, zip_longest

import numpy as np
from numpy.typing import NDArray

from streams.files.entries import Entry, Report
from streams.files.waveform.layout import NO_TIME_COLUMN, Layout, open_text, split_cells
from streams.problems import InputError

LONGEST_LINE_CHARS = 2**17
BLOCK_CELLS = 2**17
_BLOCK_CHARS = 2**20
_SWAP_MARKS = str.maketrans(",.", ".,")  # a point among decimal commas may group thousands, so it must fail


_Row = tuple[int, str, list[str]]  # its line's number, its time and its other cells
_Lines = tuple[int, list[str]]  # with the first one's number


@dataclass(frozen=True, slots=True)
class Block:
    lines: Sequence[int]
    times: list[str]
    columns: Sequence[Sequence[str]]  # each channel's cells
    misfits: frozenset[int] = frozenset()  # rows of another width may have shifted, so all of each is missing


def read_blocks(layout: Layout, report: Report | None = None) -> Iterator[Block]:
    """A table is cut into columns in bulk for as long as it is regular, and from there on row by row."""
    if len(layout.parts) > 1:
        yield from _gathered(layout, _side_by_side(layout), report)
        return
    batches = _batches(layout, layout.entry)
    for batch in batches:
        if block := _regular_block(layout, *batch):
            yield block
        else:
            yield from _gathered(layout, _rows(layout, layout.entry, chain([batch], batches)), report)


def _regular_block(layout: Layout, first: int, lines: list[str]) -> Block | None:
    """None unless every line is a whole row with no quotes."""
    delimiter = None if layout.delimiter == " " else layout.delimiter
    text = layout.delimiter.join(lines)
    count, *others = set(map(len, map(str.split, lines, repeat(delimiter))))
    column, width = layout.time_column, len(layout.analogs)
    kept = [at for at in range(count) if at > column or layout.note_columns <= at < column]
    if others or column >= count or len(kept) < max(width, 1) or any(char in text for char in '"\x1a\x00'):
        return None
    cells = text.split(delimiter)
    leading = list(map(str.strip, cells[max(column, 0) :: count]))
    if not all(leading) or any("".join(cells[at::count]).strip() for at in kept[width:]):
        return None
    done = first - layout.lines_before - 1
    times = list(map(str, range(done, done + len(lines)))) if column == NO_TIME_COLUMN else leading
    return Block(range(first, first + len(lines)), times, [cells[at::count] for at in kept[:width]])


def _gathered(layout: Layout, rows: Iterator[_Row], report: Report | None) -> Iterator[Block]:
    held, size = [], 0
    for row in _without_stub(layout, rows, report):
        held.append(row)
        _, time, cells = row
        size += 1 + len(cells) + len(layout.analogs) + sum(map(len, cells), len(time)) // 64
        if size >= BLOCK_CELLS:
            yield _block(held, len(layout.analogs))
            held, size = [], 0
    if held:
        yield _block(held, len(layout.analogs))


def _block(rows: list[_Row], width: int) -> Block:
    lines, times, cells = zip(*rows, strict=True)
    misfits = frozenset(
        at for at, row in enumerate(cells) if len(row) < width or "".join(row[width:]).strip()
    )
    fitted = (["nan"] * width if at in misfits else row[:width] for at, row in enumerate(cells))
    return Block(lines, list(map(str.strip, times)), list(zip(*fitted, strict=True)), misfits)


def with_point(layout: Layout, cells: Sequence[str]) -> Sequence[str]:
    return "\n".join(cells).translate(_SWAP_MARKS).split("\n") if layout.decimal_comma else cells


def numbers(cells: Sequence[str]) -> NDArray[np.float64]:
    """NaN for whatever is not a number."""
    try:
        return np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return np.array([_number(cell) for cell in cells])


def values(layout: Layout, block: Block) -> NDArray[np.float32]:
    """(rows, channels)."""
    with np.errstate(over="ignore"):
        return np.array([numbers(with_point(layout, cells)) for cells in block.columns], np.float32).T


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _without_stub(layout: Layout, rows: Iterator[_Row], report: Report | None) -> Iterator[_Row]:
    """A last line with no values is a footer, or was cut short within its time."""
    held = None
    for row in rows:
        if held:
            yield held
        held = row
    if held and held[2]:
        yield held
    elif held and report:
        report(layout.entry.problem("is not a whole row, and is left out", f"line {held[0]}"))


def is_empty(layout: Layout, block: Block, row: int, columns: Iterable[int]) -> bool:
    """Whether a row's missing values are merely left empty, not unreadable."""
    if row in block.misfits:
        return False
    cells = with_point(layout, [block.columns[column][row].strip().lower() for column in columns])
    return all(cell in ("", "nan") or math.isfinite(_number(cell)) for cell in cells)


def _side_by_side(layout: Layout) -> Iterator[_Row]:
    for rows in zip_longest(*(_rows(layout, part, _batches(layout, part)) for part in layout.parts)):
        if None in rows or len({row[1] for row in rows}) > 1:
            place = f"line {next(filter(None, rows))[0]}"
            raise InputError(layout.entry.problem("the run's .out files differ in their times", place))
        yield rows[0][0], rows[0][1], [cell for row in rows for cell in row[2]]


def _rows(layout: Layout, entry: Entry, batches: Iterable[_Lines]) -> Iterator[_Row]:
    column, blank = layout.time_column, layout.delimiter + ' \t"\x1a\x00\xa0'
    due = 0  # the line of the next sample
    for first, lines in batches:
        due = due or first
        for number, line in enumerate(lines, first):
            if not line.strip(blank):
                continue
            cells = split_cells(line.rstrip("\x1a"), layout.delimiter)
            if column != NO_TIME_COLUMN:
                time = "".join(cells[column : column + 1])
                yield number, time, cells[layout.note_columns : column] + cells[column + 1 :]
            elif number == due:
                yield number, str(number - layout.lines_before - 1), cells
                due += 1
            else:
                cause = "is empty, and with no time column it may be a lost sample; remove it if not"
                raise InputError(entry.problem(cause, f"line {due}"))


def _batches(layout: Layout, entry: Entry) -> Iterator[_Lines]:
    """The lines after the preamble. No batch is empty."""
    most, first = max(BLOCK_CELLS // (1 + 2 * len(layout.analogs)), 1), 1
    with open_text(entry) as text:
        while part := text.read(_BLOCK_CHARS):
            lines = (part + text.readline(LONGEST_LINE_CHARS)).removesuffix("\n").split("\n")
            if (longest := max(map(len, lines))) >= LONGEST_LINE_CHARS - 1:
                cause = f"is longer than the limit of {LONGEST_LINE_CHARS:,} characters"
                raise InputError(entry.problem(cause, f"line {first + list(map(len, lines)).index(longest)}"))
            for start in range(max(layout.lines_before + 1 - first, 0), len(lines), most):
                yield first + start, lines[start : start + most]
            first += len(lines)
