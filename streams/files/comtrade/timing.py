"""Gives samples their times: from the declared rates, or from the time stamps where there are none."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from processors.model.timebase import NS_PER_S, NS_PER_US
from streams.files.comtrade.config import FASTEST_RATE_HZ, NO_STAMP, SLOWEST_RATE_HZ
from streams.files.comtrade.numbering import Block, read_blocks
from streams.files.comtrade.record import Record
from streams.files.entries import Report
from streams.problems import InputError

MOST_STRETCHES = 10_000
_STAMP_RANGE = 2**32
# Two rounded stamps differ from the truth by less than one tick.
_ROUNDING_TICKS = 0.999
# Stamps may differ from a declared rate by this many ticks before they contradict it.
_AGREEMENT_TICKS = 2


@dataclass(frozen=True, slots=True)
class RateSpan:
    """Evenly spaced samples, from position `start` up to `stop`."""

    start: int
    stop: int
    rate_hz: Fraction
    offset_ns: Fraction  # of its first sample, after the record's start
    error_ns: int = 0  # how far its times may be off

    def offset_at(self, position: int) -> Fraction:
        return self.offset_ns + (position - self.start) * NS_PER_S / self.rate_hz


def read_timed(record: Record, report: Report) -> Iterator[tuple[RateSpan, Block]]:
    """The record's samples in order, each block within one stretch."""
    timer = _RateTimer(record, report) if record.config.rates else _StampTimer(record, report)
    stretch = None
    for block in read_blocks(record, report):
        while len(block.stamps):
            if stretch is None or block.position >= stretch.stop:
                stretch = timer.stretch_at(block)
            count = stretch.stop - block.position
            part = Block(block.position, block.stamps[:count], block.analog[:count])
            timer.check(stretch, part)
            yield stretch, part
            block = Block(part.stop, block.stamps[count:], block.analog[count:])


def _stamp(value: Any) -> Fraction | None:
    return Fraction(float(value)) if math.isfinite(value) and value != NO_STAMP else None


class _RateTimer:
    """The rates rule. Stamps only place each later stretch, as recorders may pause between them."""

    def __init__(self, record: Record, report: Report) -> None:
        self._record, self._report = record, report
        self._tick_ns = record.config.tick_ns
        self._rates = iter(record.config.rates)
        self._last: RateSpan | None = None
        self._first_stamp: Fraction | None = None
        self._stamps_agree = 0 < self._tick_ns <= NS_PER_S
        self._doubt_ns = 0  # how far the stamps were from the rates, which later stretches inherit

    def stretch_at(self, block: Block) -> RateSpan:
        while self._last is None or block.position >= self._last.stop:
            rate_hz, stop = next(self._rates)
            if self._last is None:
                self._first_stamp = _stamp(block.stamps[0])
                self._last = RateSpan(0, stop, rate_hz, Fraction(0))
            elif stop > self._last.stop:
                self._last = self._follow(self._last, rate_hz, stop, block)
        return self._last

    def _follow(self, last: RateSpan, rate_hz: Fraction, stop: int, block: Block) -> RateSpan:
        # Recorders differ on whether the step between two rates is the old period or the new.
        by_old = last.offset_at(last.stop)
        by_new = last.offset_at(last.stop - 1) + NS_PER_S / rate_hz
        stamp = _stamp(block.stamps[0])
        if (
            stamp is None
            or self._first_stamp in (None, stamp)
            or not self._stamps_agree
            or block.position >= stop
        ):
            error_ns = max(last.error_ns, self._doubt_ns) + math.ceil(abs(by_new - by_old))
            return RateSpan(last.stop, stop, rate_hz, by_new, error_ns)
        expected_ns = by_new + (block.position - last.stop) * NS_PER_S / rate_hz
        stamped_ns = by_new + self._lead_ns(stamp, expected_ns, self._tick_ns)
        nearest_ns = min(by_new, by_old, key=lambda offset_ns: abs(offset_ns - stamped_ns))
        if abs(nearest_ns - stamped_ns) <= _AGREEMENT_TICKS * self._tick_ns:
            return RateSpan(last.stop, stop, rate_hz, nearest_ns, last.error_ns)
        return RateSpan(last.stop, stop, rate_hz, stamped_ns, math.ceil(self._tick_ns))

    def _lead_ns(self, stamp: Fraction, expected_ns: Fraction, tick_ns: Fraction) -> Fraction:
        """How much later than expected a stamp is, allowing for a counter that wraps."""
        ticks = stamp - (self._first_stamp or 0) - expected_ns / tick_ns
        return ((ticks + _STAMP_RANGE // 2) % _STAMP_RANGE - _STAMP_RANGE // 2) * tick_ns

    def check(self, stretch: RateSpan, block: Block) -> None:
        stamp = _stamp(block.stamps[-1])
        if not self._stamps_agree or stamp is None or self._first_stamp in (None, stamp):
            return
        expected_ns = stretch.offset_at(block.stop - 1)
        # Many writers count microseconds although their start time has nine decimals.
        for tick_ns in (self._tick_ns, self._tick_ns * NS_PER_US):
            lead_ns = self._lead_ns(stamp, expected_ns, tick_ns)
            if abs(lead_ns) <= _AGREEMENT_TICKS * tick_ns and (
                tick_ns == self._tick_ns or tick_ns < expected_ns
            ):
                self._tick_ns = tick_ns
                return
        self._stamps_agree = False
        self._doubt_ns = math.ceil(abs(self._lead_ns(stamp, expected_ns, self._tick_ns)))
        stamped_us = float((stamp - (self._first_stamp or 0)) * self._tick_ns / NS_PER_US)
        cause = (
            f"is {stamped_us:,.3f} µs into the record by its time stamp, "
            f"but {float(expected_ns / NS_PER_US):,.3f} µs by the sampling rate; the rate is used"
        )
        self._report(self._record.data.problem(cause, f"sample {block.stop:,}", is_warning=True))


class _StampTimer:
    """Reads the stamps once beforehand, to find the longest stretches that even spacing explains."""

    def __init__(self, record: Record, report: Report) -> None:
        self._record, self._report = record, report
        self._stretches: list[RateSpan] = []
        self._failure: InputError | None = None
        self._fit: _EvenFit | None = None
        try:
            for positions, ticks in self._ticks():
                self._add(positions, ticks)
        except InputError as error:
            self._failure = error  # raised when the reading gets that far
        self._close()
        self._stretches.reverse()

    def stretch_at(self, block: Block) -> RateSpan:
        if not self._stretches:
            raise self._failure or InputError(self._record.data.problem("changed while it was read"))
        return self._stretches.pop()

    def check(self, stretch: RateSpan, block: Block) -> None:
        """The stretches come from the stamps, so they cannot disagree."""

    def _ticks(self) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
        data, last_stamp, last_tick = self._record.data, None, 0.0
        for block in read_blocks(self._record, lambda problem: None):
            stamps = block.stamps.astype(np.float64)
            if last_stamp is None:
                last_stamp = stamps[0]
                if last_stamp > 0 and last_stamp != NO_STAMP:
                    cause = f"its first time stamp is {last_stamp:.0f}, not 0; the start time is used for it"
                    self._report(data.problem(cause, is_warning=True))
            steps = np.diff(stamps, prepend=last_stamp)
            steps[steps < -_STAMP_RANGE / 2] += _STAMP_RANGE
            bad = np.flatnonzero(~((steps >= 0) & (steps < _STAMP_RANGE / 2)))
            count = int(bad[0]) if len(bad) else len(steps)
            ticks = last_tick + np.cumsum(steps[:count])
            yield block.position + np.arange(count), ticks
            if len(bad):
                cause = "there is no sampling rate, and the time stamp is missing or runs backward"
                raise InputError(data.problem(cause, f"sample {block.position + count + 1:,}"))
            last_stamp, last_tick = stamps[-1], ticks[-1]

    def _add(self, positions: NDArray[np.int64], ticks: NDArray[np.float64]) -> None:
        done = 0
        while done < len(ticks):
            if self._fit is None:
                self._fit = _EvenFit(int(positions[done]), float(ticks[done]))
                done += 1
                continue
            # Looking ahead by the stretch's own length keeps short stretches cheap.
            stop = min(len(ticks), done + 256 + self._fit.periods)
            done += self._fit.extend(positions[done:stop], ticks[done:stop])
            if done < stop:
                self._close()
                if len(self._stretches) >= MOST_STRETCHES:
                    cause = f"its samples are not evenly spaced: over {MOST_STRETCHES:,} changes of spacing"
                    raise InputError(self._record.data.problem(cause))

    def _close(self) -> None:
        fit, self._fit = self._fit, None
        if fit is None:
            return
        tick_ns = self._record.config.tick_ns
        rate_hz = fit.rate_hz(tick_ns) if fit.periods or not self._stretches else self._stretches[-1].rate_hz
        if rate_hz is None or not SLOWEST_RATE_HZ <= rate_hz <= FASTEST_RATE_HZ:
            cause = "there is no sampling rate, and the time stamps give none"
            raise self._failure or InputError(self._record.data.problem(cause, f"sample {fit.start + 1:,}"))
        error_ns = 0 if fit.is_exact else math.ceil(tick_ns)
        offset_ns = Fraction(fit.first_tick) * tick_ns
        self._stretches.append(RateSpan(fit.start, fit.start + fit.periods + 1, rate_hz, offset_ns, error_ns))


class _EvenFit:
    """The range of sample periods, in ticks, that explains every stamp so far to within its rounding."""

    def __init__(self, start: int, first_tick: float) -> None:
        self.start, self.first_tick = start, first_tick
        self.periods = 0
        self.is_exact = True
        self._span_ticks = 0.0
        self._shortest, self._longest = 0.0, math.inf

    def extend(self, positions: NDArray[np.int64], ticks: NDArray[np.float64]) -> int:
        """Takes in as many of the samples as fit, and returns how many."""
        periods, spans = positions - self.start, ticks - self.first_tick
        shortest = np.maximum.accumulate(np.maximum((spans - _ROUNDING_TICKS) / periods, self._shortest))
        longest = np.minimum.accumulate(np.minimum((spans + _ROUNDING_TICKS) / periods, self._longest))
        count = int(np.count_nonzero(shortest <= longest))
        if count:
            period = self._span_ticks / self.periods if self.periods else spans[0] / periods[0]
            self.is_exact &= bool((spans[:count] == period * periods[:count]).all())
            self.periods, self._span_ticks = int(periods[count - 1]), float(spans[count - 1])
            self._shortest, self._longest = float(shortest[count - 1]), float(longest[count - 1])
        return count

    def rate_hz(self, tick_ns: Fraction) -> Fraction | None:
        """The exact rate, or else the roundest one that fits."""
        if self._span_ticks <= 0:
            return None
        ticks_per_s = NS_PER_S / tick_ns
        if self.is_exact:
            return (ticks_per_s * self.periods / Fraction(self._span_ticks)).limit_denominator(10**9)
        middle_hz = float(ticks_per_s) * 2 / (self._shortest + self._longest)
        rounded = [Fraction(f"{middle_hz:.{digits}e}") for digits in range(15)]
        return next(
            (hz for hz in rounded if self._shortest <= ticks_per_s / hz <= self._longest), rounded[-1]
        )
