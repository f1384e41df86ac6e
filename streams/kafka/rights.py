"""The least rights of each role. The checks, the manual's table and the tests' ACLs all come from here."""

from typing import NamedTuple

from streams.kafka import settings as names

READ, WRITE, CREATE, DESCRIBE, DESCRIBE_CONFIGS = "Read", "Write", "Create", "Describe", "DescribeConfigs"
TOPIC, GROUP = "topic", "group"


class Right(NamedTuple):
    operation: str
    kind: str
    name: str  # without the prefix
    at_once: bool = True  # False: the role can start without it, and stops when it first needs it
    cost: str = ""  # of going without, where the role can


UNSEEN_BACKLOG = (
    "the locator cannot tell a silent sensor from detectors that are behind, so under a backlog "
    "a first answer may rest on too few sensors until a revision follows"
)
UNSHARED = "consoles do not share their acknowledgements"
_UNSEEN_CAP = "the locator assumes that the topic takes messages of 16 MiB, and stops at one that it refuses"


def _topics(operation: str, *topics: str, at_once: bool = True, cost: str = "") -> tuple[Right, ...]:
    return tuple(Right(operation, TOPIC, topic, at_once and not cost, cost) for topic in topics)


ROLES: dict[str, tuple[Right, ...]] = {
    "recorder": _topics(WRITE, names.WAVEFORMS),
    "publisher": _topics(WRITE, names.WAVEFORMS, names.ARRIVALS),
    "edge": _topics(WRITE, names.WAVEFORMS, names.ARRIVALS, names.CAPTURES),
    "detector": (
        Right(READ, GROUP, names.DETECT),
        *_topics(READ, names.WAVEFORMS, names.HEALTH_STATE),
        *_topics(WRITE, names.ARRIVALS, names.CAPTURES),
        *_topics(WRITE, names.WAVEFORMS, names.HEALTH, names.HEALTH_STATE, names.DEAD_LETTERS, at_once=False),
    ),
    "locator": (
        Right(READ, GROUP, names.LOCATE),
        *_topics(READ, names.ARRIVALS, names.EPISODES),
        *_topics(WRITE, names.LOCATIONS, names.EPISODES),
        *_topics(
            WRITE, names.ARRIVALS, names.HEALTH, names.INJECTION_REQUESTS, names.DEAD_LETTERS, at_once=False
        ),
        *_topics(DESCRIBE, names.WAVEFORMS, cost=UNSEEN_BACKLOG),
        Right(DESCRIBE, GROUP, names.DETECT, False, UNSEEN_BACKLOG),
        *_topics(DESCRIBE_CONFIGS, names.EPISODES, cost=_UNSEEN_CAP),
    ),
    "alarm": (
        Right(READ, GROUP, names.ALARM),
        *_topics(READ, names.LOCATIONS, names.ALARM_STATE),
        *_topics(WRITE, names.ALARMS, names.ALARM_STATE),
        *_topics(WRITE, names.LOCATIONS, names.DEAD_LETTERS, at_once=False),
    ),
    "webhook": (
        Right(READ, GROUP, names.WEBHOOK),
        *_topics(READ, names.ALARMS),
        *_topics(WRITE, names.DEAD_LETTERS, at_once=False),
    ),
    "console": (
        *_topics(READ, names.ARRIVALS, names.CAPTURES, names.LOCATIONS, names.ALARMS, names.HEALTH),
        *_topics(READ, names.ACKNOWLEDGEMENTS, cost=UNSHARED),
        *_topics(WRITE, names.ACKNOWLEDGEMENTS, cost=UNSHARED),
    ),
    "scada": _topics(READ, names.LOCATIONS, names.HEALTH),
    "replay": _topics(READ, names.WAVEFORMS, names.ARRIVALS, names.CAPTURES, names.LOCATIONS),
    "admin": (
        *_topics(DESCRIBE, *names.NEEDED_TOPICS),
        *_topics(DESCRIBE, names.ACKNOWLEDGEMENTS, cost="it can neither make nor check that topic"),
        *_topics(
            CREATE, *names.TOPICS, cost="it cannot make a missing topic, unless it has Create on the cluster"
        ),
        *_topics(DESCRIBE_CONFIGS, *names.TOPICS, cost="it cannot check the topics' settings"),
    ),
}
ROLE_OF_STAGE = {
    names.DETECT: "detector",
    names.LOCATE: "locator",
    names.ALARM: "alarm",
    names.WEBHOOK: "webhook",
}


def rights_table() -> str:
    """As the manual has it."""
    rows = ["| Role | Needs | Can do without |", "|---|---|---|"]
    for role, rights in ROLES.items():
        needed, spare = ([right for right in rights if bool(right.cost) == can] for can in (False, True))
        rows.append(f"| `{role}` | {_listed(needed)} | {_listed(spare)} |")
    return "\n".join(rows)


def _listed(rights: list[Right]) -> str:
    named: dict[str, list[str]] = {}
    for right in rights:
        verb = f"{right.operation} group" if right.kind == GROUP else right.operation
        named.setdefault(verb, []).append(f"`{right.name}`")
    short = {
        len(names.TOPICS): "every topic",
        len(names.NEEDED_TOPICS): f"every topic but `{names.ACKNOWLEDGEMENTS}`",
    }
    return "; ".join(f"{verb} {short.get(len(listed), ', '.join(listed))}" for verb, listed in named.items())
