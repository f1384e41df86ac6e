"""Finds where something that may be a fault starts, in a block of slow DC samples.

One end cannot tell a high-resistance fault from a change of load, but the two ends' sum can. So this
starts on little, and the locator judges. The bus capacitors make a load's change smooth, while a
fault's current steps within a sample or two: that, and a load's balance between the poles,
keep load steps and ripple out.
"""

import math
from dataclasses import dataclass

import numpy as np

from processors.detection.modes import QUANTISATION_NOISE, physical
from processors.detection.wavelets import MAD_TO_SIGMA, Floats, white_noise
from processors.model.records import (
    DC_CURRENTS,
    DC_REACTOR_VOLTAGES,
    DC_VOLTAGES,
    OVERCURRENT,
    Channel,
    Chunk,
)

# The constants below are fitted to simulated records, unless marked with another source.

# In working samples: a block, the history that gives its noise, and each mean of the step filter.
BLOCK = 64
HISTORY = 192
SPAN = 8
SETTLE = 3
LOOK_AHEAD = 4 * SPAN + SETTLE
WINDOW = HISTORY + BLOCK + LOOK_AHEAD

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

# A fault whose step is this share of rated current is heavy.
HEAVY_STEP_SHARE = 0.5


@dataclass(frozen=True, slots=True)
class Start:
    sample: int
    step_amperes: float
    flags: tuple[str, ...]
    heavy: bool


def rows_by_kind(channels: tuple[Channel, ...]) -> list[list[int]]:
    """Of the pole currents, the pole voltages and the reactors' voltages."""
    rows = {channel.role: row for row, channel in enumerate(channels)}
    return [
        [rows[role] for role in roles if role in rows]
        for roles in (DC_CURRENTS, DC_VOLTAGES, DC_REACTOR_VOLTAGES)
    ]


def working_values(chunk: Chunk, run: int) -> Floats:
    """Means of `run` samples each."""
    return np.asarray(physical(chunk).reshape(len(chunk.channels), -1, run).mean(axis=2))


def first_start(
    chunk: Chunk, start: int, stop: int, run: int, rated_a: float, watch_dips: bool
) -> Start | None:
    """Between the chunk's columns `start` and `stop`. `rated_a` is 0 where it is not known."""
    values = working_values(chunk, run)
    at = np.arange(2 * SPAN, values.shape[1] - SPAN - SETTLE + 1)
    if not at.size:
        return None
    currents, volts, reactors = rows_by_kind(chunk.channels)
    sums = np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0)))
    earlier, before, after = (
        (sums[:, at + lag + SPAN] - sums[:, at + lag]) / SPAN for lag in (-2 * SPAN, -SPAN, SETTLE)
    )
    slope = (before - earlier) / SPAN
    step = after - before - slope * (SPAN + SETTLE)
    jump = values[:, at + SETTLE] - values[:, at - 1] - slope * (SETTLE + 1)
    spike = values[:, at] - before - slope * (SPAN + 1) / 2
    quiet = max(int(np.searchsorted(at, start // run)), min(len(at), BLOCK))
    counts = np.array([[abs(channel.scale)] for channel in chunk.channels]) * (
        chunk.samples.dtype.kind == "i"
    )

    white = np.maximum(white_noise(values[:, : at[quiet - 1]])[:, None], counts * QUANTISATION_NOISE)

    def stands_out(filtered: Floats, rows: list[int], floor: float) -> np.ndarray:
        noise = MAD_TO_SIGMA * np.median(np.abs(filtered[rows, :quiet]), axis=1, keepdims=True)
        least = np.maximum(STEP_SNR * np.maximum(noise, white[rows]), floor)
        return np.asarray(np.abs(filtered[rows]) > least)

    pole_volts = float(np.abs(values[volts, 0]).max(initial=0.0))
    limit_a = rated_a or math.inf
    stepped = stands_out(step, currents, MIN_STEP_SHARE * rated_a)
    stepped &= jump[currents] * np.sign(step[currents]) > ABRUPT_SHARE * np.abs(step[currents])
    over = np.abs(values[currents]) > OVERCURRENT_RATIO * limit_a
    fell = (earlier[volts] - after[volts]) * np.sign(earlier[volts]) > np.maximum(
        DIP_SHARE * pole_volts, STEP_SNR * white[volts]
    )
    spiked = stands_out(spike, reactors, MIN_REACTOR_SHARE * pole_volts)
    abrupt = np.asarray(stepped.any(axis=0) | spiked.any(axis=0))
    rose = np.asarray((over[:, at] & ~over[:, at - 1]).any(axis=0))
    if len(currents) == 2:
        crept = after[currents] - before[currents][:, np.maximum(np.arange(len(at)) - CREEP_SAMPLES, 0)]
        least = max(CREEP_RATED_SHARE * rated_a, STEP_SNR * float(white[currents].max()))
        rose |= np.abs(crept.sum(axis=0)) > least + CREEP_LOAD_SHARE * np.abs(crept).min(axis=0)
    starts = (abrupt | rose | (fell.any(axis=0) & watch_dips)) & (at * run >= start) & (at * run < stop)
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

    heavy = abrupt[near].any() and (is_over or abs(height) > HEAVY_STEP_SHARE * limit_a)
    flags = (OVERCURRENT,) * is_over
    return Start(int(at[first]) * run, height * bool(abrupt[near].any()), flags, bool(heavy))
