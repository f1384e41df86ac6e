"""Where a surge came from, by first arrivals alone: the place and moment that explain most of them.

Each pair of early arrivals fixes one trial place on each nearby line. A trial is scored against all
the arrivals with a capped cost, so a wrong clock or a missed front costs one vote and no more.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from processors.compiling import BreakEven
from processors.grid import Grid, Line, Place
from processors.grid.surroundings import lines_around
from processors.location.timing.trials import LATE_COST, Routes, plain_costs, variances
from processors.model.observation import Observation, likeness

Floats = NDArray[np.float64]

# The constants below are fitted to simulated records, unless marked with another source.

# Statistics: an arrival further than this many standard deviations from its due time is not explained.
GATE_SIGMAS = 4.0

# A fault just inside a line is preferred to a surge from beyond its bus, unless polarity says otherwise.
OUTSIDE_COST = 1.0

# A source that costs this much more than the best is no rival to it.
RIVAL_COST = 8.0

# Design choice: trials come from this many sites, lines from around the first few, and scores from the first
# many.
TRIAL_SITES = 6
SEED_SITES = 3
SCORED_ARRIVALS = 32

# No stated velocity error covers these: a wave is rounded off on its way, and one in the slow aerial
# mode of an untransposed line lags by up to 0.7 %.
PATH_SPREAD = 0.001
SLOW_MODE_SPREAD = 0.002

# Design choice: loading the compiled costs takes about as long as this many pairs of trial and arrival take
# without them.
_COMPILING = BreakEven(5_000_000)


@dataclass(frozen=True, slots=True)
class Source:
    place: Place
    outside: str | None  # the bus that the surge came from beyond; `place` is then a line end on it
    onset_ns: float
    cost: float


@dataclass(frozen=True, slots=True)
class Fit:
    """How arrivals stand to one source, each array in their order."""

    residual_ns: Floats
    sigma_ns: Floats
    travel_ns: Floats
    side: Floats  # -1 where the wave left toward `from`, +1 toward `to`
    heading: Floats  # +1 where it passed the sensor moving toward the `to` end of the sensor's line

    @property
    def explained(self) -> NDArray[np.bool_]:
        return np.abs(self.residual_ns) <= GATE_SIGMAS * self.sigma_ns


def fit_to(grid: Grid, source: Source, seen: Sequence[Observation]) -> Fit:
    line = grid.lines[source.place.line]
    routes = Routes(grid, seen, [source.outside or line])
    at_ns = 0.0 if source.outside else line.ns_at(source.place.km)
    travel, bound, side, heading = (part[0, 0] for part in routes.from_place(np.full((1, 1, 1), at_ns)))
    sigma = np.sqrt(variances(*_errors(seen), travel, bound))
    # The source itself is only as good as the two best arrivals that placed it.
    sigma = np.hypot(sigma, np.sort(sigma[np.argsort(travel)[:TRIAL_SITES]])[:2].max())
    residual = np.array([terminal.time_ns for terminal in seen]) - source.onset_ns - travel
    return Fit(residual, sigma, travel, side, heading)


def _errors(seen: Sequence[Observation]) -> tuple[Floats, Floats]:
    """Each arrival's own deviation, and that of its way as a share of the travel time."""
    own = np.array([terminal.sigma_ns for terminal in seen])
    return own, np.array([PATH_SPREAD + SLOW_MODE_SPREAD * terminal.first.slow_share for terminal in seen])


def find_sources(grid: Grid, seen: Sequence[Observation], only: Line | None = None) -> list[Source]:
    """The best source on each nearby line and beyond each nearby bus, best first.

    `seen` are connected sensors with usable clocks, in time order.
    """
    if only is not None:
        seen = sorted(seen, key=lambda terminal: terminal.sensor.line != only.id)
    seen = seen[:SCORED_ARRIVALS]
    leaders = _leaders(seen)
    lines = [only] if only else _nearby_lines(grid, seen, [seen[index] for index in leaders[:SEED_SITES]])
    buses = (
        []
        if only
        else [
            terminal.site for terminal in (seen[index] for index in leaders) if isinstance(terminal.site, str)
        ]
    )
    candidates: list[Line | str] = [*lines, *buses]
    routes = Routes(grid, seen, candidates)
    times = np.array([terminal.time_ns for terminal in seen])

    first, second = np.array(leaders * len(leaders)), np.repeat(leaders, len(leaders))
    back = np.where(routes.on_line, -routes.at_ns, routes.travel[0])[:, 0, first]
    on = np.where(routes.on_line, routes.at_ns - routes.length, routes.travel[1])[:, 0, second]
    length = routes.length[:, 0]
    at_ns = np.clip((times[first] - times[second] + length + on - back) / 2, 0, length)[:, :, None]
    # One arrival paired with itself fixes nothing, so it tries the end that it is nearer.
    at_ns = np.where(
        (first == second)[:, None],
        np.where(routes.travel[1][:, 0, first] < routes.travel[0][:, 0, first], length, 0.0)[:, :, None],
        at_ns,
    )
    onset, cost = _costs(routes, seen, at_ns, first, second)

    rows, best = np.arange(len(candidates)), cost.argmin(axis=1)
    # Where two clocks contradict each other, blaming either gives a place on the same line.
    apart = np.abs(at_ns[:, :, 0] - at_ns[rows, best]) > GATE_SIGMAS * seen[0].sigma_ns
    rival, least = np.where(apart, cost, np.inf).argmin(axis=1), cost[rows, best]
    contested = apart[rows, rival] & (least >= LATE_COST) & (cost[rows, rival] < least + RIVAL_COST)
    trials = np.stack([at_ns[:, :, 0], onset, cost], axis=2)
    sources = []
    for candidate, own, other, is_contested in zip(
        candidates, trials[rows, best].tolist(), trials[rows, rival].tolist(), contested.tolist(), strict=True
    ):
        if isinstance(candidate, str):
            place = next(terminal.sensor.place for terminal in seen if terminal.site == candidate)
            sources.append(Source(place, candidate, own[1], own[2] + OUTSIDE_COST))
            continue
        for place_ns, onset_ns, charged in (own, other) if is_contested else (own,):
            sources.append(Source(Place(candidate.id, candidate.km_at(place_ns)), None, onset_ns, charged))
    return sorted(sources, key=lambda source: round(source.cost, 6))


def costs_along(grid: Grid, seen: Sequence[Observation], line: Line, at_ns: Floats) -> Floats:
    """What `find_sources` would charge for some places on a line, each with its best onset."""
    seen = seen[:SCORED_ARRIVALS]
    leaders = np.tile(_leaders(seen), len(at_ns))
    trials = np.repeat(at_ns, len(leaders) // len(at_ns))[None, :, None]
    _, cost = _costs(Routes(grid, seen, [line]), seen, trials, leaders, leaders)
    return np.asarray(cost.reshape(len(at_ns), -1).min(axis=1))


def _leaders(seen: Sequence[Observation]) -> list[int]:
    """The first arrival at each of the first few sites."""
    return sorted({terminal.site: index for index, terminal in reversed(list(enumerate(seen)))}.values())[
        :TRIAL_SITES
    ]


def _costs(
    routes: Routes,
    seen: Sequence[Observation],
    at_ns: Floats,
    first: NDArray[np.intp],
    second: NDArray[np.intp],
) -> tuple[Floats, Floats]:
    """Onset and cost as (line, trial). Two arrivals, which may be one, set each trial's onset."""
    # Sensors on one recorder share its clock, and so share one vote.
    recorders = Counter(terminal.sensor.recorder for terminal in seen)
    votes = np.array([1 / recorders[terminal.sensor.recorder] for terminal in seen])
    heard = np.stack([[terminal.time_ns for terminal in seen], *_errors(seen), votes, _wave_signs(seen)])
    if not _COMPILING.is_reached_with(at_ns.size * len(seen)):
        return plain_costs(routes, heard, at_ns, first, second)
    from processors.location.timing.fast_trials import fast_costs

    return fast_costs(routes, heard, at_ns, first, second)


def _wave_signs(seen: Sequence[Observation]) -> Floats:
    """Each current front's sign toward its line's `to` end, against the strongest one's."""
    # Inverting either end corrects a line's CT polarity, but may make it contradict the other lines.
    trusted = [
        terminal.current_direction != 0 and not (terminal.polarity_in_doubt and len(seen) > 2)
        for terminal in seen
    ]
    currents = [terminal for terminal, is_trusted in zip(seen, trusted, strict=True) if is_trusted]
    if not currents:
        return np.zeros(len(seen))
    strongest = max(currents, key=lambda terminal: terminal.first.amplitude or 0.0)
    return (
        np.array(
            [terminal.current_direction * likeness(terminal, strongest) for terminal in seen],
            dtype=np.float64,
        )
        * trusted
    )


def _nearby_lines(grid: Grid, seen: Sequence[Observation], seeds: Sequence[Observation]) -> list[Line]:
    """Lines that a wave could leave and reach a seed before any other reporting site; watched ones first."""
    found: dict[str, None] = {}
    for seed in seeds:
        others = [terminal.sensor for terminal in seen if terminal.site != seed.site]
        found.update(dict.fromkeys(lines_around(grid, seed.sensor.place, others)))
    reporting = Counter(terminal.sensor.line for terminal in seen)
    return [grid.lines[line] for line in sorted(found, key=lambda line: -reporting[line])]
