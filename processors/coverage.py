"""What the sensors of a grid can locate, before any fault has happened."""

import math
from dataclasses import dataclass

from processors.grid import Grid, Line
from processors.methods.double_ended import interval_km, velocity_sigma_ns
from processors.observation import BOUND_TO_SIGMA
from processors.timebase import NS_PER_US

# What a clear front at 1 MHz gives.
TYPICAL_TIMING_NS = 120.0


@dataclass(frozen=True, slots=True)
class Coverage:
    line: str
    methods: tuple[str, ...]
    uncertainty_km: float | None  # expected 95 % half-width at the worst covered place
    blind_spots: tuple[str, ...]


def coverage(grid: Grid, line: Line) -> Coverage:
    timed = [sensor for sensor in grid.sensors_on[line.id] if math.isfinite(sensor.clock_error_us)]
    if len({sensor.at_km for sensor in timed}) < 2:
        return Coverage(line.id, (), None, ("the whole line: it lacks two sensors with clocks",))
    near, far = timed[0], timed[-1]
    clocks_ns = [sensor.clock_error_us * NS_PER_US * BOUND_TO_SIGMA for sensor in (near, far)]
    pick_ns = math.hypot(*clocks_ns, TYPICAL_TIMING_NS, TYPICAL_TIMING_NS) / 2
    worst_km = max(
        interval_km(line, km, math.hypot(pick_ns, velocity_sigma_ns(line, near.at_km, km, far.at_km, False)))
        for km in (near.at_km, far.at_km)
    )
    bare = [(0.0, near.at_km), (far.at_km, line.length_km)]
    blind = tuple(
        f"{start:g}-{stop:g} km: beyond the last sensor" for start, stop in bare if stop - start > 0.001
    )
    return Coverage(line.id, ("double_ended",), worst_km, blind)
