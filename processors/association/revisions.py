"""Gives events their ids and revisions, so that an id stays with its fault as arrivals come in."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace

from processors.association.records import Published
from processors.model.events import Event
from processors.model.timebase import NS_PER_MS, format_time

# Relay practice: no breaker clears sooner. Within this, a light fault may first be detected when it spreads.
SAME_INCEPTION_NS = 80 * NS_PER_MS


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def revise(
    events: Sequence[Event],
    published: Sequence[Published],
    zone: str,
    grid_version: str,
    salt: str = "",
    retract: bool = True,
    final_before_ns: float = -math.inf,
) -> tuple[tuple[Event, ...], tuple[Published, ...]]:
    """What to publish so that `events` stand, and the record of all that is then published.

    An event inherits the id that it shares most arrivals with. An id left over is retracted, if `retract`.
    What was published of events before `final_before_ns` stays as it is, unless it was incomplete.
    """
    record = {old.id: old for old in published}
    captures = [tuple(arrival.capture for arrival in event.arrivals) for event in events]
    claims = sorted(
        (-shared, (old.line != events[index].line, abs(old.time_ns - events[index].time_ns)), old.id, index)
        for old in published
        for index, own in enumerate(captures)
        if (shared := len(set(own) & set(old.arrivals))) or _is_same_inception(old, events[index])
    )
    ids: dict[int, str] = {}
    for _, _, old_id, index in claims:
        if index not in ids and old_id not in ids.values():
            ids[index] = old_id
    standing = [old.id for old in published if old.arrivals]
    out = []
    for index, event in enumerate(events):
        if index not in ids:
            ids[index] = _new_id(event, zone + salt, {*ids.values(), *standing})
    id_of = {event.key: ids[index] for index, event in enumerate(events)}
    for index, solved in enumerate(events):
        old = record.get(ids[index])
        if old and old.arrivals and old.complete and old.time_ns < final_before_ns:
            continue
        event = replace(solved, follows=id_of.get(solved.follows)) if solved.follows else solved
        digest = _digest(repr(event))
        if old is None or old.digest != digest:
            revision = old.revision + 1 if old else 1
            record[ids[index]] = Published(
                ids[index], revision, event.time_ns, digest, captures[index], event.complete, event.line
            )
            out.append(replace(event, id=ids[index], revision=revision))
    for old in published:
        if retract and old.arrivals and old.time_ns >= final_before_ns and old.id not in ids.values():
            heir = next((ids[index] for _, _, old_id, index in claims if old_id == old.id), None)
            reason = f"merged into {heir}" if heir else "later arrivals explain it otherwise"
            record[old.id] = Published(old.id, old.revision + 1, old.time_ns, "", ())
            out.append(
                Event(
                    old.id,
                    old.revision + 1,
                    "retracted",
                    old.time_ns,
                    reason=reason,
                    zone=zone,
                    grid_version=grid_version,
                )
            )
    return tuple(out), tuple(record.values())


def _is_same_inception(old: Published, event: Event) -> bool:
    """A fault first known by its current alone, or by later fronts, shares no capture with itself."""
    is_near = abs(old.time_ns - event.time_ns) < SAME_INCEPTION_NS
    return is_near and bool(old.arrivals) and old.line is not None and old.line == event.line


def _new_id(event: Event, salt: str, taken: set[str]) -> str:
    """From the first arrival, so that a retry or a replay mints the same one."""
    first = event.arrivals[0]
    stamp = format_time(event.time_ns)[:19].replace("-", "").replace(":", "")
    if first.capture != f"{first.sensor}@{first.time_ns}":
        salt += f"{first.sensor}@{first.time_ns}"  # arrivals of two episodes may name one capture
    while (minted := f"{stamp}-{_digest(salt + first.capture)[:8]}") in taken:
        salt += "+"
    return minted
