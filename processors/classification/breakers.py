"""When a line's poles opened and closed, from the currents through them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from processors.classification.phasors import sliding_phasors
from processors.classification.ratings import ratings
from processors.classification.signals import Signals
from processors.classification.waveforms import Floats, Waveform
from processors.grid import Grid
from processors.model.timebase import NS_PER_S

# The constants below are fitted to simulated records, unless marked with another source.

# A closed pole carries at least part of the charging current. An open one shows only crosstalk: under the
# first share of the charging current, and the second of the largest current in the record.
CHARGING_SHARE = 0.2
CROSSTALK_SHARE = 0.002

# A pole conducts if it carries this many times what an open one may show.
CONDUCTING_RATIO = 2.0

# Relay practice: sound poles open within this many cycles of the faulted ones, and a weak end's by a transfer
# trip too.
LAST_POLE_CYCLES = 3.0

# Relay practice: a fault that comes within this many cycles of closing was closed onto. A reclose that
# outlasts them held.
CLOSED_ONTO_CYCLES = 4.0


@dataclass(frozen=True, slots=True)
class Opening:
    sensor: str
    role: str
    time_ns: float
    open_a: float  # the most that this pole shows while open


def _open_a(grid: Grid, waveform: Waveform) -> float:
    peak_a = float(np.abs(waveform.rows(waveform.currents)).max())
    return max(
        CHARGING_SHARE * ratings(grid, waveform.terminal.sensor.line).charging_a, CROSSTALK_SHARE * peak_a
    )


def _sizes(waveform: Waveform, roles: Sequence[str]) -> Floats:
    sizes: Floats = np.abs(sliding_phasors(waveform.rows(roles), waveform.cycle_ns / waveform.step_ns))
    return sizes


def openings(grid: Grid, waveform: Waveform, onset_ns: float, end_ns: float) -> list[Opening]:
    """The poles that are open once a fault's current has ended. While it flows, it may cancel a load's."""
    if not (waveform.parts and waveform.currents):
        return []
    open_a, cycle = _open_a(grid, waveform), round(waveform.cycle_ns / waveform.step_ns)
    first, ended = np.searchsorted(waveform.times_ns, [onset_ns, end_ns]).tolist()
    found = []
    for role, sizes in zip(waveform.currents, _sizes(waveform, waveform.currents), strict=True):
        settled = min(ended + round(LAST_POLE_CYCLES * cycle), len(sizes) - 1)
        closed = (sizes[: settled + 1] > open_a).nonzero()[0]
        conducted = sizes[max(first - cycle, 0) : settled].max(initial=0.0) > CONDUCTING_RATIO * open_a
        if conducted and closed[-1] < settled:
            start = max(int(closed[-1]) - cycle // 2, first)
            values = waveform.values[role][start : max(int(closed[-1]), first) + 1 + cycle]
            tail = values[-cycle // 2 :]
            offset_a = tail.sum() / len(tail)
            noise_a = math.sqrt((tail - offset_a) @ (tail - offset_a) / len(tail))
            flowing = (np.abs(values - offset_a) > max(open_a, 4 * noise_a)).nonzero()[0]
            time_ns = float(waveform.times_ns[start + flowing.max(initial=0)]) + waveform.step_ns / 2
            found.append(Opening(waveform.terminal.sensor.id, role, time_ns, open_a))
    return found


def was_dead(signals: Signals, line: str, onset_ns: float, since_ns: float) -> bool:
    """Whether some phase carried nothing, at every recorded end, shortly before a fault."""
    ends = [signals.waveform_at(sensor.id, onset_ns) for sensor in signals.grid.sensors_on[line]]
    carrying = [_carrying(signals.grid, end, onset_ns, since_ns) for end in ends if end and end.currents]
    known = {role for end in ends if end for role in end.currents}
    return bool(known.difference(*carrying))


def is_live_after(signals: Signals, line: str, time_ns: float) -> bool:
    """Whether every phase carried current, at some end, in the next cycle."""
    return not was_dead(signals, line, time_ns + NS_PER_S / signals.grid.frequency_hz, time_ns)


def _carrying(grid: Grid, end: Waveform, onset_ns: float, since_ns: float) -> set[str]:
    """The phases that conducted in a cycle before the breaker can have closed."""
    start_ns = max(onset_ns - (CLOSED_ONTO_CYCLES + 1) * end.cycle_ns, float(end.times_ns[0]), since_ns)
    stop_ns = (
        min(start_ns + end.cycle_ns, end.trigger_ns if end.trigger_ns > start_ns else onset_ns) - end.step_ns
    )
    rows = end.rows(end.currents)[:, (end.times_ns >= start_ns) & (end.times_ns < stop_ns)]
    if not rows.size:
        return set(end.currents)
    # Less than half a cycle cannot tell a converter's offset from a current.
    sizes = rows.std(axis=1) if stop_ns - start_ns > end.cycle_ns / 2 else np.abs(rows).max(axis=1) / 2
    return {role for role, size in zip(end.currents, sizes, strict=True) if size > _open_a(grid, end)}


def reclose_held(signals: Signals, opened: list[Opening], before_ns: float) -> bool:
    """Whether a pole that had opened conducted again, for long enough to have been closed onto a fault."""
    for opening in opened:
        for waveform in signals.waveforms[opening.sensor]:
            last_ns = (
                waveform.times_ns[-1] - waveform.cycle_ns + 3 * waveform.step_ns
            )  # no cycle starts later
            lasts = last_ns - opening.time_ns > CLOSED_ONTO_CYCLES / 2 * waveform.cycle_ns
            if lasts and waveform.parts and opening.role in waveform.values:
                (sizes,) = _sizes(waveform, [opening.role])
                times_ns = waveform.times_ns[: len(sizes)]
                between = (times_ns > opening.time_ns) & (times_ns + waveform.cycle_ns < before_ns)
                conducting = np.count_nonzero(between & (sizes > CONDUCTING_RATIO * opening.open_a))
                if conducting * waveform.step_ns > CLOSED_ONTO_CYCLES / 2 * waveform.cycle_ns:
                    return True
    return False
