"""Follows a slow DC run, and passes on the samples around anything that may be a fault."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from processors.compiling import BreakEven
from processors.detection.channels import clipped_samples
from processors.detection.dc_start import (
    BLOCK,
    DIP_SHARE,
    HISTORY,
    LOOK_AHEAD,
    SETTLE,
    SPAN,
    WINDOW,
    Start,
    first_start,
    working_values,
)
from processors.detection.run_buffer import RunBuffer
from processors.detection.trace import rounded
from processors.detection.wavelets import Floats
from processors.grid import Grid, Sensor
from processors.model.records import (
    DC_CURRENTS,
    DC_VOLTAGES,
    VOLTAGE_DIP,
    Arrival,
    Channel,
    Chunk,
    Detection,
    Front,
    Trace,
)
from processors.model.timebase import NS_PER_S

# The constants below are fitted to simulated records, unless marked with another source.

# From the paper: faster records are averaged down to about this rate, which is all that the loop method
# needs.
WORKING_RATE_HZ = 10_000

# A heavy fault is located from its first 3 ms, and the published method needs 23 ms of a light one.
BEFORE_S = 0.02
HEAVY_AFTER_S = 0.0037
LIGHT_AFTER_S = 0.024

# Design choice: a recorder that triggered had a reason. If none shows here, the other end may still need
# these samples.
MAX_WHOLE_RECORD_S = 0.1

# Design choice: in blocks. Searching this many takes as long as loading the compiled screen.
_COMPILING = BreakEven(1_500)


def load_compiled_dc() -> None:
    """Load the compiled screen now, and use it from each run's first block on."""
    _COMPILING.is_reached_with(math.inf)
    _compiled_screen((Channel(DC_CURRENTS[0]),), True, 1, 0.0, False)(np.zeros((1, WINDOW)))


def _compiled_screen(
    channels: tuple[Channel, ...], is_counts: bool, run: int, rated_a: float, watch_dips: bool
) -> Callable[[Floats], bool]:
    from processors.detection.dc_screen import screen_for

    return screen_for(channels, is_counts, run, rated_a, watch_dips)


class LoopDetector:
    def __init__(self, grid: Grid, sensor: Sensor, buffer: RunBuffer) -> None:
        line = grid.lines[sensor.line]
        self._buffer = buffer
        self._rated_a = float(sensor.rated_a or 0)
        self._rate_hz = float(buffer.rate_hz)
        self._run = max(1, math.floor(self._rate_hz / WORKING_RATE_HZ))
        self._watch_dips = any(grid.buses[bus].injection for bus in (line.from_bus, line.to_bus))
        self._block = BLOCK * self._run
        self._next = buffer.start
        self._due = buffer.start  # nothing can be decided until the run gets this far
        self._open: Start | None = None
        self._whole_record = True
        self._may_start: Callable[[Floats], bool] | None = None
        self._screened = np.empty((len(buffer.channels), WINDOW * self._run))
        self.warm_up_samples = max(self._samples(BEFORE_S), HISTORY * self._run) + self._block
        self.busy_until = buffer.start

    @property
    def capturing(self) -> bool:
        return self._open is not None

    @property
    def undecided_from(self) -> int:
        return self._open.sample if self._open else self._next

    def advance(self, ended: bool) -> list[Detection]:
        buffer, detections = self._buffer, []
        if buffer.stop < self._due and not ended:
            return []
        while True:
            if start := self._open:
                stop = start.sample + self._samples(HEAVY_AFTER_S if start.heavy else LIGHT_AFTER_S)
                if buffer.stop < stop and not ended:
                    self._due = stop
                    break
                detections.append(self._close(start, start.sample - self._samples(BEFORE_S), stop))
                # A fault's aftermath is no new start, so a heavy one is followed by the same pause.
                self._next = start.sample + self._samples(LIGHT_AFTER_S)
                self.busy_until = self._next + HISTORY * self._run
                self._open, self._whole_record = None, False
                continue
            stop = (self._next // self._block + 1) * self._block
            self._due = stop + LOOK_AHEAD * self._run
            if self._next >= buffer.stop or (buffer.stop < self._due and not ended):
                break
            self._open = self._first_start(self._next, stop)
            self._next = stop
        self._whole_record &= buffer.stop - buffer.start <= self._samples(MAX_WHOLE_RECORD_S)
        if ended and self._whole_record and buffer.stop - buffer.start > 4 * SPAN * self._run:
            middle = Start((buffer.start + buffer.stop) // 2, 0.0, (), False)
            detections.append(self._close(middle, buffer.start, buffer.stop))
        if not self._whole_record:
            buffer.forget_before(self.undecided_from - self.warm_up_samples)
        return detections

    def _samples(self, seconds: float) -> int:
        return math.ceil(seconds * self._rate_hz)

    def _window(self, start: int, stop: int, timed_at: int) -> tuple[int, Chunk]:
        """The first sample, and the samples, of the whole working samples that the run has there."""
        start = -(-max(start, self._buffer.start) // self._run) * self._run
        stop = max(min(stop, self._buffer.stop) // self._run * self._run, start)
        return start, self._buffer.window(start, stop, timed_at)

    def _first_start(self, start: int, stop: int) -> Start | None:
        buffer, run = self._buffer, self._run
        low, high = start - HISTORY * run, stop + LOOK_AHEAD * run
        is_whole = buffer.start <= low and high <= buffer.stop and high - low == WINDOW * run
        if is_whole and self._is_quiet(low, high):
            return None
        if min(stop, buffer.stop) - buffer.start < (3 * SPAN + SETTLE + 2) * run:
            return None
        low, chunk = self._window(low, high, start)
        found = first_start(chunk, start - low, stop - low, run, self._rated_a, self._watch_dips)
        return found and replace(found, sample=low + found.sample)

    def _is_quiet(self, low: int, high: int) -> bool:
        if self._may_start is None and not _COMPILING.is_reached_with(1):
            return False
        samples = self._buffer.samples(low, high)
        if self._may_start is None:
            self._may_start = _compiled_screen(
                self._buffer.channels, samples.dtype.kind == "i", self._run, self._rated_a, self._watch_dips
            )
        self._screened[:] = samples
        return not self._may_start(self._screened)

    def _close(self, start: Start, low: int, high: int) -> Detection:
        low, capture = self._window(low, high, min(start.sample, self._buffer.stop - 1))
        values = working_values(capture, self._run)
        roles = tuple(channel.role for channel in capture.channels)
        clipped = clipped_samples(capture).any(axis=0).reshape(-1, self._run).any(axis=1)
        step_ns = self._run * NS_PER_S / self._rate_hz
        window = Trace(
            start_ns=capture.start_ns + round(step_ns * (self._run - 1) / self._run / 2),
            step_ns=step_ns,
            values={
                role: tuple(round(value, 2) for value in row)
                for role, row in zip(roles, values.tolist(), strict=True)
            },
            clipped=tuple(np.flatnonzero(clipped).tolist()),
        )
        volts = np.abs(values[[role in DC_VOLTAGES for role in roles]])
        fall = (volts[:, : -3 * SPAN] - volts[:, 3 * SPAN :]).max(initial=0.0)
        is_dip = self._watch_dips and not start.heavy and fall > 2 * DIP_SHARE * volts.max(initial=0.0)
        size = start.step_amperes
        front = Front(capture.time_ns(start.sample - low), int(np.sign(size)), rounded(abs(size)), step_ns)
        arrival = Arrival(
            capture.sensor,
            (front,),
            "current",
            roles,
            end_ns=capture.end_ns,
            window=window,
            clock_locked=capture.clock_locked,
            clock_error_ns=capture.clock_error_ns,
            flags=start.flags + (VOLTAGE_DIP,) * bool(is_dip),
        )
        return Detection(arrival, capture)
