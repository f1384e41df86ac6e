"""Follows a slow DC run, and passes on the samples around anything that may be a fault.

One end cannot tell a high-resistance fault from a change of load, but the two ends' sum can. So this
starts on little, and the locator judges. The bus capacitors make a load's change smooth, while a
fault's current steps within a sample or two: that, and a load's balance between the poles,
keep load steps and ripple out.
"""

import math
from dataclasses import dataclass

import numpy as np

from processors.detection.channels import clipped_samples
from processors.detection.modes import QUANTISATION_NOISE, physical
from processors.detection.run_buffer import RunBuffer
from processors.detection.trace import rounded
from processors.detection.wavelets import MAD_TO_SIGMA, Floats, white_noise
from processors.grid import Grid, Sensor
from processors.model.records import (
    DC_CURRENTS,
    DC_REACTOR_VOLTAGES,
    DC_VOLTAGES,
    OVERCURRENT,
    VOLTAGE_DIP,
    Arrival,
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

# In working samples: a block, the history that gives its noise, and each mean of the step filter.
BLOCK = 64
HISTORY = 192
SPAN = 8
SETTLE = 3
LOOK_AHEAD = 4 * SPAN + SETTLE

# From the paper cited in `dc.published`: the overcurrent pickup, as a multiple of rated current.
OVERCURRENT_RATIO = 1.5
# A step must be this many times the noise.
STEP_SNR = 6.0

# Shares of rated current and of pole voltage. A 300 Ω fault at the far end gives about twice each.
MIN_STEP_SHARE = 0.003
MIN_REACTOR_SHARE = 0.001

# A step that is a fault's has made this share of its height at once.
ABRUPT_SHARE = 0.75

# A requested disturbance takes the far bus down by this within 3 spans, and its own by twice that.
DIP_SHARE = 0.002

# A load draws alike on both poles. A fault to earth that sets in slowly shows over this many samples
# as a change of their sum, beyond this share of rated current and this share of the load's own change.
CREEP_SAMPLES = 120
CREEP_RATED_SHARE = 0.008
CREEP_LOAD_SHARE = 0.03

# A heavy fault is located from its first 3 ms, and the published method needs 23 ms of a light one.
HEAVY_STEP_SHARE = 0.5
BEFORE_S = 0.02
HEAVY_AFTER_S = 0.0037
LIGHT_AFTER_S = 0.024

# Design choice: a recorder that triggered had a reason. If none shows here, the other end may still need
# these samples.
MAX_WHOLE_RECORD_S = 0.1


@dataclass(frozen=True, slots=True)
class _Start:
    sample: int
    step_amperes: float
    flags: tuple[str, ...]
    heavy: bool


class LoopDetector:
    def __init__(self, grid: Grid, sensor: Sensor, buffer: RunBuffer) -> None:
        line = grid.lines[sensor.line]
        self._buffer = buffer
        self._rated_a = sensor.rated_a
        self._rate_hz = float(buffer.rate_hz)
        self._run = max(1, math.floor(self._rate_hz / WORKING_RATE_HZ))
        self._watch_dips = any(grid.buses[bus].injection for bus in (line.from_bus, line.to_bus))
        self._block = BLOCK * self._run
        self._next = buffer.start
        self._open: _Start | None = None
        self._whole_record = True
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
        while True:
            if start := self._open:
                stop = start.sample + self._samples(HEAVY_AFTER_S if start.heavy else LIGHT_AFTER_S)
                if buffer.stop < stop and not ended:
                    break
                detections.append(self._close(start, start.sample - self._samples(BEFORE_S), stop))
                # A fault's aftermath is no new start, so a heavy one is followed by the same pause.
                self._next = start.sample + self._samples(LIGHT_AFTER_S)
                self.busy_until = self._next + HISTORY * self._run
                self._open, self._whole_record = None, False
                continue
            stop = (self._next // self._block + 1) * self._block
            if self._next >= buffer.stop or (buffer.stop < stop + LOOK_AHEAD * self._run and not ended):
                break
            self._open = self._first_start(self._next, stop)
            self._next = stop
        self._whole_record &= buffer.stop - buffer.start <= self._samples(MAX_WHOLE_RECORD_S)
        if ended and self._whole_record and buffer.stop - buffer.start > 4 * SPAN * self._run:
            middle = _Start((buffer.start + buffer.stop) // 2, 0.0, (), False)
            detections.append(self._close(middle, buffer.start, buffer.stop))
        if not self._whole_record:
            buffer.forget_before(self.undecided_from - self.warm_up_samples)
        return detections

    def _samples(self, seconds: float) -> int:
        return math.ceil(seconds * self._rate_hz)

    def _working(self, start: int, stop: int, timed_at: int) -> tuple[int, Chunk, Floats]:
        """The first sample, the samples, and their means at the working rate."""
        start = -(-max(start, self._buffer.start) // self._run) * self._run
        stop = max(min(stop, self._buffer.stop) // self._run * self._run, start)
        chunk = self._buffer.window(start, stop, timed_at)
        return start, chunk, physical(chunk).reshape(len(chunk.channels), -1, self._run).mean(axis=2)

    def _first_start(self, start: int, stop: int) -> _Start | None:
        if min(stop, self._buffer.stop) - self._buffer.start < (3 * SPAN + SETTLE + 2) * self._run:
            return None
        low, chunk, values = self._working(start - HISTORY * self._run, stop + LOOK_AHEAD * self._run, start)
        at = np.arange(2 * SPAN, values.shape[1] - SPAN - SETTLE + 1)
        if not at.size:
            return None
        rows = {channel.role: row for row, channel in enumerate(chunk.channels)}
        currents, volts, reactors = (
            [rows[role] for role in roles if role in rows]
            for roles in (DC_CURRENTS, DC_VOLTAGES, DC_REACTOR_VOLTAGES)
        )
        sums = np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0)))
        earlier, before, after = (
            (sums[:, at + lag + SPAN] - sums[:, at + lag]) / SPAN for lag in (-2 * SPAN, -SPAN, SETTLE)
        )
        slope = (before - earlier) / SPAN
        step = after - before - slope * (SPAN + SETTLE)
        jump = values[:, at + SETTLE] - values[:, at - 1] - slope * (SETTLE + 1)
        spike = values[:, at] - before - slope * (SPAN + 1) / 2
        quiet = max(int(np.searchsorted(at, (start - low) // self._run)), min(len(at), BLOCK))
        counts = np.array([[abs(channel.scale)] for channel in chunk.channels]) * (
            chunk.samples.dtype.kind == "i"
        )

        white = np.maximum(white_noise(values[:, : at[quiet - 1]])[:, None], counts * QUANTISATION_NOISE)

        def stands_out(filtered: Floats, rows: list[int], floor: float) -> np.ndarray:
            noise = MAD_TO_SIGMA * np.median(np.abs(filtered[rows, :quiet]), axis=1, keepdims=True)
            least = np.maximum(STEP_SNR * np.maximum(noise, white[rows]), floor)
            return np.asarray(np.abs(filtered[rows]) > least)

        pole_volts = float(np.abs(values[volts, 0]).max(initial=0.0))
        rated_a = self._rated_a or math.inf
        stepped = stands_out(step, currents, MIN_STEP_SHARE * (self._rated_a or 0.0))
        stepped &= jump[currents] * np.sign(step[currents]) > ABRUPT_SHARE * np.abs(step[currents])
        over = np.abs(values[currents]) > OVERCURRENT_RATIO * rated_a
        fell = (earlier[volts] - after[volts]) * np.sign(earlier[volts]) > np.maximum(
            DIP_SHARE * pole_volts, STEP_SNR * white[volts]
        )
        spiked = stands_out(spike, reactors, MIN_REACTOR_SHARE * pole_volts)
        abrupt = np.asarray(stepped.any(axis=0) | spiked.any(axis=0))
        rose = np.asarray((over[:, at] & ~over[:, at - 1]).any(axis=0))
        if len(currents) == 2:
            crept = after[currents] - before[currents][:, np.maximum(np.arange(len(at)) - CREEP_SAMPLES, 0)]
            least = max(CREEP_RATED_SHARE * (self._rated_a or 0.0), STEP_SNR * float(white[currents].max()))
            rose |= np.abs(crept.sum(axis=0)) > least + CREEP_LOAD_SHARE * np.abs(crept).min(axis=0)
        starts = (
            (abrupt | rose | (fell.any(axis=0) & self._watch_dips))
            & (low + at * self._run >= start)
            & (low + at * self._run < stop)
        )
        if not starts.any():
            return None
        first = int(starts.argmax())
        near = slice(first, first + 2 * SPAN)
        if abrupt[near].any():  # the slower tests look ahead, and so fire before a step
            first += int(abrupt[near].argmax())
            near = slice(first, first + SPAN)
        heights = step[currents, near]
        # The negative pole's current flows the other way.
        signed = heights * np.array(
            [[1 if chunk.channels[row].role == DC_CURRENTS[0] else -1] for row in currents]
        )
        height = float(signed.flat[np.abs(signed).argmax()]) if signed.size else 0.0
        is_over = bool(over[:, at[first] : at[first] + SPAN + SETTLE].any())

        heavy = abrupt[near].any() and (is_over or abs(height) > HEAVY_STEP_SHARE * rated_a)
        flags = (OVERCURRENT,) * is_over
        return _Start(low + int(at[first]) * self._run, height * bool(abrupt[near].any()), flags, bool(heavy))

    def _close(self, start: _Start, low: int, high: int) -> Detection:
        low, capture, values = self._working(low, high, min(start.sample, self._buffer.stop - 1))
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
