"""Events as CSV and GeoJSON. Both take events in their JSON form, and give their output in pieces."""

import csv
import io
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

import orjson

from faultwave.console.store import Store
from faultwave.console.views import FINDING, alternative_site
from processors.grid import Grid
from processors.grid.towers import KM_PER_UNIT, coordinates_at

_EVENT_COLUMNS = ("id", "revision", "time", "kind", "line", "phases", "method", "medium")
# Events that an earlier release stored lack these.
_INCIDENT_COLUMNS = ("fault_current_a", "cleared_after_ms", "reclose", "follows")
_SITE_COLUMNS = ("from_bus", "to_bus", "tower", "first_tower", "last_tower", "latitude", "longitude")

# A spreadsheet would run a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def with_places(
    events: Iterable[dict[str, Any]], grid: Grid, store: Store | None
) -> Iterator[dict[str, Any]]:
    """Adds what an event does not hold: its alternatives' towers, and the latest place that a crew found."""
    for event in events:
        alternatives = [
            {
                **other,
                "site": alternative_site(grid, other["line"], other["distance_km"], other["uncertainty_km"]),
            }
            for other in event["alternatives"]
        ]
        findings = store.notes(event["id"], FINDING) if store else []
        yield {**event, "alternatives": alternatives, "found": next(iter(findings), None)}


def _in_units(km: float | None, units: str) -> float | None:
    return None if km is None else round(km / KM_PER_UNIT[units], 4)


def _found(event: dict[str, Any], units: str) -> dict[str, Any]:
    found = event.get("found") or {}
    entered = datetime.fromtimestamp(found["at_ms"] // 1000, UTC) if found else None
    return {
        "found_line": found.get("line"),
        "found_tower": found.get("tower"),
        f"found_distance_{units}": _in_units(found.get("distance_km"), units),
        "found_by": found.get("by"),
        "found_entered": entered and f"{entered:%Y-%m-%dT%H:%M:%SZ}",
        "found_note": found.get("note"),
    }


def _alternatives(event: dict[str, Any], units: str) -> dict[str, Any]:
    """The best in columns of its own, and all of them in words."""
    places = [
        {
            "line": other.get("line"),
            "tower": (other.get("site") or {}).get("tower"),
            f"distance_{units}": _in_units(other.get("distance_km"), units),
            f"uncertainty_{units}": _in_units(other.get("uncertainty_km"), units),
        }
        for other in event["alternatives"] or [{}]
    ]
    texts = (
        f"{line}{f' tower {tower}' if tower else ''} at {distance} ± {uncertainty} {units}"
        for line, tower, distance, uncertainty in map(dict.values, places)
        if line
    )
    best = {f"alternative_{name}": value for name, value in places[0].items()}
    return {**best, "all_alternatives": "; ".join(texts) or None}


def _properties(event: dict[str, Any], units: str) -> dict[str, Any]:
    site = event.get("site") or {}
    lengths = {
        "distance": event["distance_km"],
        "uncertainty": event["uncertainty_km"],
        "distance_from_far_end": site.get("to_km"),
    }
    return {
        **{name: event[name] for name in _EVENT_COLUMNS},
        **{f"{name}_{units}": _in_units(km, units) for name, km in lengths.items()},
        **{name: site.get(name) for name in _SITE_COLUMNS},
        "alternatives": len(event["alternatives"]),
        "flags": " ".join(event["flags"]),
        "reason": event["reason"],
        **{name: event.get(name) for name in _INCIDENT_COLUMNS},
        **_found(event, units),
        **_alternatives(event, units),
    }


def _as_text(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value


def to_csv(events: Iterable[dict[str, Any]], units: str) -> Iterator[bytes]:
    """UTF-8 with a byte-order mark, which spreadsheets need in order to read it as such."""
    blank: dict[str, Any] = dict.fromkeys((*_EVENT_COLUMNS, "distance_km", "uncertainty_km", "reason"))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_properties({**blank, "alternatives": (), "flags": ()}, units))
    yield text.getvalue().encode("utf-8-sig")
    for event in events:
        text.seek(0)
        text.truncate()
        writer.writerow(map(_as_text, _properties(event, units).values()))
        yield text.getvalue().encode()


def to_geojson(events: Iterable[dict[str, Any]], grid: Grid, units: str) -> Iterator[bytes]:
    """A point for each event, null where it has no coordinates, and a line for its interval."""
    yield b'{"type":"FeatureCollection","features":['
    comma = b""
    for event in events:
        properties = _properties(event, units)
        point = [properties["longitude"], properties["latitude"]]
        shapes = {"place": None if None in point else {"type": "Point", "coordinates": point}}
        if route := _interval(grid, event):
            shapes["interval"] = {"type": "LineString", "coordinates": route}
        for shows, geometry in shapes.items():
            yield comma + orjson.dumps(
                {"type": "Feature", "geometry": geometry, "properties": {**properties, "shows": shows}}
            )
            comma = b","
    yield b"]}\n"


def _interval(grid: Grid, event: dict[str, Any]) -> list[list[float]]:
    towers, km = grid.towers.get(event["line"]), event["distance_km"]
    if not towers or km is None:
        return []
    low, high = km - event["uncertainty_km"], km + event["uncertainty_km"]
    inside = [tower.position for tower in towers if low < tower.km < high and tower.position]
    positions = (coordinates_at(towers, low), *inside, coordinates_at(towers, high))
    route = [[east, north] for north, east in positions if north is not None and east is not None]
    return route if len(route) > 1 else []
