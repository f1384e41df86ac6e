"""Samples as numpy arrays: going into the locator, and coming out of it to be plotted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray

from processors.detection.detector import MIN_SAMPLES_A_CYCLE, least_ac_rate_hz
from processors.grid import Grid
from processors.model.events import Event
from processors.model.records import AC_ROLES, ROLES, Channel, Chunk, Detection, Front
from processors.model.timebase import NS_PER_US
from streams.files.names import hint, quoted
from streams.files.times import parse_time
from streams.problems import InputError, Problem

# As for files: a rate such as 1e6 / 3 is meant as that fraction.
_LARGEST_RATE_DENOMINATOR = 1000


@dataclass(frozen=True, slots=True, eq=False)
class Waveform:
    """One sensor's evenly spaced samples, by role, in primary amperes and volts.

    `start` is the first sample's time: ISO 8601 text, a `datetime` with a zone, a `numpy.datetime64`
    in UTC, or whole nanoseconds since 1970.
    """

    sensor: str
    channels: Mapping[str, ArrayLike]
    rate_hz: float
    start: str | datetime | np.datetime64 | int

    def chunk(self, grid: Grid) -> Chunk:
        """Raises `InputError`."""
        try:
            if self.sensor not in grid.sensors:
                raise ValueError(f"the grid has no such sensor{hint(str(self.sensor), grid.sensors)}")
            samples, channels = self._samples(), tuple(map(Channel, self.channels))
            return Chunk(self.sensor, self._start_ns(), self._rate_hz(grid), channels, samples, ends_run=True)
        except (ValueError, TypeError) as error:
            raise InputError(Problem(f"waveform of {quoted(self.sensor)}", "", str(error))) from None

    def _rate_hz(self, grid: Grid) -> Fraction:
        if not (math.isfinite(self.rate_hz) and self.rate_hz >= 1):
            raise ValueError(f"rate_hz must be the samples in a second, not {self.rate_hz}")
        rate_hz = Fraction(float(self.rate_hz)).limit_denominator(_LARGEST_RATE_DENOMINATOR)
        if set(self.channels) & set(AC_ROLES) and rate_hz < least_ac_rate_hz(grid.frequency_hz):
            needed = f"phasors, which need {MIN_SAMPLES_A_CYCLE} samples a cycle"
            raise ValueError(f"at {float(rate_hz):,g} Hz it is too slow for {needed}")
        return rate_hz

    def _start_ns(self) -> int:
        start = self.start
        if isinstance(start, datetime):
            if start.utcoffset() is None:
                raise ValueError("start has no time zone")
            return parse_time(start.isoformat())
        if isinstance(start, str | np.datetime64):
            return parse_time(str(start))
        if not isinstance(start, int | np.integer):
            raise ValueError("start must be a time or whole nanoseconds; a float is too coarse to locate by")
        return int(start)

    def _samples(self) -> NDArray[np.float32]:
        if not isinstance(self.channels, Mapping) or not self.channels:
            raise ValueError('channels must give an array for each role, as in {"ia": ...}')
        rows = []
        for role, values in self.channels.items():
            if role not in ROLES:
                raise ValueError(f"{quoted(role)} is not one of the roles {', '.join(ROLES)}")
            if np.iscomplexobj(values) or np.ma.is_masked(values):
                raise ValueError(f"{role} must hold real numbers, with none masked")
            rows.append(row := np.asarray(values, np.float32))
            if row.ndim != 1 or not row.size or row.shape != rows[0].shape:
                raise ValueError(f"{role} has shape {row.shape}; each role needs one row, all of one length")
            if not np.isfinite(row).all():
                raise ValueError(f"{role} is not finite at sample {np.isfinite(row).argmin()}")
        return np.stack(rows)


@dataclass(frozen=True, slots=True, eq=False)
class Capture:
    """What one sensor recorded of an event. Times count from the event's, by the sensor's own clock."""

    sensor: str
    time_us: NDArray[np.float64]
    channels: dict[str, NDArray[np.float64]]  # by role, in primary amperes and volts
    fronts_us: NDArray[np.float64]
    fronts: tuple[Front, ...]


class Captures:
    """Give one to `locate`, and it keeps the samples around each surge."""

    def __init__(self) -> None:
        self._found: dict[str, Detection] = {}

    def add(self, found: Detection) -> None:
        self._found[found.arrival.id] = found

    def of(self, event: Event) -> list[Capture]:
        """One for each of its arrivals that came with samples."""
        found = (self._found.get(fit.capture) for fit in event.arrivals)
        return [_capture(detection, event.time_ns) for detection in found if detection]


def _capture(found: Detection, zero_ns: int) -> Capture:
    chunk, fronts = found.capture, found.arrival.fronts
    time_us = (chunk.start_ns - zero_ns) / NS_PER_US + np.arange(chunk.count) * (1e6 / float(chunk.rate_hz))
    channels = {
        channel.role: row.astype(np.float64) * channel.scale + channel.offset
        for channel, row in zip(chunk.channels, chunk.samples, strict=True)
    }
    fronts_us = np.array([(front.time_ns - zero_ns) / NS_PER_US for front in fronts])
    return Capture(chunk.sensor, time_us, channels, fronts_us, fronts)
