"""A fault's life: its current, its phases, its end, and the poles that opened on it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from processors.classification.breakers import Opening, openings
from processors.classification.differential import ENDED_CYCLES, Differential, fault_end_ns
from processors.classification.phases import phases_of_cycles
from processors.classification.phasors import sliding_medians, sliding_phasors
from processors.classification.signals import Signals
from processors.model.records import AC_CURRENTS
from processors.model.timebase import NS_PER_MS

# Relay practice: where the signal ends sooner, a fault is taken to last as long as fast protection lets it.
USUAL_FAULT_NS = 80 * NS_PER_MS


@dataclass(frozen=True, slots=True, eq=False)
class Life:
    onset_ns: float
    until_ns: float  # fronts up to here come of the fault or of its clearing
    current_a: float | None = None  # RMS
    phases: str | None = None  # from whole cycles, so with any phase that it spread to
    opened: tuple[Opening, ...] = ()
    has_ended: bool = False
    oscillograms: tuple[str, ...] = ()
    sensors: tuple[str, ...] = ()  # those whose signal this rests on

    @property
    def cleared_ns(self) -> float | None:
        return max(opening.time_ns for opening in self.opened) if self.has_ended and self.opened else None


def life_of(
    signals: Signals,
    line: str,
    nearest: str,
    onset_ns: float,
    flowing_ns: float,
    is_fault: bool,
    is_closing: bool,
) -> Life:
    """What is no fault lasts as long as its recording. `nearest` stands in for a line with no sensor."""
    own = [sensor.id for sensor in signals.grid.sensors_on[line]] or [nearest]
    ends = [end for sensor in own if (end := signals.waveform_at(sensor, flowing_ns))]
    last_ns = max((float(end.times_ns[-1]) for end in ends if end.parts or is_fault), default=onset_ns)
    life = Life(
        onset_ns,
        max(last_ns, onset_ns + USUAL_FAULT_NS * bool(is_fault and ends)),
        oscillograms=tuple(part for end in ends for part in end.parts),
        sensors=tuple(end.terminal.sensor.id for end in ends),
    )
    current = signals.current_into(line, flowing_ns)
    if not (is_fault and life.oscillograms and current):
        return life
    cycle_ns, end_ns = ends[0].cycle_ns, fault_end_ns(current, onset_ns, flowing_ns)
    # One end feeds only a share of the current, unless it alone has closed.
    is_whole = is_closing or len(current.ends) > 1
    current_a, phases = _from_cycles(current, onset_ns, end_ns or last_ns) if is_whole else (None, None)
    life = replace(life, current_a=current_a, phases=phases)
    if end_ns is None:
        return life
    opened = tuple(opening for end in ends for opening in openings(signals.grid, end, onset_ns, end_ns))
    until_ns = max([end_ns, *(opening.time_ns for opening in opened)]) + ENDED_CYCLES * cycle_ns
    return replace(life, until_ns=until_ns, opened=opened, has_ended=True)


def _from_cycles(current: Differential, onset_ns: float, end_ns: float) -> tuple[float | None, str | None]:
    flowing = current.superimposed(onset_ns)[:, current.step_at(onset_ns) + 1 : current.step_at(end_ns) + 1]
    phasors = sliding_phasors(flowing, current.cycle_steps)
    if not phasors.size:
        return None, None
    # A window that holds a pole's opening or a spreading overshoots, so the level must be held for a while.
    held = max(min(round(current.cycle_steps / 2), phasors.shape[1]), 1)
    levels = sliding_medians(np.abs(np.vstack([phasors, phasors.sum(axis=0)])), held)
    *sizes, earth_a = levels.max(axis=1).tolist()
    first_earth_a = float(levels[-1, 0])
    phases = (
        phases_of_cycles(sizes, min(earth_a, first_earth_a), current.ratings.charging_a)
        if current.roles == AC_CURRENTS
        else None
    )
    return max(sizes) / math.sqrt(2), phases
