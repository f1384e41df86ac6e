"""Fault, disturbance or outside event.

Power-frequency evidence says whether there is a fault, and the fronts whether it is on this line. Where
the data cannot tell, a lost fault is the worse mistake: it is a fault, but unconfirmed.
"""

import math
from dataclasses import dataclass

import numpy as np

from processors.classification.evidence import Evidence, front_amperes
from processors.classification.life import Life
from processors.classification.phasors import steady_state
from processors.classification.ratings import ratings
from processors.classification.signals import Signals
from processors.classification.superimposed import (
    SUPERIMPOSED_SHARE,
    superimposed_amperes,
    superimposed_volts,
)
from processors.classification.waveforms import Waveform
from processors.grid import Grid, Place
from processors.grid.substations import is_dead_end, may_have_other_lines
from processors.location.by_impedance import is_well_inside
from processors.location.selection import MAYBE_EXTERNAL, WEAK_EVIDENCE, Selection
from processors.location.surge import Surge
from processors.model.events import Estimate, EventKind
from processors.model.observation import Observation, heading_alike
from processors.model.records import AC_CURRENTS, AC_VOLTAGES, IMPULSE, NO_FRONT
from processors.model.timebase import NS_PER_S

UNCONFIRMED = "unconfirmed"
PRECURSOR = "precursor"
ENERGISATION = "switched_on"

# The constants below are fitted to simulated records, unless marked with another source.

# An answer within this many half-widths of a sensor may lie beyond it.
END_INTERVALS = 1.3

# A line was dead if it showed under this many times the noise, or this share of its charging current.
DEAD_LINE_SNR = 6.0
DEAD_LINE_SHARE = 0.25

# Physics: a line's charging current is ωT times its closing front, and more behind a weak source.
CHARGING_MARGIN = 3.0

# Superimposed power flows out of a faulted line. Its direction is clear at this share of |ΔV|·|ΔI|.
DIRECTION_SHARE = 0.3


@dataclass(frozen=True, slots=True)
class Verdict:
    kind: EventKind
    reason: str | None = None
    flags: tuple[str, ...] = ()


def judge(
    surge: Surge,
    signals: Signals,
    evidence: Evidence,
    life: Life,
    selection: Selection,
    is_beyond: bool = False,
) -> Verdict:
    """`is_beyond`: its impedance puts it past the line's far end."""
    if surge.faulted_line:
        return Verdict("fault")
    if not (evidence.is_fault and evidence.is_sure) and was_energised(surge, evidence):
        return Verdict("disturbance", f"{surge.line.id} was switched on", (ENERGISATION,))
    if reason := _why_external(surge, signals, life, selection):
        return Verdict("external", reason)
    if is_beyond and not life.opened and (selection.best is None or WEAK_EVIDENCE in selection.flags):
        return Verdict("external", f"its impedance puts it beyond the far end of {surge.line.id}")
    if selection.answer_from == "impedance" and selection.best and is_well_inside(surge.line, selection.best):
        return Verdict("fault")
    if surge.is_precursor and (evidence.is_fault is None or (evidence.is_fault and not life.oscillograms)):
        return Verdict("disturbance", "a far larger surge followed it at once", (PRECURSOR,))
    if evidence.is_fault:
        # With no front, one end cannot tell its own line from the next, unless its own breaker clears it.
        is_unsure = NO_FRONT in surge.flags + selection.flags and life.cleared_ns is None
        return Verdict("fault", flags=(UNCONFIRMED,) * is_unsure)
    if evidence.is_fault is not None:
        return Verdict("disturbance", "nothing lasting followed the surge")
    if all(IMPULSE in terminal.arrival.flags for terminal in surge.seen):
        return Verdict("disturbance", "every sensor's signal fell straight back")
    return Verdict("fault", flags=(UNCONFIRMED,))


def _why_external(surge: Surge, signals: Signals, life: Life, selection: Selection) -> str | None:
    best = selection.best
    if bus := selection.beyond or (surge.source and surge.source.outside):
        return f"the surge came from bus {bus} or beyond it"
    pair = _enclosing(surge, Place(best.line, best.distance_km) if best else None)
    if pair and heading_alike(*pair) > 0:
        return f"the surge passed through {pair[0].sensor.id} and {pair[1].sensor.id} the same way"
    if bus := _undecided_end(surge, best):
        return f"the surge came from bus {bus}, or from too near it to tell with no current's polarity"
    is_doubted = {WEAK_EVIDENCE, MAYBE_EXTERNAL} & set(selection.flags)
    is_unsure = best is None or is_doubted or selection.answer_from == "impedance"
    if is_unsure and not surge.solution and (bus := surge.line.bus_at(surge.nearest.sensor.at_km)):
        if _is_behind(signals.waveform_at(surge.nearest.sensor.id, life.onset_ns), life.onset_ns):
            return f"its voltage and current show it behind {surge.nearest.sensor.id}, at bus {bus} or beyond"
        if life.has_ended and not life.opened:
            return f"it was cleared with no pole opening at {surge.nearest.sensor.id}"
    return None


def _is_behind(waveform: Waveform | None, onset_ns: float) -> bool:
    """Superimposed energy flows from a fault toward a sensor that faces it, against the sensor's
    direction."""
    if waveform is None or not {*AC_CURRENTS, *AC_VOLTAGES} <= waveform.values.keys():
        return False
    first, stop = np.searchsorted(
        waveform.times_ns, [onset_ns - waveform.step_ns / 2, onset_ns + waveform.cycle_ns / 4]
    )
    amperes, volts = (
        (values - steady_state(values, waveform.cycle_ns / waveform.step_ns, int(first)))[:, first:stop]
        for values in map(waveform.rows, (AC_CURRENTS, AC_VOLTAGES))
    )
    return bool((amperes * volts).sum() > DIRECTION_SHARE * np.linalg.norm(amperes) * np.linalg.norm(volts))


def _undecided_end(surge: Surge, best: Estimate | None) -> str | None:
    """The bus, where the answer is at a sensor beyond which other lines go on.

    Whatever happens on those lines shows here, and that is far more than happens on these few metres.
    """
    if best is None or any(terminal.current_direction and terminal.first.polarity for terminal in surge.seen):
        return None
    line = surge.grid.lines[best.line]
    for terminal in surge.on_line(line.id):
        bus = line.bus_at(terminal.sensor.at_km)
        at_sensor = abs(best.distance_km - terminal.sensor.at_km) < END_INTERVALS * best.uncertainty_km
        if bus and at_sensor and surge.solution and not is_dead_end(surge.grid, bus) and _is_edge(surge, bus):
            return bus
    return None


def _is_edge(surge: Surge, bus: str) -> bool:
    """Whether some line on the bus has no sensor of its own to claim the surge."""
    grid = surge.grid
    return may_have_other_lines(grid, bus) or any(not surge.on_line(line.id) for line in grid.lines_at[bus])


def _was_dead(grid: Grid, terminal: Observation) -> bool:
    """An idle line carries no load either, but it has a voltage and draws its charging current."""
    trace, arrival = terminal.arrival.trace, terminal.arrival
    if trace is None or not arrival.noise or not set(arrival.roles) <= trace.before.keys():
        return False
    rated = ratings(grid, terminal.sensor.line)
    is_rated = grid.lines[terminal.sensor.line].kv is not None
    if is_rated and math.hypot(*(trace.before.get(role, 0.0) for role in AC_VOLTAGES)) > rated.peak_v / 2:
        return False
    usual = rated.charging_a if arrival.quantity == "current" else rated.peak_v / 2
    return arrival.load < max(DEAD_LINE_SNR * arrival.noise, DEAD_LINE_SHARE * usual * is_rated)


def was_energised(surge: Surge, evidence: Evidence) -> bool:
    """A dead line came alive from one end, and then drew no more than its own capacitance does."""
    grid, line = surge.grid, surge.line
    on_line = surge.on_line(line.id)
    currents = [terminal for terminal in on_line if terminal.arrival.quantity == "current"]
    if not currents:
        return any(
            _was_dead(grid, terminal)
            and (superimposed_volts(grid, terminal) or 0.0)
            > SUPERIMPOSED_SHARE * (terminal.first.amplitude or math.inf)
            for terminal in on_line
        )
    first = min(currents, key=lambda terminal: terminal.time_ns)
    flow_a = superimposed_amperes(grid, first)
    charging = CHARGING_MARGIN * 2 * math.pi * grid.frequency_hz * line.travel_ns / NS_PER_S
    is_sound = evidence == Evidence(False, True) or (
        flow_a is not None and flow_a < (SUPERIMPOSED_SHARE + charging) * front_amperes(first)
    )
    # With no load to show that a line is live, a surge that arrives from inside it is no energisation.
    from_end = len(currents) == 1 or heading_alike(*currents[:2]) >= 0
    return from_end and is_sound and all(_was_dead(grid, terminal) for terminal in currents)


def _enclosing(surge: Surge, place: Place | None) -> tuple[Observation, Observation] | None:
    on_line = surge.on_line(place.line if place else surge.line.id)
    if len(on_line) < 2 or on_line[0].site == on_line[-1].site:
        return None
    if place and not on_line[0].sensor.at_km - 0.001 <= place.km <= on_line[-1].sensor.at_km + 0.001:
        return None
    return on_line[0], on_line[-1]
