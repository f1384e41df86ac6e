"""Writes streams/wire/schemas from the records' types and message_schemas.toml."""

import json
import tomllib
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from processors.alarms import Alarm
from processors.association.records import Timeout
from processors.dc.injection import InjectionRequest
from processors.model.events import Event
from processors.model.records import NO_FRONT, ROLES, Arrival
from processors.monitoring.health import Health
from streams.wire.acknowledgements import Acknowledgement
from streams.wire.dead_letters import DeadLetter
from streams.wire.documents import SCHEMA

FOLDER = Path(__file__).parents[1] / "streams/wire/schemas"
NOTES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())

MESSAGES = {
    "arrival": Arrival,
    "timeout": Timeout,
    "event": Event,
    "alarm": Alarm,
    "acknowledgement": Acknowledgement,
    "health": Health,
    "dead_letter": DeadLetter,
    "request": InjectionRequest,
}
WITHOUT_TYPE = {"event", "request"}
TIME_AS_TEXT = {
    "Event": "time_ns",
    "ArrivalFit": "time_ns",
    "Alarm": "time_ns",
    "Acknowledgement": "time_ns",
    "Health": "time_ns",
    "InjectionRequest": "expires_ns",
}
TIME = {"type": "string", "pattern": r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?Z$"}


def schema_of(name: str) -> dict[str, Any]:
    record = TypeAdapter(MESSAGES[name]).json_schema()
    parts = {title: described(part) for title, part in record.pop("$defs", {}).items()}
    record = described(record)
    envelope = {"schema": {"description": "The format's version.", "const": SCHEMA}}
    if name not in WITHOUT_TYPE:
        envelope["type"] = {"description": "The kind of message.", "const": name}
    record["properties"] = envelope | record["properties"]
    record["required"] = [*envelope, *record["required"]]
    if name == "arrival":
        add_arrival_rules(record, parts)
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"faultwave {name}",
        **record,
        **({"$defs": parts} if parts else {}),
    }


def described(record: dict[str, Any]) -> dict[str, Any]:
    title = record["title"]
    notes = NOTES.get(title, {})
    properties, required = {}, []
    for field, shape in record["properties"].items():
        is_time = field == TIME_AS_TEXT.get(title)
        name = field.removesuffix("_ns") if is_time else field
        if name not in notes:
            raise SystemExit(f"describe {title}.{name} in scripts/message_schemas.toml")
        note = notes[name] if isinstance(notes[name], dict) else {"description": notes[name]}
        shape.pop("title", None)
        properties[name] = note | (TIME if is_time else shape)
        if field in record.get("required", ()):
            required.append(name)
    return {"description": notes["about"], "type": "object", "required": required, "properties": properties}


def add_arrival_rules(arrival: dict[str, Any], parts: dict[str, Any]) -> None:
    role = {"$ref": "#/$defs/Role"}
    parts["Role"] = {"description": "What a channel measures.", "enum": sorted(ROLES)}
    arrival["properties"]["roles"]["items"] = role
    for by_role in ("values", "before", "before_quadrature"):
        parts["Trace"]["properties"][by_role]["propertyNames"] = role
    parts["Oscillogram"]["properties"]["values"]["propertyNames"] = role
    arrival["if"] = {"required": ["oscillogram"], "properties": {"oscillogram": {"type": "object"}}}
    arrival["then"] = {
        "required": ["flags"],
        "properties": {"flags": {"contains": {"const": NO_FRONT}}, "window": {"type": "null"}},
    }


if __name__ == "__main__":
    for message in MESSAGES:
        (FOLDER / f"{message}.schema.json").write_text(json.dumps(schema_of(message), indent=2) + "\n")
