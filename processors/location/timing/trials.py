"""What trial places cost against first arrivals. `fast_trials` is the same compiled, bit for bit."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from processors.grid import Grid, Line
from processors.grid.travel import travel_times
from processors.model.observation import BOUND_TO_SIGMA, Observation

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# The constants below are fitted to simulated records.

# A weak front is often missed, making an arrival late. Only a wrong clock makes one early.
LATE_COST = 12.0
EARLY_COST = 16.0
MISSED_COST = 17.0

# A current front of the wrong sign costs less than an unexplained time, as CT polarity is sometimes reversed.
POLARITY_COST = 6.0


class Routes:
    """Travel from both ends of some lines to some sensors. Arrays are (line, 1, sensor)."""

    def __init__(self, grid: Grid, seen: Sequence[Observation], lines: Sequence[Line | str]) -> None:
        times = travel_times(grid)
        own = [grid.lines[terminal.sensor.line] for terminal in seen]
        at_ns = np.array(
            [line.ns_at(terminal.sensor.at_km) for line, terminal in zip(own, seen, strict=True)]
        )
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


def variances(own_ns: Floats, spread: Floats, travel_ns: Floats, bound_ns: Floats) -> Floats:
    return np.asarray(own_ns**2 + (bound_ns * BOUND_TO_SIGMA) ** 2 + (travel_ns * spread) ** 2)


def plain_costs(
    routes: Routes, heard: Floats, at_ns: Floats, first: Indices, second: Indices
) -> tuple[Floats, Floats]:
    """Onset and cost as (line, trial). `heard` has rows of time, deviation, spread, vote and sign."""
    times, own, spread, votes, wave_signs = heard
    travel, bound, _, heading = routes.from_place(at_ns)
    trials = np.arange(len(first))
    onsets = times - travel
    onset = (onsets[:, trials, first] + onsets[:, trials, second]) / 2
    variance = variances(own, spread, travel, bound)
    variance = variance + (variance[:, trials, first] + variance[:, trials, second])[:, :, None] / 4
    # All the arrivals that fit then share in setting the onset.
    residual = onsets - onset[:, :, None]
    weight = (residual**2 < EARLY_COST * variance) / variance
    onset = onset + _in_turn(weight * residual) / (_in_turn(weight) + 1e-20)
    residual = onsets - onset[:, :, None]
    # A sensor nearer than the two that placed the source should not have missed the front.
    further = travel > np.maximum(travel[:, trials, first], travel[:, trials, second])[:, :, None]
    misfit = residual**2 / variance
    caps = np.where(residual > 0, np.where(further, LATE_COST, MISSED_COST), EARLY_COST)
    signs = heading * wave_signs * (misfit < EARLY_COST)
    against = np.minimum((signs > 0).sum(axis=2), (signs < 0).sum(axis=2))
    return onset, _in_turn(np.minimum(misfit, caps) * votes) + POLARITY_COST * against


def _in_turn(values: Floats) -> Floats:
    """A sum over arrivals that rounds as a loop's does, so that no answer depends on which form ran."""
    return values.cumsum(axis=2)[:, :, -1]
