"""From one cause to its event: classify, locate, select, publish."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

from processors.classification.breakers import is_live_after, reclose_held, was_dead
from processors.classification.evidence import Evidence, is_slight, weigh
from processors.classification.life import Life, life_of
from processors.classification.phases import faulted_phases
from processors.classification.verdict import judge, was_energised
from processors.grid import Place
from processors.grid.travel import travel_times
from processors.incidents.grouping import Cause
from processors.incidents.placing import Placing, place
from processors.incidents.publishing import event_of
from processors.location.surge import Surge, time_surge
from processors.location.timing.source import GATE_SIGMAS
from processors.model.events import Event
from processors.model.timebase import NS_PER_MS, NS_PER_S

# The constants below are fitted to simulated records, unless marked with another source.

# Relay practice: covers a whole sequence of delayed recloses.
LONGEST_DEAD_TIME_NS = 180 * NS_PER_S

# While a fault's waves still ring, a front under this share of its first is one of them.
REFLECTION_SHARE = 0.2

# A restrike is timed amid the first fault's waves, so its place may miss by this many half-widths.
SAME_PLACE_INTERVALS = 3.0


class Passed(Enum):
    NO_EVENT = "noise, or part of an earlier incident"
    UNDECIDED = "more signal is to come"


@dataclass(frozen=True, slots=True, eq=False)
class Incident:
    event: Event  # still without its id and revision
    cause: Cause
    evidence: Evidence
    life: Life
    placed: Placing | None = None
    parent: "Incident | None" = None  # the fault that its breaker had opened on

    @property
    def first_phases(self) -> str | None:
        """A capture's trace ends where another surge begins, so it shows this fault alone."""
        if self.placed is None:
            return None
        return faulted_phases(self.placed.surge, None, self.life.onset_ns) or self.placed.phases


def solve(
    cause: Cause, earlier: Sequence[Incident], only_sure: bool = False, in_haste: bool = False
) -> Incident | Passed:
    """With `only_sure`, nothing is located that more signal could yet show to be no fault."""
    cause = _on_reclosed_line(cause, earlier)
    on_line = cause.surge.on_line(cause.surge.line.id) or [cause.surge.nearest]
    if only_sure and any(map(cause.signals.awaits_part, on_line)):
        return Passed.UNDECIDED
    running = [incident for incident in earlier if cause.time_ns <= incident.life.until_ns]
    burning = [incident for incident in running if incident.evidence.is_fault]
    evidence = _classify(cause, burning)
    if _is_noise(cause.surge, evidence) or (running and evidence.is_fault is False):
        return Passed.NO_EVENT
    if only_sure and not (evidence.is_fault and evidence.is_sure) and _may_learn_more(cause.surge, evidence):
        return Passed.UNDECIDED
    parent = _closed_onto(cause, earlier)
    if parent and not (
        cause.pickup or (evidence.is_fault and (evidence.is_sure or not was_energised(cause.surge, evidence)))
    ):
        evidence = Evidence(False)
        life = _life(cause, cause.surge, evidence)
        return Incident(replace(parent.event, kind="disturbance"), cause, evidence, life, parent=parent)
    placing = place(cause, evidence, parent.event if parent else None, in_haste)
    surge, selection, phases = placing.surge, placing.selection, placing.phases
    if only_sure and selection.is_closing and not parent:
        return Passed.UNDECIDED  # a record that shows it to be a reclose may be still to come
    life = _life(cause, surge, evidence, is_closing=parent is not None)
    verdict = judge(surge, cause.signals, evidence, life, selection, placing.is_beyond)
    event = event_of(surge, verdict, placing.results, selection, life, phases)
    incident = Incident(
        replace(event, follows=parent.event.key) if parent else event, cause, evidence, life, placing, parent
    )
    if (running and event.kind != "fault") or any(_is_same_fault(other, incident) for other in burning):
        return Passed.NO_EVENT
    return incident


def concluded(incidents: Sequence[Incident]) -> list[Event]:
    """Their events, each with what came of it later."""
    events = []
    for index, incident in enumerate(incidents):
        event, life = incident.event, incident.life
        if incident.parent and event.kind != "fault":
            continue  # a reclose that held is told by the fault's own event
        later = [
            other
            for other in incidents[index + 1 :]
            if other.event.kind == "fault" and other.event.line == event.line
        ]
        next_ns = later[0].life.onset_ns if later else math.inf
        if event.kind == "fault" and next_ns < life.until_ns:
            # Their currents cannot be told apart.
            event = replace(event, phases=incident.first_phases, fault_current_a=None)
        if later and later[0].parent is incident:
            event = replace(event, reclose="failed")
        elif event.kind == "fault" and reclose_held(incident.cause.signals, list(life.opened), next_ns):
            event = replace(event, reclose="held")
        events.append(event)
    return events


def _classify(cause: Cause, burning: list[Incident]) -> Evidence:
    if cause.pickup:
        return Evidence(cause.is_differential or not burning, cause.is_differential)
    if burning and not all(_stands_out(cause.surge, incident.cause.surge) for incident in burning):
        return Evidence(False)
    return weigh(cause.surge, cause.signals, cause.next_ns, during_fault=bool(burning))


def _is_noise(surge: Surge, evidence: Evidence) -> bool:
    """Faint fronts count only with a fault's current, or where two sites saw them and can show no current."""
    if evidence.is_fault:
        return False
    if not surge.is_faint:
        return len({end.site for end in surge.explained}) < 2 and all(
            is_slight(surge.grid, end) for end in surge.seen
        )
    return not (surge.solution and evidence.is_fault is None and surge.nearest.arrival.quantity == "unknown")


def _may_learn_more(surge: Surge, evidence: Evidence) -> bool:
    return evidence.is_fault is False or any(terminal.arrival.trace for terminal in surge.seen)


def _stands_out(surge: Surge, fault: Surge) -> bool:
    """Amid a fault, only clear fronts that spread from inside a line can be another.

    Breakers stand at buses.
    """
    solution = surge.solution
    if (
        solution is None
        or surge.is_faint
        or min(solution.at_ns, solution.line.travel_ns - solution.at_ns) < GATE_SIGMAS * solution.sigma_ns
    ):
        return False
    nearest = surge.nearest
    own = (terminal for terminal in fault.seen if terminal.sensor is nearest.sensor)
    return all(
        (nearest.first.amplitude or math.inf) > REFLECTION_SHARE * (terminal.first.amplitude or 0)
        for terminal in own
    )


def _on_reclosed_line(cause: Cause, earlier: Sequence[Incident]) -> Cause:
    """A closing wave sets off from a bus, so its arrivals may fit any line there. Its current says which."""
    surge = cause.surge
    tripped = {incident.event.line for incident in earlier if incident.life.cleared_ns is not None}
    if cause.pickup or surge.line.id in tripped:
        return cause
    for line in sorted(filter(None, tripped)):
        if ends := sorted(surge.on_line(line), key=lambda terminal: terminal.time_ns):
            own = replace(cause, surge=time_surge(surge.grid, ends, (), surge.flags))
            if _closed_onto(own, earlier) and is_live_after(cause.signals, line, own.time_ns):
                return own
    return cause


def _closed_onto(cause: Cause, earlier: Sequence[Incident]) -> Incident | None:
    line = cause.surge.line.id
    faults = [
        incident for incident in earlier if incident.event.kind == "fault" and incident.event.line == line
    ]
    if not faults or (cleared_ns := faults[-1].life.cleared_ns) is None:
        return None
    is_soon = 0 < cause.time_ns - cleared_ns < LONGEST_DEAD_TIME_NS
    return faults[-1] if is_soon and was_dead(cause.signals, line, cause.time_ns, cleared_ns) else None


def _life(cause: Cause, surge: Surge, evidence: Evidence, is_closing: bool = False) -> Life:
    onset_ns = cause.time_ns
    flowing_ns = cause.pickup.picked_up_ns if cause.pickup else onset_ns + NS_PER_MS
    return life_of(
        cause.signals,
        surge.line.id,
        surge.nearest.sensor.id,
        onset_ns,
        flowing_ns,
        bool(evidence.is_fault),
        is_closing,
    )


def _is_same_fault(burning: Incident, later: Incident) -> bool:
    """A fault that spreads or restrikes stays at its place, and a second one strikes another phase
    or line."""
    first, event, cause = burning.event, later.event, later.cause
    if first.kind != "fault":
        return False
    if cause.pickup:
        return first.line == event.line
    if None in (first.distance_km, event.distance_km):
        return first.line in (None, event.line) or event.line is None
    places = [Place(fault.line or "", fault.distance_km or 0.0) for fault in (first, event)]
    reach_km = SAME_PLACE_INTERVALS * math.hypot(first.uncertainty_km or 0.0, event.uncertainty_km or 0.0)
    if travel_times(cause.surge.grid).between_km(*places) < reach_km:
        return True
    differential = cause.signals.differential_at(places[1].line, cause.time_ns)
    has_own_current = differential and (first.line != event.line or later.evidence.is_sure)
    phases, first_phases = later.first_phases, burning.first_phases
    is_known = phases and first_phases
    return bool(not has_own_current and is_known and set(phases or "") - {"G"} <= set(first_phases or ""))
