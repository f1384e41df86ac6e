"""The arrivals that one cause gave, as every method and judgement receives them."""

from dataclasses import dataclass
from functools import cached_property

from processors.first_arrivals import Anchor, anchor_on
from processors.grid import Grid, Line
from processors.observation import Observation
from processors.pattern.ranking import Candidate, rank_places
from processors.source import Fit, Source, fit_to


@dataclass(frozen=True, eq=False)
class Surge:
    grid: Grid
    seen: tuple[Observation, ...]  # one a sensor, in time order
    sources: tuple[Source, ...]  # by first arrivals, best first; empty unless two sensors have clocks
    flags: tuple[str, ...] = ()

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
        return anchor_on(self.grid, self.sources[0], self.timed) if self.sources else None

    @cached_property
    def candidates(self) -> list[Candidate]:
        """The places that all the evidence allows, best first."""
        return rank_places(self.grid, self.seen, self.sources, self.anchor, self.line)

    def on_line(self, line: str) -> list[Observation]:
        """In order from the line's `from` end."""
        return sorted((one for one in self.seen if one.sensor.line == line), key=lambda one: one.sensor.at_km)
