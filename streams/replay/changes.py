"""What differs between the original events and those of a replay."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import orjson
from pydantic import BaseModel, ValidationError

from processors.model.observation import FREE_CLOCK_NS
from processors.model.timebase import NS_PER_MS
from streams.files.times import parse_time
from streams.wire.limits import BadMessage

# Events with no capture in common are one fault if this near: a wave crosses 1,500 km in that time.
SAME_FAULT_NS = 5 * NS_PER_MS


class _Fit(BaseModel):
    capture: str


class _Place(BaseModel):
    line: str
    distance_km: float


class _Answer(BaseModel, strict=True):
    """What a crew acts on. Ids and revisions follow the order of arrival, so they are not compared."""

    kind: str
    time: str
    line: str | None
    distance_km: float | None
    uncertainty_km: float | None
    method: str | None
    phases: str | None
    complete: bool
    alternatives: list[_Place]
    flags: list[str]
    reclose: str | None = None


class _Event(_Answer):
    id: str
    revision: int
    arrivals: list[_Fit]


@dataclass(frozen=True, slots=True, eq=False)
class Summary:
    id: str
    revision: int
    time_ns: int
    captures: frozenset[str]
    answer: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Change:
    change: Literal["same", "changed", "new", "gone"]
    before: Summary | None
    after: Summary | None
    fields: tuple[str, ...] = ()

    @property
    def sides(self) -> list[Summary]:
        return [side for side in (self.before, self.after) if side]


def read_summary(message: bytes) -> Summary:
    """Of a location event. Raises `BadMessage`."""
    try:
        event = _Event.model_validate_json(message)
        time_ns = parse_time(event.time)
        schema = orjson.loads(message).get("schema")
    except ValidationError as error:
        first = error.errors()[0]
        raise BadMessage(f"not an event: {'.'.join(map(str, first['loc']))} {first['msg']}") from None
    except ValueError as error:
        raise BadMessage(f"not an event: {error}") from None
    if schema != 1:
        raise BadMessage(f"unknown schema {schema!r:.40}; this release reads schema 1")
    captures = frozenset(fit.capture for fit in event.arrivals)
    answer = event.model_dump(include=set(_Answer.model_fields))
    return Summary(event.id, event.revision, time_ns, captures, answer)


def compare(original_revisions: Iterable[Summary], replayed: Sequence[Summary]) -> list[Change]:
    """One entry a fault, in time order."""
    latest = {old.id: old for old in sorted(original_revisions, key=lambda old: old.revision)}
    originals = sorted(
        (old for old in latest.values() if old.answer["kind"] != "retracted"), key=lambda old: old.time_ns
    )
    times_ns = [old.time_ns for old in originals]
    claims = []
    for new in replayed:
        low = bisect_left(times_ns, new.time_ns - 2 * FREE_CLOCK_NS)
        for old in originals[low : bisect_right(times_ns, new.time_ns + 2 * FREE_CLOCK_NS)]:
            shared, apart_ns = len(old.captures & new.captures), abs(old.time_ns - new.time_ns)
            if shared or apart_ns <= SAME_FAULT_NS:
                claims.append(((-shared, apart_ns), old, new))
    changes: list[Change] = []
    paired: set[Summary] = set()
    for _, old, new in sorted(claims, key=lambda claim: claim[0]):
        if paired.isdisjoint((old, new)):
            paired.update((old, new))
            fields = tuple(name for name, value in old.answer.items() if new.answer[name] != value)
            changes.append(Change("changed" if fields else "same", old, new, fields))
    changes += [Change("gone", old, None) for old in originals if old not in paired]
    changes += [Change("new", None, new) for new in replayed if new not in paired]
    return sorted(changes, key=lambda change: change.sides[0].time_ns)
