"""Versioned JSON for any dataclass.

The fields come from the dataclass. A new field with a default needs no new version: an old message
gets the default, and an old reader passes over the field.
"""

from contextlib import suppress
from dataclasses import fields
from typing import Any, Generic, TypeVar

import msgspec
import orjson
from pydantic import ConfigDict, TypeAdapter, ValidationError

from streams.wire.limits import BadMessage

SCHEMA = 1

T = TypeVar("T")


class _Header(msgspec.Struct):
    schema: int
    type: str


_HEADER = msgspec.json.Decoder(_Header)


class DocumentFormat(Generic[T]):
    def __init__(self, name: str, record_type: type[T]) -> None:
        self.name = name
        self.quick = msgspec.json.Decoder(record_type)
        # Pydantic takes settings for a plain dataclass only through an enclosing type.
        self._adapter: TypeAdapter[tuple[T]] = TypeAdapter(
            tuple[record_type],  # type: ignore[valid-type, arg-type]
            config=ConfigDict(strict=True, allow_inf_nan=False),
        )

    def encode(self, record: Any) -> bytes:
        content = {field.name: getattr(record, field.name) for field in fields(record)}
        try:
            return orjson.dumps(
                {"schema": SCHEMA, "type": self.name, **content}, option=orjson.OPT_SERIALIZE_NUMPY
            )
        except orjson.JSONEncodeError as error:
            raise BadMessage(f"the {self.name} cannot be written as JSON: {error}") from None

    def validate(self, message: bytes) -> T:
        try:
            return self._adapter.validate_json(b"[%b]" % message)[0]
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"][1:]))
            raise BadMessage(f"{self.name} {place}: {first['msg']}") from None


def decode_document(message: bytes, *formats: DocumentFormat[Any]) -> Any:
    """The record that `message` holds, in whichever of `formats` it names."""
    # msgspec reads a sound message in a third of the time. Whatever it refuses is read again for the reason.
    with suppress(msgspec.MsgspecError, ValueError, RecursionError):
        header = _HEADER.decode(message)
        for candidate in formats:
            if (header.schema, header.type) == (SCHEMA, candidate.name):
                return candidate.quick.decode(message)
    try:
        content = orjson.loads(message)
    except orjson.JSONDecodeError as error:
        raise BadMessage(f"not JSON: {error}") from None
    if not isinstance(content, dict):
        raise BadMessage("not a JSON object")
    if content.get("schema") != SCHEMA:
        raise BadMessage(f"unknown schema {content.get('schema')!r:.40}; this release reads schema {SCHEMA}")
    for candidate in formats:
        if content.get("type") == candidate.name:
            return candidate.validate(message)
    expected = " or ".join(candidate.name for candidate in formats)
    raise BadMessage(f"the type is {content.get('type')!r:.40}, not {expected}")
