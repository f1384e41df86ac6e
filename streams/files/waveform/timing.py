"""Fits one even time step to a table's time column, and refuses a column that has none."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from processors.model.timebase import NS_PER_S
from streams.files.comtrade.config import FASTEST_RATE_HZ, SLOWEST_RATE_HZ
from streams.files.names import quoted
from streams.files.times import read_time
from streams.files.waveform.layout import Layout, is_number
from streams.files.waveform.rows import Block, numbers, read_blocks, with_point
from streams.problems import InputError

# No simulation or sweep lasts 30 years, so such a time counts from 1970.
_UNIX_TIME_NS = 10**18
_LATEST_NS = 9 * 10**18
_EXACT_NS = 1.0
# Half a last digit, and room for the fitted line's own error.
_ROUNDING_DIGITS = 0.65
# Some exporters hold times in single precision, whatever digits they print.
_SINGLE_PRECISION = 2.0**-23
# Below this, times with no unit are more likely in ms or µs than in seconds.
_SLOWEST_WITHOUT_UNIT_HZ = 500
_ROWS_FOR_DIGITS = 50


@dataclass(frozen=True, slots=True)
class Timing:
    count: int
    rate_hz: Fraction
    first_ns: int  # the first sample, after the table's zero
    error_ns: int  # how far the written times stray from the even step
    zero_ns: int | None  # when the table's zero was; None if it has no clock
    has_zone: bool


def fit_timing(layout: Layout) -> Timing:
    """Reads the time column twice. Raises `InputError`."""
    column = _TimeColumn(layout)
    count, total, moment = 0, 0.0, 0.0
    for _, times in column.read():
        total += float(times.sum())
        moment += float((times * np.arange(count, count + len(times))).sum())
        count += len(times)
    if count < 2:
        raise InputError(layout.entry.problem("holds fewer than two samples"))
    middle = (count - 1) / 2
    step_ns = (moment - middle * total) / (count * (count**2 - 1) / 12)
    if not NS_PER_S / FASTEST_RATE_HZ / 2 <= step_ns <= NS_PER_S / SLOWEST_RATE_HZ:
        raise InputError(layout.entry.problem("its times do not rise by a usable step"))
    stray_ns = _stray_ns(layout, column, total / count - middle * step_ns, step_ns)
    # The fit's error falls with the root of the count.
    rate_hz = _plainest_rate(step_ns, max(0.01, stray_ns * min(1, 8 / math.sqrt(count))) / count)
    if layout.unit_ns is None and not column.is_dated and rate_hz < _SLOWEST_WITHOUT_UNIT_HZ:
        cause = f"its times have no unit, and as seconds give only {float(rate_hz):g} Hz"
        raise InputError(layout.entry.problem(f"{cause}; name the column like 'time (us)'"))
    first_ns = round(column.first_ns + Fraction(total / count) - Fraction(middle) * NS_PER_S / rate_hz)
    error_ns = math.ceil(stray_ns) if stray_ns > _EXACT_NS else 0
    return Timing(count, rate_hz, first_ns, error_ns, *_zero(layout, column))


def _stray_ns(layout: Layout, column: "_TimeColumn", start_ns: float, step_ns: float) -> float:
    position, stray_ns, last_ns = 0, 0.0, -step_ns
    jump = (0.0, 0)
    for block, times in column.read():
        even = start_ns + step_ns * np.arange(position, position + len(times))
        stray_ns = max(stray_ns, float(np.abs(times - even).max()))
        jumps = np.abs(np.diff(times, prepend=last_ns) - step_ns)
        jump = max(jump, (float(jumps.max()), block.lines[int(jumps.argmax())]))
        position, last_ns = position + len(times), float(times[-1])
    # Where the last digit is the step itself, a lost row looks like rounding, and is the likelier.
    is_counting = abs(column.digit_ns / step_ns - 1) < 0.1
    allowed_ns = 0 if is_counting else _ROUNDING_DIGITS * column.digit_ns
    if not column.is_absolute:
        largest_ns = max(abs(float(column.first_ns)), abs(float(column.first_ns) + last_ns))
        allowed_ns += min(_SINGLE_PRECISION * largest_ns, step_ns / 4)
    if stray_ns > allowed_ns + min(_EXACT_NS, step_ns / 4):
        cause = "the time step changes here: rows are missing, or the step varies; export at a fixed step"
        raise InputError(layout.entry.problem(cause, f"line {jump[1]}"))
    return stray_ns


def _plainest_rate(step_ns: float, tolerance_ns: float) -> Fraction:
    """The rate or step with the fewest digits that fits."""
    for digits in range(12):
        by_rate = Fraction(f"{NS_PER_S / step_ns:.{digits}e}")
        for rate_hz in (by_rate, NS_PER_S / Fraction(f"{step_ns:.{digits}e}")):
            if abs(NS_PER_S / rate_hz - step_ns) <= tolerance_ns:
                return rate_hz.limit_denominator(10**9)
    return by_rate.limit_denominator(10**9)


def _zero(layout: Layout, column: "_TimeColumn") -> tuple[int | None, bool]:
    if column.is_absolute:
        return 0, column.has_zone
    for key in ("timezero", "triggertime", "starttime"):
        try:
            written = read_time(",".join(filter(None, layout.notes.get(key, []))))
        except ValueError:
            continue
        if written.decimals < 6 and key != "timezero":  # an instrument's wall clock
            continue
        if key == "starttime" and column.first_ns:
            cause = "its start time could be that of the first row or of time 0; call it 'Time zero'"
            raise InputError(layout.entry.problem(f"{cause} and give that of time 0"))
        return written.time_ns, written.has_zone
    return None, True


class _TimeColumn:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._unit_ns = Decimal(layout.unit_ns or NS_PER_S)
        self._start_ns = Decimal(0)
        if layout.counted:
            self._start_ns, self._unit_ns = (seconds * NS_PER_S for seconds in layout.counted)
        self._first: Decimal | None = None
        self.is_dated = self.is_absolute = False
        self.has_zone = True
        self.digit_ns = 0.0  # the worth of the last digit written

    @property
    def first_ns(self) -> Fraction:
        return Fraction((self._first or 0) + self._start_ns)

    def read(self) -> Iterator[tuple[Block, NDArray[np.float64]]]:
        """Times in ns after the first."""
        for block in read_blocks(self._layout):
            if self._first is None:
                self.is_dated = ":" in block.times[0] or "T" in block.times[0]
            cells = block.times if self.is_dated else with_point(self._layout, block.times)
            if self._first is None:
                self._first = self._exact_ns(cells[0], block.lines[0])
                self.is_absolute = self.is_dated or self._first >= _UNIX_TIME_NS
            if self.is_absolute:  # a float would round these to 0.2 µs
                exact = map(self._exact_ns, cells, block.lines)
                times = np.array([float(time_ns - self._first) for time_ns in exact])
            else:
                with np.errstate(all="ignore"):
                    times = numbers(cells) * float(self._unit_ns) - float(self._first)
            for row in np.flatnonzero(~(np.abs(times) < _LATEST_NS))[:1]:
                cause = f"{quoted(block.times[row])} is not a time"
                raise InputError(self._layout.entry.problem(cause, f"line {block.lines[row]}"))
            if len(cells) >= _ROWS_FOR_DIGITS or not self.digit_ns:
                for end in (cells[:_ROWS_FOR_DIGITS], cells[-_ROWS_FOR_DIGITS:]):
                    self.digit_ns = max(self.digit_ns, min(map(self._digit_ns, end)))
            yield block, times

    def _exact_ns(self, cell: str, line: int) -> Decimal:
        try:
            if self.is_dated:
                written = read_time(cell)
                self.has_zone &= written.has_zone
                return Decimal(written.time_ns)
            if not is_number(cell) or "," in cell or abs(Decimal(cell) * self._unit_ns) > _LATEST_NS:
                raise ValueError(f"{quoted(cell)} is not a time")
            return Decimal(cell) * self._unit_ns
        except ValueError as error:
            raise InputError(self._layout.entry.problem(str(error), f"line {line}")) from None

    def _digit_ns(self, cell: str) -> float:
        if self.is_dated:
            return 10.0 ** (9 - read_time(cell).decimals)
        return 10.0 ** min(int(Decimal(cell).as_tuple().exponent), 30) * float(self._unit_ns)
