"""The arrivals that one cause gave, and what has been worked out from them so far.

`time_surge` makes one from first arrivals, and `with_reflections` adds the places that later fronts allow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from processors.grid import Grid, Line
from processors.location.reflections.ranking import Candidate, rank_places
from processors.location.timing.first_arrivals import FirstArrivalSolution, solution_on
from processors.location.timing.source import Fit, Source, fit_to
from processors.location.timing.trials import RIVAL_COST
from processors.model.observation import Observation


@dataclass(frozen=True, slots=True, eq=False)
class Surge:
    grid: Grid
    seen: tuple[Observation, ...]  # one a sensor, in time order
    timed: tuple[Observation, ...]  # those with usable clocks
    explained: tuple[Observation, ...]  # those of them that came when the best source says they should
    sources: tuple[Source, ...]  # by first arrivals, best first; empty unless two sensors have clocks
    fit: Fit | None  # of `timed`, to the best source
    solution: FirstArrivalSolution | None  # None where first arrivals fix no place
    flags: tuple[str, ...] = ()
    faulted_line: Line | None = None  # where its differential current has named it
    is_precursor: bool = False  # a far larger surge follows it within a few cycles
    advice: str | None = None  # what to change in the grid file
    candidates: tuple[Candidate, ...] = ()  # the places that all the evidence allows, best first

    @property
    def source(self) -> Source | None:
        return self.sources[0] if self.sources else None

    @property
    def nearest(self) -> Observation:
        """The first trusted arrival, or with no clocks the strongest."""
        if self.explained:
            return self.explained[0]
        return max(self.seen, key=lambda terminal: terminal.first.amplitude or 0)

    @property
    def line(self) -> Line:
        """The line that the surge most likely began on."""
        if self.faulted_line:
            return self.faulted_line
        return self.grid.lines[self.source.place.line if self.source else self.nearest.sensor.line]

    @property
    def is_faint(self) -> bool:
        return all(terminal.arrival.is_all_faint for terminal in self.seen)

    def on_line(self, line: str) -> list[Observation]:
        """In order from the line's `from` end."""
        own = (terminal for terminal in self.seen if terminal.sensor.line == line)
        return sorted(own, key=lambda terminal: terminal.sensor.at_km)


def time_surge(
    grid: Grid,
    seen: Sequence[Observation],
    sources: Sequence[Source] = (),
    flags: tuple[str, ...] = (),
    faulted_line: Line | None = None,
) -> Surge:
    """Fits the first arrivals to the first of `sources`."""
    timed = explained = tuple(terminal for terminal in seen if terminal.timed)
    fit = solution = None
    if sources:
        fit = fit_to(grid, sources[0], timed)
        explained = tuple(terminal for terminal, fits in zip(timed, fit.explained, strict=True) if fits)
        solution = solution_on(grid, sources[0], timed, fit)
    return Surge(grid, tuple(seen), timed, explained, tuple(sources), fit, solution, flags, faulted_line)


def with_reflections(surge: Surge) -> Surge:
    """With its candidates, and with that source first which later fronts bear out best."""
    ranked = _ranked(surge)
    if ranked and (favoured := ranked[0][1]) is not surge:
        surge, ranked = replace(favoured, is_precursor=surge.is_precursor), _ranked(favoured)
    return replace(surge, candidates=tuple(candidate for candidate, _ in ranked))


def rival_sources(surge: Surge) -> list[Source]:
    """Where its place leaves some arrivals unexplained, the other sources that fit about as well."""
    if not surge.solution or len(surge.explained) == len(surge.timed):
        return []
    return [source for source in surge.sources[1:] if source.cost - surge.sources[0].cost < RIVAL_COST]


def _ranked(surge: Surge) -> list[tuple[Candidate, Surge]]:
    """Places from this surge, and from readings of it that blame other clocks about as well."""
    ranked = [(candidate, surge) for candidate in _places(surge)]
    readings = [surge]
    for source in rival_sources(surge):
        extra_cost = source.cost - surge.sources[0].cost
        others = (other for other in surge.sources if other is not source)
        rival = time_surge(surge.grid, surge.seen, (source, *others), surge.flags, surge.faulted_line)
        if all(not set(rival.explained) <= set(reading.explained) for reading in readings):
            readings.append(rival)
            ranked += [
                (replace(candidate, score=candidate.score - extra_cost / 2), rival)
                for candidate in (_places(rival) if rival.solution else ())
                if candidate.uses_first_arrivals
            ]
    return sorted(ranked, key=lambda pair: -pair[0].score)


def _places(surge: Surge) -> list[Candidate]:
    is_known = surge.faulted_line is not None
    return rank_places(surge.grid, surge.seen, surge.sources, surge.solution, surge.line, is_known)
