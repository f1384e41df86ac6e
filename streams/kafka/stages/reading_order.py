"""Whose captures a detect worker reads next. Every sensor in reach sees a fault, and an alarm needs two."""

from collections.abc import Mapping

from processors.grid import Grid
from processors.model.timebase import NS_PER_US

# Design choice: long enough for the faulted line's chunks to come in, and for its event to go out.
HOLD_S = 0.035
# Rough onsets, and a line's stated travel time, are good to this.
_ONSET_SLACK_NS = 12 * NS_PER_US
_TRAVEL_SLACK = 0.01


def next_to_read(
    grid: Grid, since_s: Mapping[str, float], onsets_ns: Mapping[str, int | None], now_s: float
) -> list[str]:
    """All that may be on the faulted line, or else the nearest, once no more have come in for a while.

    `since_s` has the sensors that wait, and `onsets_ns` the latest onset of each that the worker follows.
    """
    by_onset = sorted(since_s, key=lambda sensor: onsets_ns[sensor] or 0)
    urgent = [sensor for sensor in by_onset if _may_be_on_faulted_line(grid, sensor, onsets_ns)]
    return urgent or (by_onset[:1] if now_s - max(since_s.values()) >= HOLD_S else [])


def _may_be_on_faulted_line(grid: Grid, sensor_id: str, onsets_ns: Mapping[str, int | None]) -> bool:
    """A wave that only passes through a line takes its whole travel time. One end alone cannot tell."""
    sensor = grid.sensors[sensor_id]
    line = grid.lines[sensor.line]
    others = [other for other in grid.sensors_on[line.id] if other is not sensor and other.id in onsets_ns]
    return not others or any(
        abs((onsets_ns[other.id] or 0) - (onsets_ns[sensor_id] or 0)) + _ONSET_SLACK_NS
        < (1 - _TRAVEL_SLACK) * abs(line.ns_at(other.at_km) - line.ns_at(sensor.at_km))
        for other in others
    )
