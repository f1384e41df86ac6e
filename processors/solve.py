"""From one surge's arrivals to its event."""

from dataclasses import replace

from processors.events import ArrivalFit, Declined, Estimate, Event
from processors.grid import Place
from processors.grid.surroundings import witnesses
from processors.grid.travel import travel_times
from processors.methods import METHODS
from processors.phases import faulted_phases
from processors.surge import Surge
from processors.verdict import judge

# Published distances are rounded to a tenth of a metre.
KM_DIGITS = 4


def solve(surge: Surge) -> Event:
    """The event, still without its id and revision."""
    outside = surge.source is not None and surge.source.outside is not None
    results = [] if outside else [method(surge) for method in METHODS]
    estimates = tuple(_rounded(result) for result in results if isinstance(result, Estimate))
    best = min(estimates, key=lambda estimate: estimate.uncertainty_km, default=None)
    place = Place(best.line, best.distance_km) if best else None
    verdict = judge(surge, place)
    missing = tuple(sorted(witnesses(surge.grid, surge.line.id) - {one.sensor.id for one in surge.seen}))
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
        flags=surge.flags + verdict.flags,
        missing_sensors=missing,
        zone=surge.grid.zone_of[surge.line.id],
        grid_version=surge.grid.version,
    )
    if verdict.kind == "external":
        return event
    event = replace(event, phases=faulted_phases(surge, place) if verdict.kind == "fault" else None)
    if best is None:
        return replace(
            event, reason=event.reason or f"no method could place it; {surge.nearest.sensor.id} saw it first"
        )
    return replace(
        event,
        line=best.line,
        distance_km=best.distance_km,
        uncertainty_km=best.uncertainty_km,
        method=best.method,
        medium=surge.grid.lines[best.line].section_at(best.distance_km).medium,
        estimates=estimates,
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
    return onset_ns, tuple(
        ArrivalFit(
            one.sensor.id,
            one.arrival.time_ns,
            round(onsets[one] - onset_ns) if place and one.timed else None,
            one in surge.explained,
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
