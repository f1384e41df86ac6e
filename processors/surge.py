"""The arrivals that one cause gave, as every method and judgement receives them."""

from dataclasses import dataclass, replace
from functools import cached_property

from processors.dc.differential import Draw
from processors.first_arrivals import Anchor, anchor_on
from processors.grid import Grid, Line
from processors.observation import Observation
from processors.pattern.ranking import Candidate, rank_places
from processors.source import RIVAL_COST, Fit, Source, fit_to


@dataclass(frozen=True, eq=False)
class Surge:
    grid: Grid
    seen: tuple[Observation, ...]  # one a sensor, in time order
    sources: tuple[Source, ...]  # by first arrivals, best first; empty unless two sensors have clocks
    flags: tuple[str, ...] = ()
    draws: tuple[Draw, ...] = ()  # slow DC only: the fault's current, and the same again after a request

    @property
    def source(self) -> Source | None:
        return self.sources[0] if self.sources else None

    @cached_property
    def timed(self) -> tuple[Observation, ...]:
        return tuple(one for one in self.seen if one.timed)

    @cached_property
    def fit(self) -> Fit | None:
        """Of `timed`, to the best source."""
        return fit_to(self.grid, self.sources[0], self.timed) if self.sources else None

    @cached_property
    def explained(self) -> tuple[Observation, ...]:
        """Arrivals that came when the source says that they should."""
        if self.fit is None:
            return self.timed
        return tuple(one for one, fits in zip(self.timed, self.fit.explained, strict=True) if fits)

    @cached_property
    def nearest(self) -> Observation:
        """The first trusted arrival, or with no clocks the strongest."""
        return (
            self.explained[0] if self.explained else max(self.seen, key=lambda one: one.first.amplitude or 0)
        )

    @property
    def line(self) -> Line:
        """The line that the surge most likely began on."""
        return self.grid.lines[self.source.place.line if self.source else self.nearest.sensor.line]

    @cached_property
    def anchor(self) -> Anchor | None:
        """The place that first arrivals fix, if they fix one."""
        return anchor_on(self.grid, self.sources[0], self.timed, self.fit) if self.fit else None

    @cached_property
    def _own_candidates(self) -> list[Candidate]:
        return rank_places(self.grid, self.seen, self.sources, self.anchor, self.line)

    @cached_property
    def _readings(self) -> list[tuple["Surge", list[Candidate]]]:
        """This surge, and others like it that blame other clocks about as well, each with its places."""
        readings = [(self, self._own_candidates)]
        if len(self.explained) == len(self.timed) or self.anchor is None:
            return readings
        for source in self.sources[1:]:
            extra_cost = source.cost - self.sources[0].cost
            if extra_cost >= RIVAL_COST:
                continue
            rival = replace(self, sources=(source, *(other for other in self.sources if other is not source)))
            if all(not set(rival.explained) <= set(surge.explained) for surge, _ in readings):
                places = (
                    [candidate for candidate in rival._own_candidates if candidate.anchored]
                    if rival.anchor
                    else []
                )
                readings.append(
                    (rival, [replace(place, score=place.score - extra_cost / 2) for place in places])
                )
        return readings

    @cached_property
    def candidates(self) -> list[Candidate]:
        """The places that all the evidence allows, best first."""
        return sorted(
            (place for _, places in self._readings for place in places), key=lambda place: -place.score
        )

    def best_reading(self) -> "Surge":
        """The surge with the source first that later fronts bear out best."""
        return next(
            (surge for surge, places in self._readings if places and places[0] is self.candidates[0]), self
        )

    def on_line(self, line: str) -> list[Observation]:
        """In order from the line's `from` end."""
        return sorted((one for one in self.seen if one.sensor.line == line), key=lambda one: one.sensor.at_km)
