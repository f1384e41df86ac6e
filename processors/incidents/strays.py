"""Strays: faint fronts after which nothing lasts. Corona sends them without end, and far faults do too.

On a big mesh they are most of all arrivals. One counts only beside something else, and else costs little.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence

from processors.classification.evidence import (
    DIP_SHARE,
    OVERCURRENT_RATIO,
    SLIGHT_FRONTS,
    first_look_a,
    is_slight,
)
from processors.classification.ratings import LARGEST_TAP_A
from processors.classification.signals import Signals
from processors.grid import Grid
from processors.grid.surroundings import fellow_terminals
from processors.model.observation import REFLECTION_SLACK_NS, Observation, clock_slack_ns
from processors.model.records import NO_FRONT, Arrival
from processors.model.timebase import NS_PER_MS

# Physics: the fronts of one surge, first or reflected, lie within this of each other.
SAME_SURGE_NS = 2 * REFLECTION_SLACK_NS

# Design choice: a light fault's current triggers a recording within this of its faint front.
TRIGGER_LAG_NS = 40 * NS_PER_MS


def is_stray(grid: Grid, arrival: Arrival) -> bool:
    """Whether even the peak of its trace is under what one end takes for a fault."""
    trace = arrival.trace
    if trace is None or arrival.quantity == "unknown" or not arrival.is_all_faint:
        return False
    if arrival.window or NO_FRONT in arrival.flags or clock_slack_ns(grid, arrival) > REFLECTION_SLACK_NS:
        return False
    rows = [trace.values.get(role) for role in arrival.roles]
    peak = math.hypot(*[max(max(row), -min(row)) if row else math.inf for row in rows])
    if arrival.quantity == "voltage":
        return peak < DIP_SHARE * arrival.load
    front_a = arrival.fronts[0].amplitude or 0.0
    return peak < min(OVERCURRENT_RATIO * arrival.load + SLIGHT_FRONTS * front_a, LARGEST_TAP_A)


def any_between(times_ns: Sequence[float], start_ns: float, stop_ns: float) -> bool:
    """`times_ns` are in order."""
    at = bisect_left(times_ns, start_ns)
    return at < len(times_ns) and times_ns[at] <= stop_ns


class Strays:
    """Those among an episode's observations, which are in time order."""

    def __init__(self, grid: Grid, observations: Sequence[Observation]) -> None:
        self._grid = grid
        self._observations = observations
        self._strays = {terminal for terminal in observations if is_stray(grid, terminal.arrival)}
        self._clear_ns = [terminal.time_ns for terminal in self._clear(observations)]

    def _clear(self, seen: Iterable[Observation]) -> list[Observation]:
        return [end for end in seen if not (end in self._strays or end.arrival.oscillogram)]

    def with_signal(self) -> list[Observation]:
        """All but a clear surge's far fronts, on lines that showed nothing else."""
        lines = {terminal.sensor.line for terminal in self._observations if terminal not in self._strays}
        return [
            terminal
            for terminal in self._observations
            if terminal.sensor.line in lines or not _is_near(self._clear_ns, terminal)
        ]

    def are_all_there_is(self, signals: Signals) -> bool:
        """Whether the episode has nothing else, not even a current into a line."""
        return len(self._strays) == len(self._observations) and not any(
            _may_draw_current(signals, stray) for stray in self._strays
        )

    def without_lone(self, fronts: list[Observation], signals: Signals) -> list[Observation]:
        """A stray stays beside a large front, or a clear one on its line; before a recording that no clear
        front began; and where both ends saw it and the line takes in a current."""
        strays = [terminal for terminal in fronts if terminal in self._strays]
        if not strays:
            return fronts
        times_ns: dict[str, list[float]] = {}
        for stray in strays:
            times_ns.setdefault(stray.sensor.id, []).append(stray.time_ns)
        triggers_ns: dict[str, list[float]] = {}
        for part in self._observations:
            if oscillogram := part.arrival.oscillogram:
                at_ns = part.time_ns + oscillogram.trigger_ns - part.arrival.time_ns
                if not any_between(self._clear_ns, at_ns - TRIGGER_LAG_NS, at_ns + SAME_SURGE_NS):
                    triggers_ns.setdefault(part.sensor.id, []).append(at_ns)
        # Among a mesh's many strays, some would fit any spike by chance.
        clear = self._clear(fronts)
        large_ns = [terminal.time_ns for terminal in clear if not is_slight(self._grid, terminal)]
        clear_ns: dict[str, list[float]] = {}
        for terminal in clear:
            clear_ns.setdefault(terminal.sensor.id, []).append(terminal.time_ns)

        def has_company(stray: Observation) -> bool:
            fellows = fellow_terminals(self._grid, stray.sensor.id)
            return (
                _is_near(large_ns, stray)
                or any(_is_near(clear_ns.get(sensor, ()), stray) for sensor in (stray.sensor.id, *fellows))
                or (
                    any(_is_near(times_ns.get(fellow, ()), stray) for fellow in fellows)
                    and _may_draw_current(signals, stray)
                )
                or any(
                    -SAME_SURGE_NS <= at_ns - stray.time_ns <= TRIGGER_LAG_NS
                    for sensor in (stray.sensor.id, *fellows)
                    for at_ns in triggers_ns.get(sensor, ())
                )
            )

        return [terminal for terminal in fronts if terminal not in self._strays or has_company(terminal)]


def _may_draw_current(signals: Signals, stray: Observation) -> bool:
    """No less than a line's charging current is ever taken for a fault."""
    differential = signals.differential_at(stray.sensor.line, stray.time_ns)
    if differential is None:
        return False
    size_a = first_look_a(differential, stray.time_ns)
    return size_a is None or size_a > differential.ratings.charging_a


def _is_near(times_ns: Sequence[float], terminal: Observation) -> bool:
    return any_between(times_ns, terminal.time_ns - SAME_SURGE_NS, terminal.time_ns + SAME_SURGE_NS)
