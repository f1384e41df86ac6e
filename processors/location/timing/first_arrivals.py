"""The least-squares place on a line from first arrivals, minding the errors that they share.

Sensors on one recorder share a clock, and waves that cross one section share its velocity's error.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from processors.grid import Grid, Line, Place
from processors.grid.travel import travel_times
from processors.location.timing.source import GATE_SIGMAS, Fit, Source, costs_along
from processors.model.observation import BOUND_TO_SIGMA, Observation

# The constants below are fitted to simulated records, unless marked with another source.

# Design choice: further arrivals, each through more buses, add next to nothing.
ARRIVALS_A_SIDE = 8

# Off the faulted line a wave may travel in either aerial mode, and each bus rounds it off.
OTHER_LINES_SIGMA = 0.0008
SLOW_MODE_SIGMA = 0.003

# A front wholly in the mode between the outer phases lags the stated velocity on an untransposed
# overhead line, and does not on a transposed one. Any other front is timed on its leading mode.
WHOLLY_SLOW_SHARE = 0.98

# A place is fixed only if moving off it either way costs this much.
FIXING_COST = 5.0


@dataclass(frozen=True, slots=True)
class FirstArrivalSolution:
    """A place in travel time from the line's `from` end."""

    line: Line
    at_ns: float
    sigma_ns: float
    own_sigma_ns: float  # without the errors of the section that it lies in
    slowness_lever_ns: float  # how far it moves if that section is slower than stated, per unit share
    slow_mode_lever_ns: float  # and if that section's slow mode lags
    is_slow_mode: bool  # the nearest front is wholly in that mode, so no faster one could be timed
    sensors: tuple[str, ...]
    redundant: bool  # two clocks or more on each side agree on it


def in_slow_mode(terminal: Observation) -> bool:
    return terminal.first.slow_share > WHOLLY_SLOW_SHARE


def solution_on(
    grid: Grid, source: Source, timed: Sequence[Observation], fit: Fit
) -> FirstArrivalSolution | None:
    """None where the first arrivals fit a whole stretch of the line equally well."""
    line = grid.lines[source.place.line]
    by_nearness = np.argsort(fit.travel_ns, kind="stable")
    by_nearness = by_nearness[fit.explained[by_nearness]]
    sides = [by_nearness[fit.side[by_nearness] == side][:ARRIVALS_A_SIDE].tolist() for side in (-1, 1)]
    if source.outside or not all(sides):
        return None
    chosen = sides[0] + sides[1]
    used = [timed[index] for index in chosen]
    covariance, own_ns, elsewhere = _covariance(grid, source.place, used)
    design = np.stack([np.ones(len(used)), -fit.side[chosen]], axis=1)
    weighted = np.linalg.solve(covariance + elsewhere, design)
    gain = np.linalg.solve(design.T @ weighted, weighted.T)[1]
    at_ns = line.ns_at(source.place.km) + float(gain @ fit.residual_ns[chosen])
    own_sigma_ns = math.sqrt(gain @ (covariance + elsewhere) @ gain)
    slowness_lever_ns = float(gain @ own_ns)
    stated = line.section_at(source.place.km).velocity_error_pct / 100 * BOUND_TO_SIGMA
    sigma_ns = math.hypot(own_sigma_ns, slowness_lever_ns * stated)
    if not _is_fixed(
        grid,
        line,
        timed,
        at_ns,
        2 * GATE_SIGMAS * max(sigma_ns, float(fit.sigma_ns[[sides[0][0], sides[1][0]]].max()) / 2),
    ):
        return None
    return FirstArrivalSolution(
        line,
        at_ns,
        sigma_ns,
        own_sigma_ns,
        slowness_lever_ns,
        float(gain @ (own_ns * [observation.first.slow_share for observation in used])),
        in_slow_mode(min(used, key=lambda terminal: terminal.time_ns)),
        tuple(observation.sensor.id for observation in used),
        all(len({timed[index].sensor.recorder for index in side}) > 1 for side in sides),
    )


def _covariance(
    grid: Grid, place: Place, used: Sequence[Observation]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of picks and clocks; each wave's time in the faulted section; and of the other sections."""
    times = travel_times(grid)
    own_section = place.line, grid.lines[place.line].section_index(place.km)
    spent: list[Counter[tuple[str, int]]] = []
    modes = []
    for terminal in used:
        spent.append(Counter())
        overhead_ns = 0.0
        for leg in times.path(place, terminal.sensor.place):
            for index, time_ns in enumerate(leg.line.section_times_ns(leg.start_km, leg.stop_km)):
                spent[-1][leg.line.id, index] += time_ns  # type: ignore[assignment]
                is_other = (leg.line.id, index) != own_section and leg.line.sections[
                    index
                ].medium == "overhead"
                overhead_ns += time_ns * is_other
        modes.append(overhead_ns * math.hypot(OTHER_LINES_SIGMA, SLOW_MODE_SIGMA * terminal.first.slow_share))
    sections = sorted({section for counter in spent for section in counter} - {own_section})
    errors = [
        grid.lines[name].sections[index].velocity_error_pct / 100 * BOUND_TO_SIGMA for name, index in sections
    ]
    levers = np.array([[counter[section] for section in sections] for counter in spent]) * errors
    recorders = np.array([terminal.sensor.recorder for terminal in used])
    clocks = np.array([terminal.clock_sigma_ns for terminal in used])
    covariance = np.diag([terminal.timing_sigma_ns**2 for terminal in used]) + np.outer(clocks, clocks) * (
        recorders[:, None] == recorders
    )
    return (
        covariance,
        np.array([counter[own_section] for counter in spent], dtype=np.float64),
        levers @ levers.T + np.diag(np.square(modes)),
    )


def _is_fixed(grid: Grid, line: Line, timed: Sequence[Observation], at_ns: float, step_ns: float) -> bool:
    places = np.array([at_ns, at_ns - step_ns, at_ns + step_ns])
    here, *beside = costs_along(grid, timed, line, np.clip(places, 0, line.travel_ns))
    off_the_line = (places[1:] < 0) | (places[1:] > line.travel_ns)
    return bool(np.all((np.array(beside) > here + FIXING_COST) | off_the_line))
