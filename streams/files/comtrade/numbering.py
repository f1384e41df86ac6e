"""Places data rows by their sample numbers, so that a lost row never shifts the times after it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streams.files.comtrade.record import Record
from streams.files.comtrade.rows import Rows, read_rows
from streams.files.entries import Report
from streams.problems import InputError

# Where recorders' counters start again: 15 and 16 bits, and fields of four to six digits.
_LAST_NUMBERS = (32_767, 65_535, 65_536, 9_999, 99_999, 999_999)
_PADDING = (0, 0x1A1A_1A1A, 0xFFFF_FFFF)


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive samples, the first of them `position` samples into the record."""

    position: int
    stamps: NDArray[Any]
    analog: NDArray[Any]

    @property
    def stop(self) -> int:
        return self.position + len(self.stamps)


def read_blocks(record: Record, report: Report) -> Iterator[Block]:
    """The declared samples that the data holds. Reports any difference between the two."""
    declared = record.config.sample_count
    position = found = extra = 0
    previous: int | None = None
    is_numbered = True
    for rows in read_rows(record, report):
        if previous is None:
            is_numbered = bool(len(rows) == 1 or (rows.numbers != rows.numbers[0]).any())
            previous = int(rows.numbers[0]) - 1
            if previous > 0:
                cause = f"starts at sample number {previous + 1}; the start time is taken to be that sample's"
                report(record.data.problem(cause, is_warning=True))
        if rows.lines_lost and not is_numbered:
            raise InputError(record.data.problem("has unreadable lines, and no numbers to place the rest by"))
        for start, stop in _consecutive(rows) if is_numbered else [(0, len(rows))]:
            if is_numbered and position < declared:
                skipped = _samples_skipped(previous, int(rows.numbers[start]), declared - position)
                if skipped is None:
                    raise _broken(record, previous, int(rows.numbers[start]), position)
                position += skipped
            end = min(stop, start + declared - position)
            previous = int(rows.numbers[stop - 1])
            left = declared - position - (end - start)
            # Damage shows in the next row's number, but may have begun within this row's values.
            if left and end < len(rows) and _samples_skipped(previous, int(rows.numbers[end]), left) is None:
                end -= 1
            if end > start:
                yield Block(position, rows.stamps[start:end], rows.analog[start:end])
            found += end - start
            position = declared - left
            if position == declared:
                if end < len(rows):
                    extra += int(np.isin(rows.numbers[end:], _PADDING, invert=True).sum())
                break
    if found < declared:
        report(record.data.problem(f"holds only {found:,} of the {declared:,} samples declared"))
    if extra:
        cause = f"holds {extra:,} more than the {declared:,} samples declared; the surplus is not used"
        # One more is a recorder that counts from 0.
        report(record.data.problem(cause, is_warning=extra == 1))


def _consecutive(rows: Rows) -> list[tuple[int, int]]:
    numbers = rows.numbers
    if int(numbers[-1]) - int(numbers[0]) == len(rows) - 1 and (numbers[1:] > numbers[:-1]).all():
        return [(0, len(rows))]
    breaks = (np.flatnonzero(np.diff(numbers.astype(np.int64)) != 1) + 1).tolist()
    return list(zip([0, *breaks], [*breaks, len(rows)], strict=True))


def _samples_skipped(previous: int, number: int, samples_left: int) -> int | None:
    """None where `number` cannot follow `previous`."""
    if previous in _LAST_NUMBERS and number in (0, 1):
        return 0
    skipped = number - previous - 1
    return skipped if 0 <= skipped < samples_left else None


def _broken(record: Record, previous: int, number: int, position: int) -> InputError:
    cause = (
        f"sample number {number} follows {previous}, so the rest is not used: "
        "the data is damaged, or its channels or format are not those declared"
    )
    return InputError(record.data.problem(cause, f"sample {position:,}"))
