"""From one surge's arrivals to its event."""

import math
from dataclasses import replace

from processors.classification.frontless import FRONTLESS, REASON, fault_current
from processors.classification.phases import faulted_phases, name_phases
from processors.classification.verdict import SWITCHED_ON, UNCONFIRMED, Verdict, judge
from processors.dc.answer import loop_answer, onset_s
from processors.dc.dc_loop import dc_loop, without_windows
from processors.dc.differential import LoopFault
from processors.grid import Grid, Place
from processors.grid.surroundings import witnesses
from processors.grid.towers import site_at
from processors.grid.travel import travel_times
from processors.location.methods import METHODS
from processors.location.selection import Selection, select
from processors.location.surge import Surge, time_surge, with_reflections
from processors.model.events import ArrivalFit, Declined, Estimate, Event
from processors.model.flags import REVERSED_WIRING, UNLOCKED_CLOCK, WRONG_CLOCK, Flag
from processors.model.timebase import NS_PER_S

# Published distances are rounded to a tenth of a metre.
KM_DIGITS = 4


def solve(grid: Grid, surge: Surge | LoopFault) -> Event:
    """The event, still without its id and revision."""
    if isinstance(surge, LoopFault):
        return _solve_loop(grid, surge)
    if FRONTLESS in surge.flags:
        return _solve_frontless(surge)
    outside = surge.source is not None and surge.source.outside is not None
    surge = surge if outside else with_reflections(surge)
    results = [] if outside else [*(method(surge) for method in METHODS), without_windows(surge.line)]
    estimates = [result for result in results if isinstance(result, Estimate)]
    answer = Selection(None) if outside else select(surge, estimates)
    best = answer.best and _rounded(answer.best)
    place = Place(best.line, best.distance_km) if best else None
    verdict = judge(surge, best, answer.beyond)
    line_id = place.line if place else surge.line.id
    missing = tuple(sorted(witnesses(surge.grid, line_id) - {one.sensor.id for one in surge.seen}))
    onset_ns, arrivals = _fit_arrivals(surge, place)
    event = Event(
        id="",
        revision=0,
        kind=verdict.kind,
        time_ns=surge.nearest.base_ns + round(onset_ns),
        complete=not missing,
        reason=verdict.reason,
        declined=tuple(result for result in results if isinstance(result, Declined)),
        arrivals=arrivals,
        flags=surge.flags + verdict.flags + answer.flags + _wrong_clocks(surge) + _channel_trouble(surge),
        missing_sensors=missing,
        zone=surge.grid.zone_of[line_id],
        grid_version=surge.grid.version,
    )
    if verdict.kind == "external":
        return event
    if SWITCHED_ON in verdict.flags:
        return replace(event, line=surge.line.id, flags=verdict.flags + surge.flags + _channel_trouble(surge))
    event = replace(event, phases=faulted_phases(surge, place) if verdict.kind == "fault" else None)
    if best is None:
        # Current drawn between two sensors names the line, if nothing more.
        has_line = verdict == Verdict("fault") and len(surge.on_line(surge.line.id)) > 1
        return replace(
            event,
            line=surge.line.id if has_line else None,
            reason=event.reason or f"no method could place it; {surge.nearest.sensor.id} saw it first",
        )
    return replace(
        _placed(event, surge, best),
        estimates=tuple(map(_rounded, estimates)),
        alternatives=tuple(map(_rounded, answer.alternatives)),
    )


def _without_fronts(surge: Surge, time_ns: float, declined: str) -> Event:
    """A fault known by its current, on a known line."""
    missing = tuple(sorted(witnesses(surge.grid, surge.line.id) - {one.sensor.id for one in surge.seen}))
    return Event(
        id="",
        revision=0,
        kind="fault",
        time_ns=surge.nearest.base_ns + round(time_ns),
        line=surge.line.id,
        complete=not missing,
        declined=tuple(Declined(method.__name__, declined) for method in METHODS),
        arrivals=tuple(
            ArrivalFit(one.sensor.id, one.arrival.time_ns, None, True, one.arrival.id) for one in surge.seen
        ),
        flags=surge.flags + _channel_trouble(surge),
        missing_sensors=missing,
        zone=surge.grid.zone_of[surge.line.id],
        grid_version=surge.grid.version,
    )


def _solve_frontless(surge: Surge) -> Event:
    event = _without_fronts(surge, surge.seen[0].time_ns, "there is no front to time")
    return replace(
        event,
        phases=name_phases(fault_current(surge), 0.0),
        reason=f"{surge.line.id} is faulted, but {REASON}",
        flags=event.flags + (UNCONFIRMED,) * (len(surge.seen) == 1),
    )


def _channel_trouble(surge: Surge) -> tuple[str, ...]:
    """Each as `trouble:sensor:role`."""
    flags = [
        str(replace(flag, subject=one.sensor.id))
        for one in surge.seen
        for flag in map(Flag.parse, one.arrival.flags)
        if flag.detail
    ]
    flags += [f"{REVERSED_WIRING}:{one.sensor.line}" for one in surge.seen if one.wiring < 0]
    return tuple(
        flags
        + [
            f"{UNLOCKED_CLOCK}:{one.sensor.id}"
            for one in surge.seen
            if not one.arrival.clock_locked and math.isfinite(one.sensor.clock_error_us)
        ]
    )


def _solve_loop(grid: Grid, fault: LoopFault) -> Event:
    """Slow DC samples hold no fronts: one method applies, and the ends' currents gave the verdict."""
    line, result, answer = fault.line, dc_loop(fault), loop_answer(fault)
    surge = time_surge(grid, fault.seen)
    onset_ns = onset_s(fault.draws[0]) * NS_PER_S if fault.draws else surge.nearest.time_ns
    event = _without_fronts(surge, onset_ns, "the samples are too slow to show wavefronts")
    event = replace(
        event,
        phases=fault.draws[0].poles if fault.draws else None,
        estimates=(_rounded(result),) if isinstance(result, Estimate) else (),
        declined=(*event.declined, result) if isinstance(result, Declined) else event.declined,
    )
    if answer is None:
        cause = result.reason if isinstance(result, Declined) else "no place on it fits the line's constants"
        return replace(event, reason=f"{line.id} is faulted, but the loop method gives no place: {cause}")
    best = _rounded(answer.estimate)
    return replace(
        _placed(event, surge, best),
        flags=event.flags + best.flags,
        fault_ohm=answer.fault_ohm and round(answer.fault_ohm, 3),
        clock_offset_us=round(answer.clock_offset_us, 1),
    )


def _placed(event: Event, surge: Surge, best: Estimate) -> Event:
    medium = surge.grid.lines[best.line].section_at(best.distance_km).medium
    return replace(
        event,
        line=best.line,
        distance_km=best.distance_km,
        uncertainty_km=best.uncertainty_km,
        method=best.method,
        medium=medium,
        site=site_at(surge.grid, best.line, best.distance_km, best.uncertainty_km),
    )


def _wrong_clocks(surge: Surge) -> tuple[str, ...]:
    """Name a recorder whose every arrival misfits while three others agree."""
    trusted = {one.sensor.recorder for one in surge.explained}
    if surge.fit is None or len(trusted) < 3:
        return ()
    misfits = [
        (one, residual_ns)
        for one, residual_ns in zip(surge.timed, surge.fit.residual_ns, strict=True)
        if one.sensor.recorder not in trusted
    ]
    # A late arrival among other misfits, or from far off, has more likely missed a weak front.
    alone = len({one.sensor.recorder for one, _ in misfits}) == 1
    near = witnesses(surge.grid, surge.line.id)
    return tuple(
        f"{WRONG_CLOCK}:{one.sensor.id}"
        for one, residual_ns in misfits
        if residual_ns < 0
        or (alone and one.sensor.id in near)
        or one.time_ns - residual_ns < surge.explained[len(surge.explained) // 2].time_ns
    )


def _fit_arrivals(surge: Surge, place: Place | None) -> tuple[float, tuple[ArrivalFit, ...]]:
    """When the surge began, and how each arrival fits that."""
    times = travel_times(surge.grid)
    onsets = (
        {one: one.time_ns - times.between_ns(one.sensor.place, place) for one in surge.seen} if place else {}
    )
    onset_ns = surge.nearest.time_ns
    if place:
        trusted = surge.explained or (surge.nearest,)
        trusted = tuple(one for one in trusted if one.sensor.line == place.line) or trusted
        weights = [one.timing_sigma_ns**-2 for one in trusted]
        onset_ns = sum(onsets[one] * weight for one, weight in zip(trusted, weights, strict=True)) / sum(
            weights
        )
    explained = set(surge.explained)
    return onset_ns, tuple(
        ArrivalFit(
            one.sensor.id,
            one.arrival.time_ns,
            round(onsets[one] - onset_ns) if place and one.timed else None,
            one in explained,
            one.arrival.id,
        )
        for one in surge.seen
    )


def _rounded(estimate: Estimate) -> Estimate:
    return replace(
        estimate,
        distance_km=round(estimate.distance_km, KM_DIGITS),
        uncertainty_km=max(round(estimate.uncertainty_km, KM_DIGITS), 10.0**-KM_DIGITS),
        details={
            key: round(value, KM_DIGITS) if isinstance(value, float) else value
            for key, value in estimate.details.items()
        },
        runners_up=tuple(map(_rounded, estimate.runners_up)),
    )
