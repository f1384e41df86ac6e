"""Location events as JSON: the same object on the topic and from `--json`."""

from dataclasses import asdict, is_dataclass
from typing import Any

import orjson

from processors.dc.injection import InjectionRequest
from processors.model.events import Estimate, Event
from processors.model.timebase import format_time
from streams.files.times import parse_time
from streams.wire.documents import DocumentFormat
from streams.wire.limits import BadMessage, check_magnitude, check_time

EVENT_SCHEMA = 1
# Far beyond any that the locator writes. An alarm's stored state must fit a message with many of them.
_MAX_ID_CHARS = 256
_MAX_ALTERNATIVES = 1000
_MAX_REVISION = 2**31

_PLAIN = frozenset((str, int, float, bool, type(None)))

_EVENT = DocumentFormat("event", Event)


def event_to_dict(event: Event) -> dict[str, Any]:
    return {"schema": EVENT_SCHEMA, **with_iso_times(event)}


def encode_event(event: Event) -> bytes:
    return orjson.dumps(event_to_dict(event), option=orjson.OPT_SERIALIZE_NUMPY)


def decode_event(message: bytes) -> Event:
    """Raises `BadMessage`, and nothing else, whatever the bytes. Estimates' `details` stay as written."""
    event = _EVENT.validate(with_time_in_ns(message))
    if not 0 < len(event.id) <= _MAX_ID_CHARS or not 0 < event.revision < _MAX_REVISION:
        raise BadMessage(f"an event has an id of 1 to {_MAX_ID_CHARS} characters, and a revision from 1")
    if len(event.alternatives) > _MAX_ALTERNATIVES:
        raise BadMessage(f"an event has at most {_MAX_ALTERNATIVES} alternatives")
    places: tuple[Event | Estimate, ...] = (event, *event.alternatives)
    for place in places:
        check_magnitude(place.distance_km or 0.0, "a distance")
        check_magnitude(place.uncertainty_km or 0.0, "an uncertainty")
    return event


def with_time_in_ns(message: bytes) -> bytes:
    """A published message with its own time, and those of its arrivals, as integers again."""
    try:
        content = orjson.loads(message)
        if not isinstance(content, dict):
            raise BadMessage("not a JSON object")
        if content.get("schema") != EVENT_SCHEMA:
            raise BadMessage(
                f"unknown schema {content.get('schema')!r:.40}; this release reads schema {EVENT_SCHEMA}"
            )
        arrivals = content.get("arrivals")
        for part in (content, *(arrivals if isinstance(arrivals, list) else ())):
            if not isinstance(part, dict) or not isinstance(part.get("time"), str):
                raise BadMessage("a time is missing, or is not text")
            part["time_ns"] = parse_time(part.pop("time"))
            check_time(part["time_ns"], "a time")
        return orjson.dumps(content)
    except (orjson.JSONDecodeError, orjson.JSONEncodeError) as error:
        raise BadMessage(f"not JSON: {error}") from None
    except ValueError as error:
        raise BadMessage(str(error)) from None


def encode_request(request: InjectionRequest) -> bytes:
    content = asdict(request)
    expires = format_time(content.pop("expires_ns"))
    return orjson.dumps({"schema": EVENT_SCHEMA, **content, "expires": expires})


def with_iso_times(value: Any) -> Any:
    """A record as dictionaries and lists. Times travel as text: JavaScript would round them to 256 ns."""
    if isinstance(value, tuple | list):
        return [item if type(item) in _PLAIN else with_iso_times(item) for item in value]
    if is_dataclass(value):
        value = {name: getattr(value, name) for name in value.__dataclass_fields__}
    if not isinstance(value, dict):
        return value
    content: dict[str, Any] = {}
    for key, item in value.items():
        if key == "time_ns":
            content["time"] = format_time(item)
        else:
            content[key] = item if type(item) in _PLAIN else with_iso_times(item)
    return content
