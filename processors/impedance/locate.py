"""Runs both methods on the phasors of a line's ends."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from processors.grid import Grid, Line
from processors.impedance import reasons
from processors.impedance.loops import conductors, phases_of
from processors.impedance.measurement import AMPS, End, turns_backward, with_b_and_c_swapped
from processors.impedance.one_ended import ONE_ENDED, one_ended
from processors.impedance.prefault import CLEAR_WIDTHS, Load, compare_load
from processors.impedance.reasons import CannotLocateError
from processors.impedance.trials import Trials
from processors.impedance.two_ended import TWO_ENDED, two_ended
from processors.model.events import Declined, Estimate

# Design choice. An end that feeds under this share of the other's current tells nothing alone.
WEAK_SHARE = 0.1

# Fitted to simulated records. A load's harmonics stay under this share of a fault's current.
STEADY_SHARE = 0.03


def both_declined(reason: str) -> list[Estimate | Declined]:
    return [Declined(TWO_ENDED, reason), Declined(ONE_ENDED, reason)]


def locate(
    grid: Grid, line: Line, ends: Sequence[End], phases: str | None, is_closing: bool = False
) -> list[Estimate | Declined]:
    """`ends` holds one end, or two in order from the line's `from` bus."""
    results = _results(grid, line, ends, phases, is_closing)
    fault_a = max(np.abs(end.change[AMPS]).max() for end in ends)
    if all(end.before and end.before.distortion[AMPS].max() < STEADY_SHARE * fault_a for end in ends):
        return results
    # An outside fault that was already there would hide one on the line.
    return [
        replace(result, reason=reasons.NOT_STEADY_BEFORE)
        if isinstance(result, Declined) and result.reason in reasons.OFF_THE_LINE
        else result
        for result in results
    ]


def _results(
    grid: Grid, line: Line, ends: Sequence[End], phases: str | None, is_closing: bool
) -> list[Estimate | Declined]:
    strongest = max(ends, key=lambda end: np.abs(end.change[AMPS]).max())
    # The window may be from after the fault spread, so what it shows comes before what was named earlier.
    if strongest.before or (is_closing and not phases):
        phases = phases_of(strongest.change[AMPS])
    if not phases or not conductors(phases):
        return both_declined(reasons.NO_PHASES)
    named = phases
    if turns_backward(strongest):
        ends = [with_b_and_c_swapped(end) for end in ends]
        phases = phases.translate(str.maketrans("BC", "CB"))
    trials = Trials(grid, line, strongest.frequency_hz)
    two: Estimate | Declined = Declined(TWO_ENDED, reasons.ONE_END_ONLY)
    load = Load()
    # A dead channel or an open end divides by zero, and such trials find no root.
    with np.errstate(divide="ignore", invalid="ignore"):
        if len(ends) == 2:
            try:
                load = compare_load(trials, ends[0], ends[1])
                two = two_ended(trials, ends[0], ends[1], phases, load)
            except CannotLocateError as error:
                two = Declined(TWO_ENDED, str(error))
                # What two ends show holds for either alone.
                if two.reason in (reasons.SERIES_CAPACITOR, reasons.ENDS_DISAGREE, *reasons.OFF_THE_LINE):
                    return both_declined(two.reason)
        found, refusals = [], []
        fed_a = {end: np.abs(end.change[AMPS][conductors(phases)]).min() for end in ends}
        for end in sorted(ends, key=fed_a.__getitem__, reverse=True):
            if fed_a[end] < WEAK_SHARE * max(fed_a.values()):
                continue
            try:
                found.append(one_ended(trials, end, _direction(grid, line, end), phases, is_closing))
            except CannotLocateError as error:
                refusals.append(str(error))
    if found:
        surest = min(found, key=lambda estimate: estimate.uncertainty_km)
        # Under light load and with no clock, this is the only sign of a series capacitor.
        if isinstance(two, Estimate) and abs(two.distance_km - surest.distance_km) > CLEAR_WIDTHS * (
            two.uncertainty_km + surest.uncertainty_km
        ):
            return both_declined(reasons.ENDS_DISAGREE)
        return [two, replace(surest, details=surest.details | {"loop": named})]
    is_contradicted = isinstance(two, Estimate) and refusals[0] in reasons.OFF_THE_LINE
    return [two, Declined(ONE_ENDED, reasons.TOO_UNSURE if is_contradicted else refusals[0])]


def _direction(grid: Grid, line: Line, end: End) -> int:
    """A sensor at an end looks into the line, and one along it looks toward the fault."""
    if line.bus_at(end.km):
        return grid.current_direction(grid.sensors[end.sensor])
    volts, amps = end.change.reshape(2, 3)
    return 1 if np.vdot(amps - amps.mean(), volts).imag < 0 else -1
