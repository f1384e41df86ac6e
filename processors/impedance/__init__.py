"""Locates a fault from power-frequency phasors, where travelling waves cannot or as a check on them."""

from processors.classification.signals import Signals
from processors.classification.waveforms import Waveform
from processors.grid import Line
from processors.impedance import reasons
from processors.impedance.answer import CT_SATURATED
from processors.impedance.locate import both_declined, locate
from processors.impedance.measurement import measure
from processors.impedance.one_ended import ONE_ENDED
from processors.impedance.reasons import BEHIND, BEYOND_FAR_END, CannotLocateError
from processors.impedance.two_ended import TWO_ENDED
from processors.model.events import Declined, Estimate
from processors.model.records import AC_CURRENTS, AC_VOLTAGES

__all__ = ["BEHIND", "BEYOND_FAR_END", "CT_SATURATED", "ONE_ENDED", "TWO_ENDED", "impedance_results"]


def impedance_results(
    signals: Signals, line: Line, onset_ns: float, phases: str | None, is_closing: bool = False
) -> list[Estimate | Declined]:
    """The two-ended result, and then the one-ended. `is_closing`: a dead line was closed onto the fault."""
    if line.system == "dc":
        return both_declined(reasons.DC_LINE)
    if not all(section.z1_ohm_per_km and section.z1_ohm_per_km.imag > 0 for section in line.sections):
        return both_declined(reasons.NO_Z1)
    grid, onsets = signals.grid, _onsets(signals, line, onset_ns)
    if not onsets:
        return both_declined(reasons.NO_CHANNELS)
    try:
        return locate(grid, line, measure(grid, onsets, is_closing), phases, is_closing)
    except CannotLocateError as error:
        results = both_declined(str(error))
    # One end's trouble need not stop the other.
    alone = []
    for onset in onsets if len(onsets) > 1 else ():
        try:
            alone.append(locate(grid, line, measure(grid, [onset], is_closing), phases, is_closing)[1])
        except CannotLocateError:
            continue
    found = [result for result in alone if isinstance(result, Estimate)]
    return [results[0], min(found, key=lambda estimate: estimate.uncertainty_km, default=results[1])]


def _onsets(signals: Signals, line: Line, onset_ns: float) -> list[tuple[Waveform, float]]:
    """The outermost sensors with all six channels, and about when the fault began by each one's clock."""
    pair = signals.differential_at(line.id, onset_ns)
    found = []
    for sensor in signals.grid.sensors_on[line.id]:
        waveform, near_ns = signals.waveform_at(sensor.id, onset_ns), onset_ns
        if pair and pair.ends[-1].terminal.sensor.id == sensor.id:
            waveform, near_ns = pair.ends[-1], onset_ns + pair.far_ahead_ns
        if waveform and waveform.currents == AC_CURRENTS and waveform.voltages == AC_VOLTAGES:
            found.append((waveform, near_ns))
    if len(found) > 1 and found[0][0].terminal.site != found[-1][0].terminal.site:
        return [found[0], found[-1]]
    return found[:1]
