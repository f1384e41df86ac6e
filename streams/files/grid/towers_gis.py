"""Reads a line's structures from a map: KML, KMZ or GeoJSON, as points or as a route's vertices."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import orjson

from streams.files.names import folded, quoted
from streams.files.spreadsheet import LARGEST_TABLE_BYTES, column_name
from streams.files.text import decode_for_display, unicode_encoding

MAP_SUFFIXES = (".kml", ".kmz", ".geojson", ".json")
ID_COLUMNS = (
    "id",
    "tower",
    "structure",
    "pole",
    "tower_id",
    "structure_id",
    "tower_no",
    "structure_no",
    "name",
)
_DECLARED_ENCODING = re.compile(rb"<\?xml[^>]{0,100}encoding=[\"']([\w-]+)")
_TOO_LARGE = f"a map may hold {LARGEST_TABLE_BYTES >> 20} MiB at most, packed or unpacked"
_ENDS = 2  # points beside a route that are no more than this mark its substations

Position = tuple[float, float]  # latitude and longitude


@dataclass(frozen=True, slots=True)
class _Shape:
    name: str
    positions: list[Position]
    is_point: bool


def read_map(path: Path, line_id: str) -> list[tuple[str, Position]]:
    """Each structure's id and position, in the file's order. Raises `ValueError` with the cause."""
    try:
        data = _contents(path)
        shapes = list(_kml(data) if path.suffix.lower() in (".kml", ".kmz") else _geojson(data))
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise ValueError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    points = [shape for shape in shapes if shape.is_point]
    routes = [shape for shape in shapes if not shape.is_point and shape.positions]
    if len(points) > (_ENDS if routes else 0):
        return [(point.name or f"point {count}", point.positions[0]) for count, point in enumerate(points, 1)]
    if not routes:
        raise ValueError("holds no points and no route")
    routes = [route for route in routes if folded(route.name) == folded(line_id)] or routes
    vertices = list(routes[0].positions)
    for route in routes[1:]:
        if route.positions[0] != vertices[-1]:
            advice = f"keep this line's alone, or name it {quoted(line_id)}"
            raise ValueError(f"holds routes that do not join end to end; {advice}")
        vertices += route.positions[1:]
    return [(f"vertex {count}", position) for count, position in enumerate(vertices, 1)]


def _contents(path: Path) -> bytes:
    if path.stat().st_size > LARGEST_TABLE_BYTES:
        raise ValueError(_TOO_LARGE)
    if path.suffix.lower() != ".kmz":
        with path.open("rb") as file:
            return file.read(LARGEST_TABLE_BYTES)
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.infolist()
            if member.filename.lower().endswith(".kml") and not member.filename.startswith("__MACOSX")
        ]
        if len(members) != 1:
            raise ValueError(f"holds {len(members)} .kml files; unpack it, and name this line's")
        # `zipfile` unpacks the other methods with no bound on memory.
        if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("is packed by another method than deflate; unpack it first")
        if members[0].file_size > LARGEST_TABLE_BYTES:
            raise ValueError(_TOO_LARGE)
        with archive.open(members[0]) as packed:
            return packed.read(LARGEST_TABLE_BYTES)


def _position(values: Any) -> Position:
    """Both formats put the longitude first."""
    try:
        longitude, latitude = float(values[0]), float(values[1])
        if isinstance(values, list) and len(values) <= 4 and abs(latitude) <= 90 and abs(longitude) <= 180:
            return latitude, longitude
    except (ValueError, TypeError, LookupError):
        pass
    raise ValueError(f"{quoted(values)} is not a longitude and a latitude in decimal degrees (WGS 84)")


def _name(properties: dict[str, Any]) -> str:
    """A GIS numbers its features in `id`, so any other naming property comes first."""
    named = {column_name(key): value for key, value in properties.items() if value not in (None, "")}
    return next((str(named[key]) for key in (*ID_COLUMNS[1:], "id") if key in named), "")


def _kml(data: bytes) -> Iterator[_Shape]:
    declared = None if unicode_encoding(data) else _DECLARED_ENCODING.match(data)
    try:
        text = data.decode(declared[1].decode()) if declared else decode_for_display(data)
    except (LookupError, UnicodeError):
        text = decode_for_display(data)
    # Entities can only be declared there, and they can grow without bound or name other files.
    if "<!DOCTYPE" in text.replace("<![CDATA[<!DOCTYPE", "") or "<!ENTITY" in text:
        raise ValueError("has a DOCTYPE, which KML never needs; remove it")
    try:
        root = ElementTree.fromstring(text.strip("\ufeff\x1a \t\r\n"))
    except ElementTree.ParseError as error:
        raise ValueError(f"is not KML: {error}") from None
    marks = root.findall(".//{*}Placemark")
    if any(mark.find(".//{*}Placemark") is not None for mark in marks):
        raise ValueError("is not KML: one Placemark holds another")
    for mark in marks:
        fields = {field.get("name", ""): field.text for field in mark.iterfind(".//{*}SimpleData")}
        fields |= {field.get("name", ""): field.findtext("{*}value") for field in mark.iterfind(".//{*}Data")}
        name = mark.findtext("{*}name", "").strip() or _name(fields)
        for kind in ("Point", "LineString"):
            for shape in mark.iterfind(f".//{{*}}{kind}"):
                written = " ".join(shape.findtext("{*}coordinates", "").split())
                tuples = re.sub(" ?, ?", ",", written).split(" ")
                yield _Shape(name, [_position(found.split(",")) for found in tuples], kind == "Point")


def _geojson(data: bytes) -> Iterator[_Shape]:
    try:
        top = orjson.loads(decode_for_display(data).strip("\ufeff\x1a"))
    except orjson.JSONDecodeError as error:
        raise ValueError(f"is not JSON: {error}") from None
    try:
        for feature in top.get("features", [top]):
            name = _name({"id": feature.get("id"), **(feature.get("properties") or {})})
            outer = feature.get("geometry", feature) or {}
            for geometry in outer.get("geometries", [outer]):
                kind, found = geometry.get("type", ""), geometry.get("coordinates")
                for part in found if kind.startswith("Multi") else [found]:
                    if kind.endswith("Point"):
                        yield _Shape(name * (kind == "Point" or len(found) == 1), [_position(part)], True)
                    elif kind.endswith("LineString"):
                        yield _Shape(name, list(map(_position, part)), False)
                    elif found and not kind.endswith("Polygon"):
                        raise ValueError(f"is not GeoJSON: {quoted(kind)} is no type of geometry")
    except (AttributeError, TypeError):
        raise ValueError("is not GeoJSON: it needs features, each with a geometry and coordinates") from None
