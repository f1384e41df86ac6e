"""Finds a line whose two ends' current sensors are wired opposite ways."""

from collections import defaultdict
from dataclasses import replace

from processors.classification.superimposed import load_direction
from processors.grid import Grid
from processors.model.observation import Observation


def turned(near: Observation, far: Observation) -> tuple[Observation, Observation]:
    """The pair with one end's sign turned. Which of the two is really backward is unknown."""
    return replace(near, wiring_in_doubt=True), replace(
        far, current_direction=-far.current_direction, wiring=-1, wiring_in_doubt=True
    )


def with_wiring_checked(grid: Grid, seen: list[Observation]) -> list[Observation]:
    by_line: dict[str, list[Observation]] = defaultdict(list)
    for one in seen:
        if one.current_direction:
            by_line[one.sensor.line].append(one)
    swapped: dict[Observation, Observation] = {}
    for ends in by_line.values():
        if len(ends) == 2 and ends[0].site != ends[1].site and load_direction(grid, *ends) < 0:
            swapped.update(zip(ends, turned(*ends), strict=True))
    return [swapped.get(one, one) for one in seen]
