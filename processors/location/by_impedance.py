"""Ranks an impedance estimate with the waves' answer. The two are never averaged.

Waves answer where they can. Impedance chooses among their rival places, answers where they have none, and
flags an answer that it contradicts.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from processors.grid import Grid, Line
from processors.location.reflections.ranking import Candidate, places_between
from processors.location.selection import AMBIGUOUS, MAX_ALTERNATIVES, WEAK_EVIDENCE, Selection, agree
from processors.location.surge import Surge
from processors.model.events import Declined, Estimate
from processors.model.observation import SIGMAS_95

CHOSEN_BY_IMPEDANCE = "chosen_by_impedance"
IMPEDANCE_DISAGREES = "impedance_disagrees"

# Design choice: about one impedance estimate in fifty is off by far more than its interval, through wrong
# constants or ratios. So it can count against a place by no more than this.
OUTLIER_SCORE = -4.0

# Design choice: reflections are searched for within this many of its half-widths.
SEARCHED_INTERVALS = 1.5

# Design choice: an impedance's interval rests on constants that nobody has checked, so it takes over from
# kinks or faint fronts that agree with it only if it is this many times surer.
SURER_RATIO = 2.0


def best_impedance(results: Sequence[Estimate | Declined]) -> Estimate | None:
    """Two ends come before one."""
    return next((result for result in results if isinstance(result, Estimate)), None)


def is_well_inside(line: Line, estimate: Estimate) -> bool:
    return estimate.uncertainty_km < estimate.distance_km < line.length_km - estimate.uncertainty_km


def guided(surge: Surge, impedance: Estimate) -> Surge:
    """With its candidates ranked on the impedance too, unless first arrivals have fixed the place."""
    if surge.solution or not surge.candidates:
        return surge
    line = surge.grid.lines[impedance.line]
    reach_km = SEARCHED_INTERVALS * impedance.uncertainty_km
    span_km = impedance.distance_km - reach_km, impedance.distance_km + reach_km
    candidates = [
        replace(candidate, score=candidate.score + _score(line, impedance, candidate))
        for candidate in places_between(surge.grid, surge.seen, line, span_km, surge.candidates)
    ]
    candidates.sort(key=lambda candidate: -candidate.score)
    is_changed = candidates[0].place != surge.candidates[0].place
    return replace(
        surge, candidates=tuple(candidates), flags=surge.flags + (CHOSEN_BY_IMPEDANCE,) * is_changed
    )


def _score(line: Line, impedance: Estimate, candidate: Candidate) -> float:
    """How much likelier the estimate is if the fault is here than if it is anywhere on the line, in nats."""
    if candidate.beyond or candidate.place.line != line.id:
        return OUTLIER_SCORE * is_well_inside(line, impedance)
    sigma_km = math.hypot(impedance.uncertainty_km / SIGMAS_95, candidate.sigma_km)
    narrowing = max(math.log(line.length_km / (sigma_km * math.sqrt(2 * math.pi))), 0.0)
    return max(narrowing - ((candidate.place.km - impedance.distance_km) / sigma_km) ** 2 / 2, OUTLIER_SCORE)


def ranked_with(grid: Grid, waves: Selection, impedance: Estimate | None, is_tentative: bool) -> Selection:
    """`is_tentative`: the waves' answer rests on kinks, or on fronts that may be noise."""
    if impedance is None or (waves.beyond and not is_well_inside(grid.lines[impedance.line], impedance)):
        return waves
    flags = tuple(flag for flag in waves.flags if flag not in (AMBIGUOUS, WEAK_EVIDENCE))
    by_impedance = Selection(
        impedance, impedance.runners_up, is_closing=waves.is_closing, answer_from="impedance"
    )
    own_flags = (*impedance.flags, *(AMBIGUOUS,) * bool(impedance.runners_up))
    if waves.best is None:
        return _with_ohms(replace(by_impedance, flags=(*flags, *own_flags)), impedance)
    agrees, is_surer = (
        agree(grid, waves.best, impedance),
        waves.best.uncertainty_km < SURER_RATIO * impedance.uncertainty_km,
    )
    if WEAK_EVIDENCE in waves.flags or (is_tentative and not (agrees and is_surer)):
        return _with_ohms(replace(by_impedance, flags=own_flags), impedance)
    if not agrees:
        others = (impedance, *waves.alternatives)[:MAX_ALTERNATIVES]
        return replace(waves, alternatives=others, flags=(*waves.flags, IMPEDANCE_DISAGREES))
    return _with_ohms(waves, impedance)


def _with_ohms(selection: Selection, impedance: Estimate) -> Selection:
    return replace(selection, fault_ohm=impedance.details.get("fault_ohm"))
