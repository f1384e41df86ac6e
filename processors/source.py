"""Where a surge came from, by first arrivals alone: the place and moment that explain most of them.

Each pair of early arrivals fixes one trial place on each nearby line. A trial is scored against all
the arrivals with a capped cost, so a wrong clock or a missed front costs one vote and no more.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from processors.grid import Grid, Line, Place
from processors.grid.surroundings import lines_around
from processors.grid.travel import travel_times
from processors.observation import BOUND_TO_SIGMA, Observation, likeness

Floats = NDArray[np.float64]

# An arrival further than this many standard deviations from its due time is not explained.
GATE_SIGMAS = 4.0

# A weak front is often missed, making an arrival late. Only a wrong clock makes one early.
LATE_COST = 12.0
EARLY_COST = 16.0
MISSED_COST = 17.0

# A current front of the wrong sign: less than an unexplained time, as CTs do get wired backward.
POLARITY_COST = 6.0

# A surge from beyond a bus has to earn its place over a fault just inside, by polarity.
OUTSIDE_COST = 1.0

# A source that costs this much more than the best is no rival to it.
RIVAL_COST = 8.0

# Trials come from this many sites, lines from around the first few, and scores from the first many.
TRIAL_SITES = 6
SEED_SITES = 3
SCORED_ARRIVALS = 32

# No stated velocity error covers these: a wave is rounded off on its way, and one in the slow aerial
# mode of an untransposed line lags by up to 0.7 %.
PATH_SPREAD = 0.001
SLOW_MODE_SPREAD = 0.002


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


class _Routes:
    """Travel from both ends of some lines to some sensors. Arrays are (line, 1, sensor)."""

    def __init__(self, grid: Grid, seen: Sequence[Observation], lines: Sequence[Line | str]) -> None:
        times = travel_times(grid)
        own = [grid.lines[one.sensor.line] for one in seen]
        at_ns = np.array([line.ns_at(one.sensor.at_km) for line, one in zip(own, seen, strict=True)])
        length_ns = np.array([line.travel_ns for line in own])
        own_error = np.array([line.bound_ns for line in own]) / length_ns
        ends = [line.from_bus for line in own] + [line.to_bus for line in own]
        inside = np.stack([at_ns, length_ns - at_ns])
        pairs = [(line, line) if isinstance(line, str) else (line.from_bus, line.to_bus) for line in lines]
        buses = {bus: index for index, bus in enumerate(dict.fromkeys(bus for pair in pairs for bus in pair))}
        travel_ns, bound_ns = times.table(list(buses), ends)
        via = travel_ns.reshape(len(buses), 2, -1) + inside
        bounds = bound_ns.reshape(len(buses), 2, -1) + inside * own_error
        # In a tie the way to the sensor's bus runs along its own line, so that is how the wave comes.
        forward = via[:, 0] - inside[0] * 1e-9 <= via[:, 1] - inside[1] * 1e-9
        rows = np.array([[buses[bus] for bus in pair] for pair in pairs]).T
        self.travel = np.where(forward, via[:, 0], via[:, 1])[rows][:, :, None]
        self.bound = np.where(forward, bounds[:, 0], bounds[:, 1])[rows][:, :, None]
        self.heading = np.where(forward, 1.0, -1.0)[rows][:, :, None]
        real = [None if isinstance(line, str) else line for line in lines]
        self.length = np.array([line.travel_ns if line else 0.0 for line in real])[:, None, None]
        self.error = np.array([line.bound_ns / line.travel_ns if line else 0.0 for line in real])[
            :, None, None
        ]
        self.on_line = np.array([id(line) for line in real])[:, None, None] == [id(line) for line in own]
        self.at_ns = at_ns

    def from_place(self, at_ns: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Travel time, its bound, side and heading, from places given as (line, trial, 1)."""
        back, on = at_ns + self.travel[0], self.length - at_ns + self.travel[1]
        is_back = back <= on
        travel = np.minimum(back, on)
        bound = np.where(
            is_back, self.bound[0] + at_ns * self.error, self.bound[1] + (self.length - at_ns) * self.error
        )
        # A fault at a line's very end is still on the line's side of the sensor there.
        ahead = self.at_ns - np.clip(at_ns, 1e-3, self.length - 1e-3)
        direct = self.on_line & (np.abs(ahead) <= travel + 1)
        return (
            np.where(direct, np.abs(ahead), travel),
            np.where(direct, np.abs(ahead) * self.error, bound),
            np.where(direct, np.sign(ahead), np.where(is_back, -1.0, 1.0)),
            np.where(direct, np.sign(ahead), np.where(is_back, self.heading[0], self.heading[1])),
        )


def fit_to(grid: Grid, source: Source, seen: Sequence[Observation]) -> Fit:
    line = grid.lines[source.place.line]
    routes = _Routes(grid, seen, [source.outside or line])
    at_ns = 0.0 if source.outside else line.ns_at(source.place.km)
    travel, bound, side, heading = (part[0, 0] for part in routes.from_place(np.full((1, 1, 1), at_ns)))
    sigma = np.sqrt(_variances(seen, travel, bound))
    # The source itself is only as good as the two best arrivals that placed it.
    sigma = np.hypot(sigma, np.sort(sigma[np.argsort(travel)[:TRIAL_SITES]])[:2].max())
    residual = np.array([one.time_ns for one in seen]) - source.onset_ns - travel
    return Fit(residual, sigma, travel, side, heading)


def _variances(seen: Sequence[Observation], travel_ns: Floats, bound_ns: Floats) -> Floats:
    own = np.array([one.sigma_ns for one in seen])
    spread = np.array([PATH_SPREAD + SLOW_MODE_SPREAD * one.first.slow_share for one in seen])
    return np.asarray(own**2 + (bound_ns * BOUND_TO_SIGMA) ** 2 + (travel_ns * spread) ** 2)


def find_sources(grid: Grid, seen: Sequence[Observation], only: Line | None = None) -> list[Source]:
    """The best source on each nearby line and beyond each nearby bus, best first.

    `seen` are connected sensors with usable clocks, in time order.
    """
    if only is not None:
        seen = sorted(seen, key=lambda one: one.sensor.line != only.id)
    seen = seen[:SCORED_ARRIVALS]
    leaders = _leaders(seen)
    lines = [only] if only else _nearby_lines(grid, seen, [seen[index] for index in leaders[:SEED_SITES]])
    buses = (
        [] if only else [one.site for one in (seen[index] for index in leaders) if isinstance(one.site, str)]
    )
    candidates: list[Line | str] = [*lines, *buses]
    routes = _Routes(grid, seen, candidates)
    times = np.array([one.time_ns for one in seen])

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
            place = next(one.sensor.place for one in seen if one.site == candidate)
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
    _, cost = _costs(_Routes(grid, seen, [line]), seen, trials, leaders, leaders)
    return np.asarray(cost.reshape(len(at_ns), -1).min(axis=1))


def _leaders(seen: Sequence[Observation]) -> list[int]:
    """The first arrival at each of the first few sites."""
    return sorted({one.site: index for index, one in reversed(list(enumerate(seen)))}.values())[:TRIAL_SITES]


def _costs(
    routes: _Routes,
    seen: Sequence[Observation],
    at_ns: Floats,
    first: NDArray[np.intp],
    second: NDArray[np.intp],
) -> tuple[Floats, Floats]:
    """Onset and cost as (line, trial). Two arrivals, which may be one, set each trial's onset."""
    travel, bound, _, heading = routes.from_place(at_ns)
    trials = np.arange(len(first))
    onsets = np.array([one.time_ns for one in seen]) - travel
    onset = (onsets[:, trials, first] + onsets[:, trials, second]) / 2
    variance = _variances(seen, travel, bound)
    variance = variance + (variance[:, trials, first] + variance[:, trials, second])[:, :, None] / 4
    # All the arrivals that fit then share in setting the onset.
    residual = onsets - onset[:, :, None]
    weight = (residual**2 < EARLY_COST * variance) / variance
    onset = onset + (weight * residual).sum(axis=2) / (weight.sum(axis=2) + 1e-20)
    residual = onsets - onset[:, :, None]
    # Sensors on one recorder share its clock, and so share one vote.
    recorders = Counter(one.sensor.recorder for one in seen)
    votes = np.array([1 / recorders[one.sensor.recorder] for one in seen])
    # A sensor nearer than the two that placed the source has no excuse for missing the front.
    further = travel > np.maximum(travel[:, trials, first], travel[:, trials, second])[:, :, None]
    misfit = residual**2 / variance
    cost = (
        np.minimum(misfit, np.where(residual > 0, np.where(further, LATE_COST, MISSED_COST), EARLY_COST))
        @ votes
    )
    signs = heading * _wave_signs(seen) * (misfit < EARLY_COST)
    return onset, cost + POLARITY_COST * np.minimum((signs > 0).sum(axis=2), (signs < 0).sum(axis=2))


def _wave_signs(seen: Sequence[Observation]) -> Floats:
    """Each current front's sign toward its line's `to` end, against the strongest one's."""
    # Turning either end of a miswired line mends that line, but may set it against all the others.
    trusted = [one.current_direction != 0 and not (one.wiring_in_doubt and len(seen) > 2) for one in seen]
    currents = [one for one, is_trusted in zip(seen, trusted, strict=True) if is_trusted]
    if not currents:
        return np.zeros(len(seen))
    strongest = max(currents, key=lambda one: one.first.amplitude or 0.0)
    return (
        np.array([one.current_direction * likeness(one, strongest) for one in seen], dtype=np.float64)
        * trusted
    )


def _nearby_lines(grid: Grid, seen: Sequence[Observation], seeds: Sequence[Observation]) -> list[Line]:
    """Lines that a wave could leave and reach a seed before any other reporting site; watched ones first."""
    found: dict[str, None] = {}
    for seed in seeds:
        others = [one.sensor for one in seen if one.site != seed.site]
        found.update(dict.fromkeys(lines_around(grid, seed.sensor.place, others)))
    reporting = Counter(one.sensor.line for one in seen)
    return [grid.lines[line] for line in sorted(found, key=lambda line: -reporting[line])]
