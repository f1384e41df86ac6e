"""Judges one topic's copies and settings."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from streams.kafka import settings as names
from streams.kafka.settings import MAX_MESSAGE_BYTES, MIN_MESSAGE_BYTES, USUAL_REPLICATION
from streams.kafka.survey import Topic
from streams.kafka.topics import min_in_sync

ERROR = "error"  # would lose or stop faults
WARNING = "warning"

_MS_PER_MINUTE = 60_000
# A worker's restart or upgrade can take this long, and what it has yet to read must still be there.
_LEAST_RETENTION_MS = 10 * _MS_PER_MINUTE
# Time for a person to answer a page.
_SHORT_RETENTION_MS = 60 * _MS_PER_MINUTE
# Losing their old messages loses no fault.
_SIDE_TOPICS = (names.HEALTH, names.DEAD_LETTERS, names.INJECTION_REQUESTS, names.ACKNOWLEDGEMENTS)


class Flaw(NamedTuple):
    level: str
    check: str
    problem: str
    advice: str


def check_copies(topic: Topic, configs: Mapping[str, str], brokers: int) -> Iterator[Flaw]:
    copies, possible = topic.replication, min(brokers, USUAL_REPLICATION)
    if copies < possible:
        cost = (
            "One broker's loss stops faults" if copies == 1 else "A message can be left on one broker alone"
        )
        yield Flaw(
            ERROR if copies == 1 else WARNING,
            "replication",
            f"Replication is {copies} on a cluster of {brokers}. {cost}.",
            f"Raise it to {possible} with kafka-reassign-partitions.sh.",
        )
    least = _number(configs, "min.insync.replicas")
    mend = f"Set min.insync.replicas={min_in_sync(copies)}."
    if least is not None and least >= max(copies, 2):
        problem = f"min.insync.replicas is {least} with replication {copies}. No broker can be spared."
        yield Flaw(ERROR, "min-in-sync", problem, mend)
    elif least == 1 and copies >= USUAL_REPLICATION:
        problem = "min.insync.replicas is 1. A message can be confirmed while one broker alone holds it."
        yield Flaw(WARNING, "min-in-sync", problem, mend)
    if copies > 1 and configs.get("unclean.leader.election.enable") == "true":
        problem = "A broker that lacks confirmed messages may become the leader, which loses them."
        yield Flaw(ERROR, "unclean-election", problem, "Set unclean.leader.election.enable=false.")
    enough = min(least or 1, copies)
    if any(partition.leader < 0 or len(partition.in_sync) < enough for partition in topic.partitions):
        problem = "Partitions have no leader, or too few copies in step, and take no messages now."
        yield Flaw(ERROR, "offline", problem, "Start the brokers that are down.")
    elif any(len(partition.in_sync) < len(partition.replicas) for partition in topic.partitions):
        problem = "Some copies are not in step. The loss of another broker may stop faults."
        yield Flaw(WARNING, "out-of-step", problem, "Restart no broker until they have caught up.")


def check_settings(name: str, topic: Topic, configs: Mapping[str, str]) -> Iterator[Flaw]:
    """A setting that the broker does not show is not judged."""
    level = WARNING if name in _SIDE_TOPICS else ERROR
    policy = "compact" if name in names.COMPACTED else "delete"
    if (found := configs.get("cleanup.policy", policy)) != policy:
        lost = "state that is still in use" if name in names.COMPACTED else "all but each key's last message"
        problem = f"cleanup.policy is {found}. Kafka will delete {lost}."
        yield Flaw(level, "cleanup-policy", problem, f"Set cleanup.policy={policy}.")
    if name not in names.COMPACTED:
        yield from _check_retention(configs, level)
    if configs.get("message.timestamp.type", "LogAppendTime") != "LogAppendTime":
        yield Flaw(
            WARNING if name in names.COMPACTED else level,
            "timestamp-type",
            "Messages carry their senders' times. A wrong clock can end waits or delete messages early.",
            "Set message.timestamp.type=LogAppendTime.",
        )
    cap = _number(configs, "max.message.bytes") or MAX_MESSAGE_BYTES
    if cap < MIN_MESSAGE_BYTES:
        problem = f"max.message.bytes is {cap}. Larger messages are refused, which stops their sender."
        yield Flaw(level, "message-cap", problem, f"Set max.message.bytes to {MIN_MESSAGE_BYTES} or more.")
    elif cap < MAX_MESSAGE_BYTES and name == names.EPISODES:
        yield Flaw(
            WARNING,
            "message-cap",
            f"max.message.bytes is {cap}. The locator holds fewer arrivals of one disturbance, "
            "and sends the rest to dead-letters.",
            f"For a large network, raise it towards {MAX_MESSAGE_BYTES}.",
        )
    if name in (names.LOCATIONS, names.ALARMS) and len(topic.partitions) > 1:
        problem = "There are several partitions. Alarms can come out of order, or twice for one fault."
        yield Flaw(WARNING, "partitions", problem, "Make the topic anew with one partition.")


def _check_retention(configs: Mapping[str, str], level: str) -> Iterator[Flaw]:
    kept_ms = _number(configs, "retention.ms")
    if kept_ms is not None and 0 <= kept_ms < _SHORT_RETENTION_MS:
        yield Flaw(
            level if kept_ms < _LEAST_RETENTION_MS else WARNING,
            "retention",
            f"Messages are kept for {kept_ms / _MS_PER_MINUTE:.3g} min. A longer outage loses them.",
            f"Set retention.ms to {_SHORT_RETENTION_MS} or more.",
        )
    kept_bytes = _number(configs, "retention.bytes")
    if kept_bytes is not None and kept_bytes >= 0:
        problem = f"retention.bytes is {kept_bytes}. A burst can push out messages that are still unread."
        yield Flaw(
            WARNING, "retention", problem, "Set retention.bytes=-1, or size it for the longest outage."
        )


def _number(configs: Mapping[str, str], key: str) -> int | None:
    text = configs.get(key, "")
    return int(text) if text.removeprefix("-").isdecimal() else None
