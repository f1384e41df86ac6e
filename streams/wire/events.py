"""Location events as JSON: the same object on the topic and from `--json`."""

from dataclasses import asdict
from typing import Any

import orjson

from processors.dc.injection import InjectionRequest
from processors.events import Event
from processors.timebase import format_time

EVENT_SCHEMA = 1


def event_to_dict(event: Event) -> dict[str, Any]:
    return {"schema": EVENT_SCHEMA, **_with_iso_times(asdict(event))}


def encode_event(event: Event) -> bytes:
    return orjson.dumps(event_to_dict(event), option=orjson.OPT_SERIALIZE_NUMPY)


def encode_request(request: InjectionRequest) -> bytes:
    content = asdict(request)
    expires = format_time(content.pop("expires_ns"))
    return orjson.dumps({"schema": EVENT_SCHEMA, **content, "expires": expires})


def _with_iso_times(value: Any) -> Any:
    """Times travel as text: a JavaScript reader would round the integers to 256 ns."""
    if isinstance(value, dict):
        return dict(
            ("time", format_time(item)) if key == "time_ns" else (key, _with_iso_times(item))
            for key, item in value.items()
        )
    return [_with_iso_times(item) for item in value] if isinstance(value, tuple | list) else value
