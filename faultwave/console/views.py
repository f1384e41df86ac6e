"""What the pages show, gathered from the store."""

import base64
import math
from collections import Counter
from collections.abc import Container
from dataclasses import asdict
from typing import Any

import numpy as np
import orjson

from faultwave.console.incident import followed_by, incident_view
from faultwave.console.store import Filter, Store
from processors.alarms.content import fault_of
from processors.grid import Grid, Line, Place
from processors.grid.towers import Site, coordinates_at, nearest_tower, site_at
from processors.grid.travel import travel_times
from processors.model.events import ArrivalFit, Event
from processors.model.timebase import NS_PER_S, NS_PER_US
from streams.wire.events import decode_event

CORRECTION = "correction"
FINDING = "finding"

# Places are counted in bins of about a span, or wider on a line that would need more than this many.
BIN_KM = 0.4
MOST_BINS = 400

# This many events in two neighbouring bins are worth a patrol.
HOT_COUNT = 3
MOST_HOT_SPOTS = 10

# A first front further than this from its event was stamped by a wrong clock.
WRONG_STAMP_NS = NS_PER_S // 10

# A page opens on the faulted line's sensors. Where those are too few to compare, the earliest others join.
FEWEST_LEADING = 2
MOST_LEADING = 8

# A tower's page looks through this many of its line's events.
LATEST_ON_LINE = 1000


def event_view(grid: Grid, store: Store, event_id: str, is_brief: bool = False) -> dict[str, Any] | None:
    """If brief, only the leading sensors have their fronts and samples."""
    revisions = store.revisions(event_id)
    if not revisions:
        return None
    event = decode_event(revisions[0])
    on_line = {sensor.id for sensor in grid.sensors_on.get(event.line or "", ())}
    fits = sorted(event.arrivals, key=lambda fit: fit.sensor not in on_line)
    leading = min(max(sum(fit.sensor in on_line for fit in fits), FEWEST_LEADING), MOST_LEADING)
    whole = leading if is_brief else len(fits)
    alarm, later = store.alarm_of_event(event_id), followed_by(store, event)
    return {
        "event": orjson.loads(revisions[0]),
        "revisions": [orjson.loads(body) for body in revisions],
        "sensors": [
            *(_sensor_view(grid, store, event, fit) for fit in fits[:whole]),
            *({"id": fit.sensor, "capture": fit.capture} for fit in fits[whole:]),
        ],
        "leading_sensors": leading,
        "followed_by": later and later.id,
        "corrections": store.notes(event_id, CORRECTION),
        "findings": store.notes(event_id, FINDING),
        "is_other_grid": bool(event.grid_version) and event.grid_version != grid.version,
        "alarm": alarm,
        "cable": _cable(grid, event, alarm),
        "tower_position": event.site and _tower_position(grid, event.line, event.site),
        "alternative_sites": [
            alternative_site(grid, other.line, other.distance_km, other.uncertainty_km)
            for other in event.alternatives
        ],
        "incident": incident_view(grid, store, event),
    }


def sensor_views(grid: Grid, store: Store, event_id: str, captures: Container[str]) -> list[Any] | None:
    """What a brief view left out."""
    revisions = store.revisions(event_id)
    if not revisions:
        return None
    event = decode_event(revisions[0])
    return [_sensor_view(grid, store, event, fit) for fit in event.arrivals if fit.capture in captures]


def _cable(grid: Grid, event: Event, alarm: dict[str, Any] | None) -> str:
    """The graver of what the event and its alarm say: an alarm also answers for its repeats."""
    if event.kind != "fault":
        return "no"
    said = {fault_of(event, grid).cable, alarm["cable"] if alarm and alarm["action"] != "clear" else "no"}
    return next(cable for cable in ("yes", "possible", "no") if cable in said)


def alternative_site(grid: Grid, line: str, km: float, uncertainty_km: float) -> dict[str, Any] | None:
    """None on a line that the grid no longer has."""
    if line not in grid.lines:
        return None
    site = site_at(grid, line, km, uncertainty_km)
    medium = grid.lines[line].section_at(km).medium
    return {**asdict(site), "medium": medium, "tower_position": _tower_position(grid, line, site)}


def _tower_position(grid: Grid, line: str | None, site: Site) -> tuple[float, float] | None:
    """A site's own coordinates are the fault's, out in the span. They stand in for a tower that has none."""
    named = (tower.position for tower in grid.towers.get(line or "", ()) if tower.id == site.tower)
    in_span = None if site.latitude is None or site.longitude is None else (site.latitude, site.longitude)
    return next(named, None) or in_span


def tower_view(grid: Grid, store: Store, line: str, name: str) -> dict[str, Any] | None:
    """Where a tower is, and the latest events whose stretch to patrol holds it."""
    towers = grid.towers.get(line, ())
    index = next((at for at, tower in enumerate(towers) if tower.id == name), None)
    if index is None:
        return None
    tower, before, after = towers[index], towers[max(index - 1, 0)], towers[min(index + 1, len(towers) - 1)]
    position = tower.position or coordinates_at(towers, tower.km)
    return {
        "id": tower.id,
        "km": tower.km,
        "position": None if None in position else position,
        "events": [
            event
            for event in map(orjson.loads, store.events(Filter(line), LATEST_ON_LINE))
            if event["distance_km"] is not None
            and event["distance_km"] + (event["uncertainty_km"] or 0.0) > before.km
            and event["distance_km"] - (event["uncertainty_km"] or 0.0) < after.km
        ],
    }


def _first_front_us(grid: Grid, event: Event, fit: ArrivalFit) -> float:
    """After the fault began. A sensor with no usable clock is drawn where its wave was due."""
    sensor = grid.sensors.get(fit.sensor)
    line = grid.lines.get(event.line or "")
    if sensor and line and event.distance_km is not None and event.method != "dc_loop":
        travel_ns = travel_times(grid).between_ns(Place(line.id, event.distance_km), sensor.place)
        if math.isfinite(travel_ns):
            return (travel_ns + (fit.residual_ns or 0)) / NS_PER_US
    apart_ns = fit.time_ns - event.time_ns
    return apart_ns / NS_PER_US if abs(apart_ns) < WRONG_STAMP_NS else 0.0


def _sensor_view(grid: Grid, store: Store, event: Event, fit: ArrivalFit) -> dict[str, Any]:
    arrival, pieces = store.arrivals([fit.capture]).get(fit.capture), store.capture(fit.capture)
    is_oscillogram = fit.capture in event.oscillograms or bool(arrival and arrival.oscillogram)
    first_us = 0.0 if is_oscillogram else _first_front_us(grid, event, fit)
    is_stamp_sound = abs(fit.time_ns - event.time_ns) < WRONG_STAMP_NS
    first_ns = event.time_ns if is_oscillogram and is_stamp_sound else fit.time_ns

    def at_us(stamp_ns: int) -> float:
        return round(first_us + (stamp_ns - first_ns) / NS_PER_US, 3)

    fronts = [
        {"us": at_us(front.time_ns), "polarity": front.polarity, "amplitude": front.amplitude}
        for front in (arrival.fronts if arrival and not is_oscillogram else ())
    ]
    view: dict[str, Any] = {
        "id": fit.sensor,
        "capture": fit.capture,
        "first_us": first_us,
        "used": fit.used,
        "is_oscillogram": is_oscillogram,
        "fronts": fronts,
        "channels": [],
    }
    pieces = [piece for piece in pieces if piece.channels == pieces[0].channels]
    if pieces:
        samples = np.hstack([piece.samples for piece in pieces])
        wire = "<i2" if samples.dtype == np.int16 else "<f4"
        view |= {"start_us": at_us(pieces[0].start_ns), "step_us": 1e6 / float(pieces[0].rate_hz)}
        view["channels"] = [
            {
                "role": channel.role,
                "scale": channel.scale,
                "offset": channel.offset,
                "type": wire,
                "samples": base64.b64encode(row.astype(wire).tobytes()).decode(),
            }
            for channel, row in zip(pieces[0].channels, samples, strict=True)
        ]
    return view


def line_view(grid: Grid, store: Store, line: Line, wanted: Filter) -> dict[str, Any]:
    bins = max(min(MOST_BINS, round(line.length_km / BIN_KM)), 20)
    bin_km = line.length_km / bins
    counts = {kind: [0] * bins for kind in ("fault", "disturbance")}
    for kind, index, count in store.counts(wanted, bin_km):
        if kind in counts:
            counts[kind][min(max(index, 0), bins - 1)] += count
    totals = [faults + others for faults, others in zip(*counts.values(), strict=True)]
    # In pairs, as one insulator's events scatter across the edge of a bin.
    pairs = Counter({index: totals[index] + totals[index + 1] for index in range(bins - 1)})
    hot: list[dict[str, Any]] = []
    taken: set[int] = set()
    for index, count in pairs.most_common():
        if count < HOT_COUNT or len(hot) == MOST_HOT_SPOTS:
            break
        if not taken & {index, index + 1}:
            taken |= {index, index + 1}
            km = (index + 0.5 + totals[index + 1] / count) * bin_km
            towers = grid.towers.get(line.id)
            sums = {kind: sum(row[index : index + 2]) for kind, row in counts.items()}
            hot.append({"km": km, "tower": nearest_tower(towers, km).id if towers else None, **sums})
    return {"line": line.id, "bin_km": bin_km, **counts, "hot_spots": hot}
