"""Where a cause was: by its fronts, its kinks and its impedance, in that order of trust."""

import math
from dataclasses import dataclass, replace

from processors.classification.breakers import was_dead
from processors.classification.evidence import Evidence
from processors.classification.lightning import FLASHOVER_SIGMA_KM, LIGHTNING, began_with_stroke
from processors.classification.phases import faulted_phases, phases_from_one_end
from processors.impedance import BEYOND_FAR_END, impedance_results
from processors.incidents.grouping import Cause
from processors.incidents.line_length import with_length_checked
from processors.location.by_impedance import best_impedance, guided, ranked_with
from processors.location.first_fronts import by_first_fronts
from processors.location.methods import METHODS
from processors.location.methods.closing_wave import closing_wave
from processors.location.methods.kink import kink
from processors.location.selection import AMBIGUOUS, WEAK_EVIDENCE, Selection, select
from processors.location.surge import Surge, time_surge, with_reflections
from processors.model.events import Declined, Estimate, Event
from processors.model.observation import SIGMAS_95, heading_alike
from processors.model.records import NO_FRONT

PLACE_OF_EARLIER = "place_of_earlier_fault"


@dataclass(frozen=True, slots=True, eq=False)
class Placing:
    surge: Surge
    results: list[Estimate | Declined]
    selection: Selection
    phases: str | None
    is_beyond: bool  # its impedance puts it past the line's far end


def place(cause: Cause, evidence: Evidence, parent: Event | None, in_haste: bool = False) -> Placing:
    """`parent` is the fault that its breaker had opened on. `in_haste`: by first fronts, if they will do."""
    preliminary = _preliminary(cause, evidence) if in_haste and not parent else None
    surge, results = preliminary or _locate(cause, evidence, parent)
    phases = faulted_phases(surge, cause.signals.differential_at(surge.line.id, cause.time_ns), cause.time_ns)
    if phases is None and cause.pickup:
        phases = phases_from_one_end(cause.pickup.differential, cause.time_ns)
    by_impedance = [] if preliminary else _by_impedance(cause, surge, evidence, phases, parent)
    impedance = best_impedance(by_impedance)
    if impedance and (guided_surge := guided(surge, impedance)) is not surge:
        surge, results = guided_surge, [method(guided_surge) for method in METHODS]
    waves, has_no_front = _select(surge, results, parent), surge.is_faint or NO_FRONT in surge.flags
    if cause.pickup and has_no_front and not (surge.solution or waves.is_closing):
        by_kink = kink(surge.grid, surge.line, [end.terminal for end in cause.pickup.differential.ends])
        results.append(by_kink)
        waves = Selection(by_kink, flags=(NO_FRONT,)) if isinstance(by_kink, Estimate) else waves
    selection = ranked_with(surge.grid, waves, impedance, is_tentative=has_no_front and not waves.is_closing)
    refusals = [result.reason for result in by_impedance if isinstance(result, Declined)]
    is_beyond = impedance is None and BEYOND_FAR_END in refusals
    return Placing(surge, results + by_impedance, selection, phases, is_beyond)


def _preliminary(cause: Cause, evidence: Evidence) -> tuple[Surge, list[Estimate | Declined]] | None:
    surge = cause.surge
    is_plain = evidence == Evidence(True, True) and not surge.flags and not _is_closing(cause)
    if not is_plain or began_with_stroke(surge.grid, surge.on_line(surge.line.id)):
        return None
    return by_first_fronts(surge)


def _is_closing(cause: Cause) -> bool:
    """Whether one end closed a dead line onto its fault, as onto earths that a crew had left."""
    ends = cause.surge.on_line(cause.surge.line.id)
    if not cause.pickup or len(ends) < 2 or heading_alike(ends[0], ends[-1]) < 0:
        return False
    return was_dead(cause.signals, cause.surge.line.id, cause.time_ns, -math.inf)


def _locate(
    cause: Cause, evidence: Evidence, parent: Event | None
) -> tuple[Surge, list[Estimate | Declined]]:
    surge = cause.surge
    if closing := parent or _is_closing(cause):
        known = (parent.distance_km, parent.uncertainty_km) if parent else (None, None)
        found = closing_wave(surge, *known)
        declined = [
            Declined(method.__name__, "the first fronts are a closing breaker's") for method in METHODS
        ]
        if closing is parent or isinstance(found, Estimate):
            return replace(surge, faulted_line=surge.line), [found, *declined]
        # Its wave reaches the far end as from a fault at this one, so only reflections can place the fault.
        surge = time_surge(surge.grid, [surge.nearest], (), surge.flags, surge.line)
    if NO_FRONT in surge.flags:
        return surge, [Declined(method.__name__, "there is no front to time") for method in METHODS]
    is_outside = surge.source and surge.source.outside
    surge = surge if is_outside else with_reflections(surge)
    if evidence.is_fault is not False and not began_with_stroke(surge.grid, surge.on_line(surge.line.id)):
        surge = with_length_checked(surge)
    if surge.source and surge.source.outside:
        return surge, []
    return surge, [method(surge) for method in METHODS]


def _by_impedance(
    cause: Cause, surge: Surge, evidence: Evidence, phases: str | None, parent: Event | None
) -> list[Estimate | Declined]:
    if evidence.is_fault is False or (surge.source and surge.source.outside):
        return []
    is_closing = parent is not None or _is_closing(cause)
    return impedance_results(cause.signals, surge.line, cause.time_ns, phases, is_closing)


def _select(surge: Surge, results: list[Estimate | Declined], parent: Event | None) -> Selection:
    estimates = [result for result in results if isinstance(result, Estimate)]
    if estimates and estimates[0].method == closing_wave.__name__:
        others = estimates[0].runners_up
        return Selection(estimates[0], others, (WEAK_EVIDENCE, AMBIGUOUS) if others else (), is_closing=True)
    if parent:
        return replace(_place_of(parent), is_closing=True)
    is_stroke = began_with_stroke(surge.grid, surge.on_line(surge.line.id))
    # A chopped pulse's reflections fit a pattern too loosely to put a fault beyond a bus.
    selection = select(surge, estimates, may_be_beyond=not is_stroke)
    if surge.is_faint and not surge.solution and (selection.best is None or WEAK_EVIDENCE in selection.flags):
        return Selection(None, flags=(NO_FRONT,))  # such fronts may be noise that came with the current
    if selection.best is None or not is_stroke:
        return selection
    best = replace(
        selection.best,
        uncertainty_km=max(selection.best.uncertainty_km, SIGMAS_95 * FLASHOVER_SIGMA_KM),
    )
    return replace(selection, best=best, flags=(*selection.flags, LIGHTNING))


def _place_of(event: Event) -> Selection:
    if event.line is None or event.distance_km is None:
        return Selection(None)
    best = Estimate(event.method or "", event.line, event.distance_km, event.uncertainty_km or 0.0)
    return Selection(best, event.alternatives, (PLACE_OF_EARLIER,), answer_from="earlier_fault")
