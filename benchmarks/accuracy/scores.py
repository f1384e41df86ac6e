"""From faults and the events that they gave to rows of figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from processors.grid import Grid, Place
from processors.grid.travel import travel_times
from processors.model.events import Estimate, Event
from streams.simulator import Fault
from streams.simulator.scoring import MATCH_NS

HEADERS = (
    "Set",
    "Answer",
    "Faults",
    "Located",
    "Median m",
    "95 % m",
    "Worst m",
    "Inside %",
    "± m",
    "Doubtful",
    "Wrong",
    "False",
)

# An answer with no alternatives that is off by this many half-widths is confidently wrong.
WRONG_INTERVALS = 3.0


@dataclass(frozen=True, slots=True)
class Trial:
    fault: Fault
    event: Event | None
    recipe: str  # what it takes to repeat it


@dataclass
class Trials:
    name: str
    grid: Grid
    trials: list[Trial] = field(default_factory=list)
    false_events: list[str] = field(default_factory=list)

    def add(
        self,
        faults: Sequence[tuple[Fault, str]],
        events: Sequence[Event],
        source: str,
        match_ns: int = MATCH_NS,
    ) -> None:
        """Each fault takes one event. A fault event that none takes is false, or a repeat."""
        left = [event for event in events if event.kind == "fault"]
        for fault, recipe in faults:
            near = [event for event in left if abs(event.time_ns - fault.time_ns) < match_ns]
            event = min(near, key=lambda event: abs(event.time_ns - fault.time_ns), default=None)
            left = [other for other in left if other is not event]
            self.trials.append(Trial(fault, event, recipe))
        self.false_events += [f"{event.line} {event.distance_km} km from {source}" for event in left]


@dataclass(frozen=True, slots=True)
class Shot:
    """One answer held against the truth."""

    error_km: float
    half_width_km: float
    doubtful: bool

    @property
    def inside(self) -> bool:
        return self.error_km <= self.half_width_km

    @property
    def wrong(self) -> bool:
        return self.error_km > WRONG_INTERVALS * self.half_width_km and not self.doubtful


def _shot(grid: Grid, fault: Fault, answer: Event | Estimate | None) -> Shot | None:
    if answer is None or answer.line is None or answer.distance_km is None or answer.uncertainty_km is None:
        return None
    error_km = travel_times(grid).between_km(
        Place(fault.line, fault.km), Place(answer.line, answer.distance_km)
    )
    others = answer.alternatives if isinstance(answer, Event) else answer.runners_up
    return Shot(error_km, answer.uncertainty_km, bool(others))


def rows(trials: Trials) -> list[tuple[str, ...]]:
    """One row for the events' answers, and one for each method that gave an estimate."""
    shots: dict[str, list[Shot]] = {"event": []}
    for trial in trials.trials:
        estimates = trial.event.estimates if trial.event else ()
        answers: list[tuple[str, Event | Estimate | None]] = [("event", trial.event)]
        for name, answer in answers + [(estimate.method, estimate) for estimate in estimates]:
            if shot := _shot(trials.grid, trial.fault, answer):
                shots.setdefault(name, []).append(shot)
    count = str(len(trials.trials))
    return [
        (trials.name, "event", count, *_figures(shots.pop("event")), str(len(trials.false_events))),
        *(("", name, count, *_figures(shots[name]), "") for name in sorted(shots)),
    ]


def _figures(shots: Sequence[Shot]) -> tuple[str, ...]:
    if not shots:
        return ("0", "-", "-", "-", "-", "-", "0", "0")
    errors_m = [1000 * shot.error_km for shot in shots]
    return (
        str(len(shots)),
        _metres(float(np.median(errors_m))),
        _metres(float(np.percentile(errors_m, 95, method="inverted_cdf"))),
        _metres(max(errors_m)),
        f"{100 * sum(shot.inside for shot in shots) / len(shots):.0f}",
        _metres(1000 * float(np.median([shot.half_width_km for shot in shots]))),
        str(sum(shot.doubtful for shot in shots)),
        str(sum(shot.wrong for shot in shots)),
    )


def _metres(metres: float) -> str:
    return f"{metres:.1f}" if metres < 10 else f"{metres:.0f}"


def complaints(trials: Trials) -> Iterator[str]:
    """Every fault that was missed or put far outside its interval, and every false event."""
    for trial in trials.trials:
        event = trial.event
        shot = _shot(trials.grid, trial.fault, event)
        if event is None or shot is None:
            yield f"missed ({event.reason if event else 'no fault event'}): {trial.recipe}"
        elif shot.error_km > WRONG_INTERVALS * shot.half_width_km:
            others = [_shot(trials.grid, trial.fault, other) for other in event.alternatives]
            listed = any(
                other and other.error_km <= WRONG_INTERVALS * other.half_width_km for other in others
            )
            verdict = (
                "wrong" if shot.wrong else "an alternative is right" if listed else "no alternative is right"
            )
            answer = f"{event.line} {event.distance_km} ± {event.uncertainty_km} km"
            yield f"{verdict} ({' '.join((answer, str(event.method), *event.flags))}): {trial.recipe}"
    yield from (f"false event: {described}" for described in trials.false_events)
