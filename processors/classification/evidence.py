"""Whether the power-frequency signal shows that a surge began a fault.

Heavy faults pick up the differential by themselves. This weighs the rest: light ones, where a front
says when to look and how much to expect, and those seen from one end or by voltage alone.
"""

import math
from dataclasses import dataclass

import numpy as np

from processors.classification.differential import (
    RATIO_ERROR,
    Differential,
    fault_end_ns,
    one_ended,
    pickups,
    standing_a,
)
from processors.classification.phasors import balance, cycle_phasors, is_inrush
from processors.classification.ratings import LARGEST_TAP_A, ratings
from processors.classification.signals import Signals
from processors.classification.superimposed import (
    SUPERIMPOSED_SHARE,
    current_roles,
    settled_size,
    superimposed_amperes,
    superimposed_volts,
)
from processors.classification.waveforms import Floats, Waveform
from processors.grid import Grid
from processors.location.surge import Surge
from processors.model.observation import Observation, heading_alike
from processors.model.records import AC_CURRENTS, AC_VOLTAGES, DC_CURRENTS
from processors.model.timebase import NS_PER_MS

# The constants below are fitted to simulated records, unless marked with another source.

# Design choice: as long as a capture lasts.
FIRST_LOOK_NS = 3.4 * NS_PER_MS

# Harmonics and unbalance move one end's current by up to this share of its load, and its voltage by this.
LOAD_SHARE = 0.15
VOLTAGE_SHARE = 0.02

# Physics: a fault beyond 3 degrees of voltage zero (sin 3° = 0.05) sends a front of over this share of the
# load, and of the surge current.
SLIGHT_SHARE = 0.05
# A fault that sends a smaller front draws at least this many times that front.
SLIGHT_FRONTS = 5.0

# Corona makes pulses of up to this many times the noise, which keep under this share of their height.
PULSE_SNR = 150.0
PULSE_SHARE = 0.5

# Relay practice. A change with no clear front is a fault only if it is this many times the load: no load
# shifts by so much.
OVERCURRENT_RATIO = 2.0

# Poles that close or open some milliseconds apart unbalance a cycle by up to this share of the change.
POLE_SCATTER_SHARE = 0.35

# A strong bus holds its voltage up in a fault, so only a change under this share rules a fault out.
NO_VOLTAGE_SHARE = 0.03

# Standard: a voltage dip is usually set at 90 % of nominal (IEC 61000-4-30).
DIP_SHARE = 0.1
# Relay practice: a usual setting of a residual overvoltage relay.
RESIDUAL_SHARE = 0.2


@dataclass(frozen=True, slots=True)
class Evidence:
    is_fault: bool | None  # None where the channels cannot tell
    is_sure: bool = False  # more signal would not change it


def weigh(surge: Surge, signals: Signals, next_ns: float, during_fault: bool) -> Evidence:
    """Signal from `next_ns` on may be another cause's. `during_fault`: only a further rise shows a second."""
    whole = _weigh(surge, signals, math.inf, during_fault)
    if whole.is_fault is False or math.isinf(next_ns):
        return whole
    return _weigh(surge, signals, next_ns, during_fault)


def _weigh(surge: Surge, signals: Signals, next_ns: float, during_fault: bool) -> Evidence:
    time_ns = surge.nearest.time_ns
    differential = signals.differential_at(surge.line.id, time_ns)
    # An end that saw only noise has no oscillogram, and its few milliseconds must not cut the other's short.
    is_lopsided = differential and len({bool(end.parts) for end in differential.ends}) > 1
    if (
        differential
        and _covers(differential, surge)
        and not (is_lopsided and not all(end.has_clear_front for end in differential.ends))
    ):
        evidence = _by_differential(surge, differential.before(next_ns), during_fault)
        # The missing phase may be the faulted one.
        if evidence.is_fault or (
            evidence.is_fault is False and differential.roles in (AC_CURRENTS, DC_CURRENTS)
        ):
            return evidence
    found = [
        _at_terminal(
            surge.grid,
            terminal,
            signals.waveform_at(terminal.sensor.id, terminal.time_ns),
            next_ns,
            during_fault,
        )
        for terminal in surge.on_line(surge.line.id) or [surge.nearest]
    ]
    return max(
        found, key=lambda evidence: ({True: 2, None: 1, False: 0}[evidence.is_fault], evidence.is_sure)
    )


def front_amperes(terminal: Observation) -> float:
    """The largest of the first few fronts: the first may be a small mode, or the foot of a staircase."""
    largest = max(front.amplitude or 0.0 for front in terminal.arrival.fronts[:3])
    return largest * (terminal.arrival.quantity == "current")


def first_look_a(differential: Differential, onset_ns: float) -> float | None:
    """The superimposed current that the line keeps in the first few milliseconds."""
    stop = differential.step_at(onset_ns + 2 * FIRST_LOOK_NS)
    times_ns, superimposed = (
        differential.times_ns[:stop] - onset_ns,
        differential.superimposed(onset_ns)[:, :stop],
    )
    return settled_size(times_ns, superimposed, 2 * differential.line.travel_ns)


def is_slight(grid: Grid, terminal: Observation) -> bool:
    """Whether corona or interference could have made its front, so that one sensor's word is not enough."""
    arrival = terminal.arrival
    size = max(front.amplitude or math.inf for front in arrival.fronts[:3])
    if arrival.quantity != "current" or terminal.system != "ac":
        return arrival.is_all_faint
    stated_a = ratings(grid, terminal.sensor.line).surge_a if grid.lines[terminal.sensor.line].kv else 0.0
    is_pulse = abs(terminal.first.kept_share) < PULSE_SHARE and size < PULSE_SNR * (arrival.noise or 0.0)
    return arrival.is_all_faint or is_pulse or size < SLIGHT_SHARE * max(arrival.load, stated_a)


def _covers(differential: Differential, surge: Surge) -> bool:
    """Whether the surge began between its sensors, or else off their line."""
    low_km, high_km = (end.terminal.sensor.at_km for end in differential.ends)
    if differential.line.bus_at(low_km) and differential.line.bus_at(high_km):
        return True
    ends = [
        terminal for terminal in surge.on_line(surge.line.id) if terminal.sensor.at_km in (low_km, high_km)
    ]
    return len(ends) > 1 and heading_alike(ends[0], ends[-1]) < 0


def _cycles_after(step: int, cycle_steps: float, count: int) -> tuple[int, ...]:
    """Where two cycles start: one clear of the waves, and one clear of a breaker's last pole."""
    if math.isinf(cycle_steps):
        return ()
    first, second = (step + math.ceil(cycle_steps * share) for share in (0.05, 0.5))
    # A record that ends a little early still shows most of the first.
    last = count - round(cycle_steps)
    return (last if step - cycle_steps / 8 < last < first else first), second


def _by_differential(surge: Surge, differential: Differential, during_fault: bool) -> Evidence:
    on_line, time_ns = surge.on_line(surge.line.id), surge.nearest.time_ns
    front_a, rated = max(map(front_amperes, on_line), default=0.0), differential.ratings
    front_a = min(front_a, 2 * rated.surge_a)  # a stroke's front says nothing of the current that follows
    spreads = len(on_line) > 1 and heading_alike(on_line[0], on_line[-1]) < 0
    is_faint = all(terminal.arrival.is_all_faint for terminal in on_line)
    # A wave from inside the line is a fault's or a stroke's. Any other may be a breaker's, which moves
    # charge.
    least_a = SUPERIMPOSED_SHARE * front_a if spreads and not (is_faint or during_fault) else None
    step, cycle_steps, current = differential.step_at(time_ns), differential.cycle_steps, differential.current
    superimposed = differential.superimposed(time_ns)
    starts = _cycles_after(step, cycle_steps, current.shape[1])
    after = [sizes for start in starts if (sizes := cycle_phasors(current, cycle_steps, start)) is not None]
    if after:
        before = cycle_phasors(current, cycle_steps, step - round(cycle_steps))
        before_a = np.abs(current - superimposed).max(axis=1) if before is None else np.abs(before)
        # Taps lose load while an external fault holds the voltage down, and regain it on clearing.
        before_a = np.maximum(before_a, standing_a(differential, current))
        rise = np.min([np.abs(sizes) for sizes in after], axis=0) - before_a
        through_a = differential.through[:, step : starts[-1] + round(cycle_steps)].max(axis=1)
        is_over = (
            rise > (2 * least_a if least_a else front_a + 2 * rated.charging_a) + RATIO_ERROR * through_a
        )
        if during_fault:
            is_over &= rise > before_a
        if not is_over.any() or is_inrush(current, cycle_steps, starts[len(after) - 1]):
            return Evidence(False, True)
        if len(rise) < len(AC_CURRENTS) or rise.min() < rise.max() / 2:
            return Evidence(True, len(after) > 1)
        # A light, balanced current is a tap's load, unless it comes from inside and is soon cut off.
        return Evidence(spreads and fault_end_ns(differential, time_ns, time_ns) is not None)
    differential_a, stop = (
        first_look_a(differential, time_ns),
        differential.step_at(time_ns + 2 * FIRST_LOOK_NS),
    )
    if differential_a is None:
        return Evidence(None)
    through_a = float(np.linalg.norm(differential.through[:, :stop], axis=0).max())
    floor_a = (least_a or SUPERIMPOSED_SHARE * front_a + rated.charging_a) + RATIO_ERROR * through_a / 2
    # A sound line beside the faulted one sees waves from inside too, and takes in their charge.
    sure_a = rated.charging_a + front_a * (1 + 4 * surge.line.travel_ns / FIRST_LOOK_NS)
    return Evidence(
        differential_a > floor_a, bool(least_a) and differential_a > max(sure_a, floor_a, LARGEST_TAP_A)
    )


def _at_terminal(
    grid: Grid, terminal: Observation, waveform: Waveform | None, next_ns: float, during_fault: bool
) -> Evidence:
    waveform = waveform and waveform.before(next_ns)
    by_current = terminal.arrival.quantity == "current"
    if waveform and waveform.parts:
        roles = AC_CURRENTS if by_current else AC_VOLTAGES
        if set(roles) <= waveform.values.keys():
            rule = _current_cycles if by_current else _voltage_cycles
            step = int(np.searchsorted(waveform.times_ns, terminal.time_ns - waveform.step_ns / 2))
            values, cycle_steps = waveform.rows(roles), waveform.cycle_ns / waveform.step_ns
            front = max(front.amplitude or 0.0 for front in terminal.arrival.fronts[:3])
            shifts = _shifts(values, cycle_steps, step)
            if shifts:
                is_fault = all(rule(shift, front, is_slight(grid, terminal)) for shift in shifts)
                is_fault = is_fault and not (
                    during_fault and any(shift.rest < 1.5 * shift.rest_before for shift in shifts)
                )
                if is_fault or not _is_heavy(grid, terminal, waveform):
                    return Evidence(is_fault, len(shifts) > 1)
    if by_current and waveform and _is_heavy(grid, terminal, waveform):
        return Evidence(True, True)
    return _current_trace(grid, terminal) if by_current else _voltage_trace(grid, terminal)


def _is_heavy(grid: Grid, terminal: Observation, waveform: Waveform) -> bool:
    return bool(waveform.currents) and any(
        pickup.onset_ns - FIRST_LOOK_NS <= terminal.time_ns <= pickup.picked_up_ns
        for pickup in pickups(one_ended(grid, waveform))
    )


@dataclass(frozen=True, slots=True)
class _Shift:
    """Three phases before a front and in one cycle after it: their balanced part, and the rest."""

    balanced_before: float
    rest_before: float
    balanced: float
    rest: float
    residual_rise: float  # of the phases' mean, as a peak value, with any trapped charge
    is_inrush: bool


def _shifts(values: Floats, cycle_steps: float, step: int) -> list[_Shift]:
    cycle = round(cycle_steps)
    earlier = values[:, max(step - cycle, 0) : max(step, 1)]
    before = cycle_phasors(values, cycle_steps, step - cycle)
    at_once = float(np.linalg.norm(earlier, axis=0).mean()) * math.sqrt(2 / 3), 0.0
    shifts = []
    for start in _cycles_after(step, cycle_steps, values.shape[1]):
        if (after := cycle_phasors(values, cycle_steps, start)) is not None:
            residuals = [
                math.sqrt(2 * np.square(part.mean(axis=0)).mean())
                for part in (earlier, values[:, start : start + cycle])
            ]
            shifts.append(
                _Shift(
                    *(at_once if before is None else balance(before)),
                    *balance(after),
                    residuals[1] - residuals[0],
                    is_inrush(values, cycle_steps, start),
                )
            )
    return shifts


def _current_cycles(shift: _Shift, front_a: float, is_faint: bool) -> bool:
    """A fault unbalances the currents, or raises all three beyond any load."""
    if shift.balanced > OVERCURRENT_RATIO * shift.balanced_before + LARGEST_TAP_A:
        return not shift.is_inrush
    least_a = max(
        SUPERIMPOSED_SHARE / 2 * front_a,
        (1 if is_faint else LOAD_SHARE) * shift.balanced_before,
        POLE_SCATTER_SHARE * abs(shift.balanced - shift.balanced_before),
        is_faint * SLIGHT_FRONTS * front_a,
    )
    return shift.rest - shift.rest_before > least_a and not shift.is_inrush


def _voltage_cycles(shift: _Shift, front_v: float, is_faint: bool) -> bool:
    """A fault unbalances the voltages, moves the neutral, or pulls all three down with a steep front."""
    before_v, dip_v = shift.balanced_before, shift.balanced_before - shift.balanced
    if is_faint or before_v < DIP_SHARE * shift.balanced:
        return False
    least_v = max(NO_VOLTAGE_SHARE * front_v, VOLTAGE_SHARE * before_v, POLE_SCATTER_SHARE * abs(dip_v))
    is_earthed = shift.residual_rise > RESIDUAL_SHARE * before_v and dip_v < before_v / 2
    is_dip = DIP_SHARE * before_v < dip_v < front_v / DIP_SHARE
    return shift.rest - shift.rest_before > least_v or is_earthed or is_dip


def _current_trace(grid: Grid, terminal: Observation) -> Evidence:
    change_a, front_a, load_a = (
        superimposed_amperes(grid, terminal),
        front_amperes(terminal),
        terminal.arrival.load,
    )
    if change_a is None or not front_a:
        return Evidence(None)
    # One end carries only its share of the fault's current.
    least_a = max(SUPERIMPOSED_SHARE / 2 * front_a, LOAD_SHARE * load_a)
    if is_slight(grid, terminal):
        least_a = OVERCURRENT_RATIO * load_a + SLIGHT_FRONTS * front_a
    if change_a > least_a:
        return Evidence(True)
    return Evidence(False if current_roles(terminal) in (AC_CURRENTS, DC_CURRENTS) else None)


def _voltage_trace(grid: Grid, terminal: Observation) -> Evidence:
    is_voltage = terminal.arrival.quantity == "voltage"
    change_v, front_v = superimposed_volts(grid, terminal) if is_voltage else None, terminal.first.amplitude
    if change_v is None or not front_v:
        return Evidence(None)
    before_v = terminal.arrival.load
    if change_v < max(NO_VOLTAGE_SHARE * front_v, terminal.arrival.is_all_faint * DIP_SHARE * before_v):
        return Evidence(False)
    is_fault = change_v > max(SUPERIMPOSED_SHARE * front_v, VOLTAGE_SHARE * before_v)
    return Evidence(is_fault or None, is_fault and DIP_SHARE * before_v < change_v < 2 * before_v)
