"""`trials.plain_costs`, compiled. It is exact, so it may take over at any time."""

import numpy as np
from numpy.typing import NDArray

from processors.compiling.jit import compiled
from processors.location.timing.trials import (
    EARLY_COST,
    LATE_COST,
    MISSED_COST,
    POLARITY_COST,
    Floats,
    Indices,
    Routes,
)
from processors.model.observation import BOUND_TO_SIGMA

# Passed in, because numba would keep a constant of another module in its cache after it had changed.
_CONSTANTS = BOUND_TO_SIGMA, EARLY_COST, LATE_COST, MISSED_COST, POLARITY_COST


def fast_costs(
    routes: Routes, heard: Floats, at_ns: Floats, first: Indices, second: Indices
) -> tuple[Floats, Floats]:
    ways = np.ascontiguousarray(np.stack([routes.travel, routes.bound, routes.heading])[:, :, :, 0])
    lines = np.stack([routes.length.ravel(), routes.error.ravel()])
    on_line, places = np.ascontiguousarray(routes.on_line[:, 0]), np.ascontiguousarray(at_ns[:, :, 0])
    return _costs(ways, lines, on_line, routes.at_ns, heard, places, first, second, _CONSTANTS)


@compiled
def _costs(
    ways: Floats,
    lines: Floats,
    on_line: NDArray[np.bool_],
    sensor_ns: Floats,
    heard: Floats,
    places: Floats,
    first: Indices,
    second: Indices,
    constants: tuple[float, float, float, float, float],
) -> tuple[Floats, Floats]:
    to_sigma, early_cost, late_cost, missed_cost, polarity_cost = constants
    count = heard.shape[1]
    onsets, costs = np.empty(places.shape), np.empty(places.shape)
    travel, variance, heading, began = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for row in range(places.shape[0]):
        length, error = lines[0, row], lines[1, row]
        for trial in range(places.shape[1]):
            at, first_sensor, second_sensor = places[row, trial], first[trial], second[trial]
            inside = min(max(at, 1e-3), length - 1e-3)
            for i in range(count):
                end = 0 if at + ways[0, 0, row, i] <= length - at + ways[0, 1, row, i] else 1
                run = length - at if end else at
                travel[i], heading[i] = run + ways[0, end, row, i], ways[2, end, row, i]
                bound, ahead = ways[1, end, row, i] + run * error, sensor_ns[i] - inside
                if on_line[row, i] and abs(ahead) <= travel[i] + 1:
                    travel[i], bound, heading[i] = abs(ahead), abs(ahead) * error, np.sign(ahead)
                began[i] = heard[0, i] - travel[i]
                variance[i] = heard[1, i] ** 2 + (bound * to_sigma) ** 2 + (travel[i] * heard[2, i]) ** 2
            onset, shared = (
                (began[first_sensor] + began[second_sensor]) / 2,
                (variance[first_sensor] + variance[second_sensor]) / 4,
            )
            pull = weights = cost = 0.0
            for i in range(count):
                variance[i] += shared
                weight = ((began[i] - onset) ** 2 < early_cost * variance[i]) / variance[i]
                pull += weight * (began[i] - onset)
                weights += weight
            onset += pull / (weights + 1e-20)
            reach, like, unlike = max(travel[first_sensor], travel[second_sensor]), 0, 0
            for i in range(count):
                residual = began[i] - onset
                misfit = residual**2 / variance[i]
                cap = (late_cost if travel[i] > reach else missed_cost) if residual > 0 else early_cost
                cost += np.minimum(misfit, cap) * heard[3, i]
                sign = heading[i] * heard[4, i] * (misfit < early_cost)
                like, unlike = like + (sign > 0), unlike + (sign < 0)
            onsets[row, trial], costs[row, trial] = onset, cost + polarity_cost * min(like, unlike)
    return onsets, costs
