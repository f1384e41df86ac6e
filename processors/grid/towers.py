"""From a distance to the structure that a crew drives to."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from processors.grid import Grid, Tower

KM_PER_MILE = 1.609344
KM_PER_UNIT = {"km": 1.0, "mi": KM_PER_MILE}


@dataclass(frozen=True, slots=True)
class Site:
    """A place as a crew needs it. The towers and coordinates come from the line's list of structures."""

    from_bus: str
    from_km: float
    to_bus: str
    to_km: float
    tower: str | None = None
    past_tower_km: float | None = None  # toward `to_bus`
    first_tower: str | None = None  # these two enclose the 95 % interval
    last_tower: str | None = None
    latitude: float | None = None
    longitude: float | None = None


def site_at(grid: Grid, line_id: str, km: float, uncertainty_km: float) -> Site:
    line, towers = grid.lines[line_id], grid.towers.get(line_id, ())
    ends = line.from_bus, round(km, 4), line.to_bus, round(line.length_km - km, 4)
    if not towers:
        return Site(*ends)
    nearest = nearest_tower(towers, km)
    # The span to patrol runs from the last tower before the interval to the first one after it.
    first = towers[max(bisect_right(towers, km - uncertainty_km, key=_km) - 1, 0)]
    last = towers[min(bisect_left(towers, km + uncertainty_km, key=_km), len(towers) - 1)]
    return Site(*ends, nearest.id, round(km - nearest.km, 4), first.id, last.id, *coordinates_at(towers, km))


def nearest_tower(towers: Sequence[Tower], km: float) -> Tower:
    after = bisect_left(towers, km, key=_km)
    return min(towers[max(after - 1, 0) : after + 1], key=lambda tower: abs(tower.km - km))


def coordinates_at(towers: Sequence[Tower], km: float) -> tuple[float | None, float | None]:
    """Latitude and longitude, between the nearest towers that have them."""
    index = bisect_left(towers, km, key=_km)
    before = next((towers[at] for at in range(index - 1, -1, -1) if towers[at].position), None)
    after = next((towers[at] for at in range(index, len(towers)) if towers[at].position), None)
    # Beyond the last known position, only a tower of the same span can stand in.
    if before is None or after is None:
        only = before or after
        return only.position if only and only.position and only is nearest_tower(towers, km) else (None, None)
    assert before.position and after.position
    share = (km - before.km) / (after.km - before.km)
    north, east = (
        after.position[0] - before.position[0],
        (after.position[1] - before.position[1] + 180) % 360 - 180,
    )
    return round(before.position[0] + share * north, 6), round(
        (before.position[1] + share * east + 180) % 360 - 180, 6
    )


def _km(tower: Tower) -> float:
    return tower.km
