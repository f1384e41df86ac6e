"""Asks a converter for a short disturbance where a DC fault is too weak to locate well.

We only ask. The converter's own controller decides.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from processors.grid import Grid
from processors.model.events import Event
from processors.model.timebase import NS_PER_S

# The constants below are design choices, not fitted to data.

# Only a light fault stays on the line long enough to be disturbed.
MIN_FAULT_OHM = 20.0

# A fault older than this came from a backlog or an upload, and the request would disturb for nothing.
MAX_AGE_NS = 10 * NS_PER_S

# The controller should drop a request that reaches it later than this. The locator listens twice as long.
VALID_NS = 5 * NS_PER_S


@dataclass(frozen=True, slots=True)
class InjectionRequest:
    event: str  # its id; a converter is asked once an event, so a repeat of this is a retry
    line: str
    converter: str
    duration_ms: float
    expires_ns: int


def request_for(
    grid: Grid, event: Event, now_ns: int, asked_ns: Mapping[str, int]
) -> InjectionRequest | None:
    """`asked_ns` is when each converter was last asked."""
    if event.revision != 1 or event.line is None or event.uncertainty_km is None or event.distance_km is None:
        return None
    if (event.fault_ohm or 0.0) < MIN_FAULT_OHM or abs(now_ns - event.time_ns) > MAX_AGE_NS:
        return None
    line = grid.lines[event.line]
    ends = (
        (line.from_bus, line.to_bus)
        if event.distance_km <= line.length_km / 2
        else (line.to_bus, line.from_bus)
    )
    for bus in ends:
        allowed = grid.buses[bus].injection
        if (
            allowed
            and event.uncertainty_km > allowed.above_uncertainty_pct / 100 * line.length_km
            and (bus not in asked_ns or now_ns - asked_ns[bus] >= allowed.min_interval_s * NS_PER_S)
        ):
            duration_ms = min(allowed.duration_ms, allowed.max_duration_ms)
            return InjectionRequest(event.id, line.id, bus, duration_ms, now_ns + VALID_NS)
    return None
