"""Writes up a solved surge, or a DC loop fault, as the event that users read."""

import math
from collections.abc import Sequence
from dataclasses import replace

from processors.classification.life import Life
from processors.classification.verdict import ENERGISATION, Verdict
from processors.dc.answer import loop_answer, onset_s
from processors.dc.dc_loop import dc_loop, without_windows
from processors.dc.differential import LoopFault
from processors.grid import Grid, Place
from processors.grid.surroundings import bounding_terminals
from processors.grid.towers import site_at
from processors.grid.travel import travel_times
from processors.impedance import ONE_ENDED
from processors.location.methods import METHODS
from processors.location.selection import Selection
from processors.location.surge import Surge, time_surge
from processors.model.events import ArrivalFit, Declined, Estimate, Event, EventKind
from processors.model.flags import UNLOCKED_CLOCK, WRONG_CLOCK, Flag
from processors.model.observation import is_slow
from processors.model.records import NO_FRONT
from processors.model.timebase import NS_PER_MS, NS_PER_S

# Published distances are rounded to a tenth of a metre.
KM_DIGITS = 4

SLOW_REASON = "its records are too slow to show fronts"
NO_FRONT_REASON = "its current rose with no usable front, as after a fault near voltage zero"


def event_of(
    surge: Surge,
    verdict: Verdict,
    results: Sequence[Estimate | Declined],
    selection: Selection,
    life: Life,
    phases: str | None,
) -> Event:
    best = selection.best and _rounded(selection.best)
    # A closing breaker's fronts did not come from the fault's place.
    place = Place(best.line, best.distance_km) if best and not selection.is_closing else None
    onset_ns, arrivals = _fit_arrivals(surge, place)
    declined = [result for result in results if isinstance(result, Declined)]
    flags = surge.flags + verdict.flags + selection.flags + _wrong_clocks(surge) * bool(place or not best)
    event = replace(
        _bare(
            surge,
            verdict.kind,
            onset_ns if NO_FRONT not in surge.flags else life.onset_ns,
            best.line if best else surge.line.id,
            life.sensors,
        ),
        reason=verdict.reason or surge.advice,
        declined=(*declined, without_windows(surge.line)) if results else (),
        arrivals=arrivals,
        oscillograms=life.oscillograms,
        flags=tuple(dict.fromkeys(flags + _channel_trouble(surge))),
    )
    if selection.is_closing:
        # The far end is open and sees nothing, and poles that close in turn look like failed channels.
        event = replace(event, complete=True, missing_sensors=(), flags=flags)
    if verdict.kind == "external":
        return event
    if ENERGISATION in verdict.flags:
        return replace(event, line=surge.line.id, flags=verdict.flags + surge.flags + _channel_trouble(surge))
    if verdict.kind == "fault":
        event = replace(
            event,
            phases=life.phases or phases,
            fault_current_a=life.current_a and float(f"{life.current_a:.3g}"),
            cleared_after_ms=life.cleared_ns and round((life.cleared_ns - life.onset_ns) / NS_PER_MS, 1),
        )
    if best is None:
        return _unplaced(event, surge, verdict)
    return replace(
        _placed(event, surge.grid, best),
        answer_from=selection.answer_from,
        fault_ohm=selection.fault_ohm and round(selection.fault_ohm, 1),
        estimates=tuple(_rounded(result) for result in results if isinstance(result, Estimate)),
        alternatives=tuple(map(_rounded, selection.alternatives)),
    )


def loop_event(grid: Grid, fault: LoopFault) -> Event:
    """Slow DC samples hold no fronts: one method applies, and the ends' currents gave the verdict."""
    line, result, answer = fault.line, dc_loop(fault), loop_answer(fault)
    surge = time_surge(grid, fault.seen)
    onset_ns = onset_s(fault.differentials[0]) * NS_PER_S if fault.differentials else surge.nearest.time_ns
    declined = [
        Declined(method.__name__, "the samples are too slow to show wavefronts") for method in METHODS
    ]
    event = replace(
        _bare(surge, "fault", onset_ns, line.id),
        line=line.id,
        phases=fault.differentials[0].poles if fault.differentials else None,
        estimates=(_rounded(result),) if isinstance(result, Estimate) else (),
        declined=(*declined, result) if isinstance(result, Declined) else tuple(declined),
        arrivals=tuple(
            ArrivalFit(end.sensor.id, end.arrival.time_ns, None, True, end.arrival.id) for end in fault.seen
        ),
        flags=_channel_trouble(surge),
    )
    if answer is None:
        cause = result.reason if isinstance(result, Declined) else "no place on it fits the line's constants"
        return replace(event, reason=f"{line.id} is faulted, but the loop method gives no place: {cause}")
    best = _rounded(answer.estimate)
    return replace(
        _placed(event, grid, best),
        answer_from="dc_fit",
        flags=event.flags + best.flags,
        fault_ohm=answer.fault_ohm and round(answer.fault_ohm, 3),
        clock_offset_us=round(answer.clock_offset_us, 1),
    )


def _bare(surge: Surge, kind: EventKind, onset_ns: float, line: str, also_heard: Sequence[str] = ()) -> Event:
    heard = {*also_heard, *(terminal.sensor.id for terminal in surge.seen)}
    missing = tuple(sorted(bounding_terminals(surge.grid, line) - heard))
    return Event(
        id="",
        revision=0,
        kind=kind,
        time_ns=surge.nearest.base_ns + round(onset_ns),
        complete=not missing,
        missing_sensors=missing,
        zone=surge.grid.zone_of[line],
        grid_version=surge.grid.version,
    )


def _unplaced(event: Event, surge: Surge, verdict: Verdict) -> Event:
    line = surge.line.id
    if NO_FRONT in event.flags and verdict.kind == "fault":
        is_relay = all(is_slow(terminal.arrival) for terminal in surge.seen)
        lacks = [
            f", and impedance gives no place: {why.reason}"
            for why in event.declined
            if why.method == ONE_ENDED
        ]
        reason = f"{line} is faulted, but {SLOW_REASON if is_relay else NO_FRONT_REASON}{''.join(lacks)}"
        return replace(event, line=line, reason=reason)
    # A differential current between two sensors names the line, if nothing more.
    has_line = surge.faulted_line or (verdict == Verdict("fault") and len(surge.on_line(line)) > 1)
    reason = event.reason or f"no method could place it; {surge.nearest.sensor.id} saw it first"
    return replace(event, line=line if has_line else None, reason=reason)


def _placed(event: Event, grid: Grid, best: Estimate) -> Event:
    return replace(
        event,
        line=best.line,
        distance_km=best.distance_km,
        uncertainty_km=best.uncertainty_km,
        method=best.method,
        medium=grid.lines[best.line].section_at(best.distance_km).medium,
        site=site_at(grid, best.line, best.distance_km, best.uncertainty_km),
    )


def _channel_trouble(surge: Surge) -> tuple[str, ...]:
    flags = [
        replace(flag, subject=terminal.sensor.id)
        for terminal in surge.seen
        for flag in map(Flag.parse, terminal.arrival.flags)
        if flag.detail
    ]
    flags += [
        Flag(UNLOCKED_CLOCK, terminal.sensor.id)
        for terminal in surge.seen
        if not terminal.arrival.clock_locked and math.isfinite(terminal.sensor.clock_error_us)
    ]
    return tuple(map(str, flags))


def _wrong_clocks(surge: Surge) -> tuple[str, ...]:
    """Name a recorder whose every arrival misfits while three others agree."""
    trusted = {terminal.sensor.recorder for terminal in surge.explained}
    if surge.fit is None or len(trusted) < 3:
        return ()
    misfits = [
        (terminal, residual_ns)
        for terminal, residual_ns in zip(surge.timed, surge.fit.residual_ns, strict=True)
        if terminal.sensor.recorder not in trusted
    ]
    # A late arrival among other misfits, or from far off, has more likely missed a weak front.
    alone = len({terminal.sensor.recorder for terminal, _ in misfits}) == 1
    near = bounding_terminals(surge.grid, surge.line.id)
    return tuple(
        f"{WRONG_CLOCK}:{terminal.sensor.id}"
        for terminal, residual_ns in misfits
        if residual_ns < 0
        or (alone and terminal.sensor.id in near)
        or terminal.time_ns - residual_ns < surge.explained[len(surge.explained) // 2].time_ns
    )


def _fit_arrivals(surge: Surge, place: Place | None) -> tuple[float, tuple[ArrivalFit, ...]]:
    """When the surge began, and how each arrival fits that."""
    times = travel_times(surge.grid)
    onsets = (
        {
            terminal: terminal.time_ns - times.between_ns(terminal.sensor.place, place)
            for terminal in surge.seen
        }
        if place
        else {}
    )
    onset_ns = surge.nearest.time_ns
    if place:
        trusted = surge.explained or (surge.nearest,)
        trusted = tuple(terminal for terminal in trusted if terminal.sensor.line == place.line) or trusted
        weights = [terminal.timing_sigma_ns**-2 for terminal in trusted]
        onset_ns = sum(
            onsets[terminal] * weight for terminal, weight in zip(trusted, weights, strict=True)
        ) / sum(weights)
    explained = set(surge.explained)
    return onset_ns, tuple(
        ArrivalFit(
            terminal.sensor.id,
            terminal.arrival.time_ns,
            round(onsets[terminal] - onset_ns) if place and terminal.timed else None,
            terminal in explained,
            terminal.arrival.id,
        )
        for terminal in surge.seen
    )


def _rounded(estimate: Estimate) -> Estimate:
    return Estimate(
        estimate.method,
        estimate.line,
        round(estimate.distance_km, KM_DIGITS),
        max(round(estimate.uncertainty_km, KM_DIGITS), 10.0**-KM_DIGITS),
        estimate.sensors,
        estimate.flags,
        {
            key: round(value, KM_DIGITS) if isinstance(value, float) else value
            for key, value in estimate.details.items()
        },
        tuple(map(_rounded, estimate.runners_up)),
    )
