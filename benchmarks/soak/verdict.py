"""What the soak demands of the topics and of the times."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from benchmarks.soak.load import Incident, number_at
from streams.files.times import parse_time

RECOVERY_LIMIT_S = 30.0
# Several times the error at the stream's low sample rate.
_SAME_PLACE_KM = 1.0

Message = dict[str, Any]


def number_of(message: Message) -> int:
    return number_at(parse_time(message["time"]))


def lost_faults(sent: Sequence[Incident], events: Iterable[bytes], alarms: Iterable[bytes]) -> list[str]:
    """A fault must stand as an event at its place, within an alarm that stands."""
    alarmed = {
        event for alarm in _standing(alarms) if alarm["action"] != "clear" for event in alarm["events"]
    }
    found = _faults_by_incident(events)
    lost = []
    for number, incident in enumerate(sent):
        count = sum(event["id"] in alarmed and _is_at(event, incident) for event in found[number])
        lost += [f"incident {number}"] * (incident.faults - count)
    return lost


def extra_faults(sent: Sequence[Incident], events: Iterable[bytes]) -> list[str]:
    faults = dict(enumerate(incident.faults for incident in sent))
    return [
        f"incident {number}"
        for number, found in _faults_by_incident(events).items()
        for _ in found[faults.get(number, 0) :]
    ]


def doubled_alarms(alarms: Iterable[bytes]) -> list[str]:
    """Each raise after an incident's first, even one that was later cleared."""
    raises = {
        (number_of(alarm), alarm["id"], alarm["revision"])
        for alarm in map(json.loads, alarms)
        if alarm["action"] == "raise"
    }
    counts = Counter(number for number, _, _ in raises)
    return [f"incident {number}" for number, count in sorted(counts.items()) for _ in range(count - 1)]


def two_contents(values: Iterable[bytes]) -> list[str]:
    counts = Counter((message["id"], message["revision"]) for message in map(json.loads, set(values)))
    return [f"{name} revision {revision}" for (name, revision), count in sorted(counts.items()) if count > 1]


def too_slow(times_s: Mapping[str, float]) -> list[str]:
    return [f"{name} ({time_s:.1f} s)" for name, time_s in times_s.items() if time_s > RECOVERY_LIMIT_S]


def _standing(values: Iterable[bytes]) -> Iterable[Message]:
    messages = sorted(map(json.loads, values), key=lambda message: message["revision"])
    return {message["id"]: message for message in messages}.values()


def _faults_by_incident(events: Iterable[bytes]) -> dict[int, list[Message]]:
    found = defaultdict(list)
    for event in _standing(events):
        if event["kind"] == "fault":
            found[number_of(event)].append(event)
    return found


def _is_at(event: Message, incident: Incident) -> bool:
    place, distance_km = incident.place, event["distance_km"]
    return (
        event["line"] == place.line
        and distance_km is not None
        and abs(distance_km - place.distance_km) <= _SAME_PLACE_KM
    )
