"""Checks the brokers, the topics and this login's rights: for `faultwave doctor`, and as a worker starts."""

import asyncio
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from processors.grid import Grid
from streams.kafka import settings as names
from streams.kafka.rights import GROUP, ROLE_OF_STAGE, ROLES, TOPIC, UNSHARED
from streams.kafka.settings import MAX_MESSAGE_BYTES, BrokerError, KafkaSettings, TopicLayout
from streams.kafka.survey import GROUP_OFFSETS, Cluster, Survey, open_survey
from streams.kafka.topic_checks import ERROR, WARNING, Flaw, check_copies, check_settings
from streams.kafka.topics import create_missing, partitions

logger = logging.getLogger(__name__)

_Noted = tuple[str, Flaw, bool]  # what it is about, and whether a worker could not work at all


@dataclass(frozen=True, slots=True)
class Finding:
    level: str
    check: str
    subjects: tuple[str, ...]
    problem: str
    advice: str
    bars_start: bool

    def __str__(self) -> str:
        return f"{', '.join(self.subjects)}: {self.problem} {self.advice}"


@dataclass(frozen=True, slots=True)
class Report:
    brokers: dict[int, str]
    configs: dict[str, dict[str, str]]  # of the topics whose settings were checked
    findings: list[Finding]  # errors first


async def examine(grid: Grid, settings: KafkaSettings, roles: Sequence[str]) -> Report:
    async with open_survey(settings) as survey:
        return await _examine(survey, grid, roles, is_thorough=True)


async def check_at_start(grid: Grid, settings: KafkaSettings, stages: Iterable[str]) -> int:
    """Makes missing topics and logs what is amiss. Returns the message cap for the locator's state."""
    async with open_survey(settings) as survey:
        await create_missing(survey, grid, TopicLayout())
        report = await _examine(survey, grid, [ROLE_OF_STAGE[stage] for stage in stages], is_thorough=False)
    if bars := [str(finding) for finding in report.findings if finding.bars_start]:
        raise BrokerError(" ".join(bars))
    for finding in report.findings:
        logger.warning("%s: %s", finding.level, finding)
    cap = report.configs.get(settings.topic(names.EPISODES), {}).get("max.message.bytes", "")
    return min(int(cap), MAX_MESSAGE_BYTES) if cap.isdecimal() else MAX_MESSAGE_BYTES


async def _examine(survey: Survey, grid: Grid, roles: Sequence[str], is_thorough: bool) -> Report:
    """A worker neither waits for a silent broker, nor complains of settings that it need not see."""
    settings = survey.settings
    cluster = await survey.cluster()
    used = {right.name for role in roles for right in ROLES[role] if right.kind == TOPIC}
    present = {
        name: topic
        for name in names.TOPICS
        if name in used and cluster.topics[topic := settings.topic(name)].partitions
    }
    configs = await survey.configs(present.values())
    noted = [
        *_brokers(cluster),
        *_layout(cluster, grid, settings, roles),
        *await _rights(survey, cluster, roles),
    ]
    for name, topic in present.items():
        found, shown = cluster.topics[topic], configs.get(topic, {})
        flaws = [*check_copies(found, shown, cluster.size), *check_settings(name, found, shown)]
        if is_thorough and topic not in configs:
            advice = "Run this again with a login that has DescribeConfigs."
            flaws.append(Flaw(WARNING, "unchecked", "The settings are hidden, and were not checked.", advice))
        noted += [(topic, flaw, False) for flaw in flaws]
    if cluster.topics[GROUP_OFFSETS].partitions:
        flaws = list(check_copies(cluster.topics[GROUP_OFFSETS], {}, cluster.size))
        noted += [(GROUP_OFFSETS, flaw, False) for flaw in flaws]
    if is_thorough:
        noted += await _silent_brokers(survey, cluster)
    return Report(cluster.brokers, configs, _merged(noted))


def _brokers(cluster: Cluster) -> Iterator[_Noted]:
    for node in sorted(cluster.down):
        yield f"broker {node}", Flaw(WARNING, "broker-down", "It is down.", "Start it."), False
    if cluster.size == 1:
        problem = "There is one broker. Faults wait while it is down, and are lost with its disk."
        yield "cluster", Flaw(WARNING, "one-broker", problem, "Use three in service."), False


async def _silent_brokers(survey: Survey, cluster: Cluster) -> list[_Noted]:
    answers = await asyncio.gather(*map(survey.answers, cluster.brokers.values()))
    flaw = Flaw(
        ERROR,
        "broker-silent",
        "Kafka counts it as alive, but it does not answer from here. Its partitions are out of reach.",
        "Check that it runs, its advertised.listeners, and the firewall.",
    )
    return [
        (f"broker {node} at {address}", flaw, False)
        for (node, address), has_answered in zip(cluster.brokers.items(), answers, strict=True)
        if not has_answered
    ]


def _layout(cluster: Cluster, grid: Grid, settings: KafkaSettings, roles: Sequence[str]) -> Iterator[_Noted]:
    rights = [right for role in roles for right in ROLES[role] if right.kind == TOPIC]
    for right in rights:
        if not cluster.topics[topic := settings.topic(right.name)].is_missing:
            continue
        count = partitions(right.name, grid, TopicLayout())
        advice = f"Run `faultwave topics` with a login that may create it (partitions: {count})."
        if right.name == names.ACKNOWLEDGEMENTS:
            yield topic, Flaw(WARNING, "missing", f"The topic does not exist, so {UNSHARED}.", advice), False
        elif not right.cost:
            yield topic, Flaw(ERROR, "missing", "The topic does not exist.", advice), right.at_once
    arrivals, episodes = settings.topic(names.ARRIVALS), settings.topic(names.EPISODES)
    wanted, found = (len(cluster.topics[topic].partitions) for topic in (arrivals, episodes))
    if wanted and found and wanted != found and any(right.name == names.EPISODES for right in rights):
        problem = f"It has {found} partitions and {arrivals} has {wanted}; they need the same number."
        advice = "Stop the locators, and add partitions to the one with fewer."
        yield episodes, Flaw(ERROR, "partitions", problem, advice), True


async def _rights(survey: Survey, cluster: Cluster, roles: Sequence[str]) -> list[_Noted]:
    noted = []
    for role in roles:
        for right in ROLES[role]:
            if right.kind == GROUP:
                name = survey.settings.group(right.name)
                is_allowed = await survey.may_use_group(right.operation, name)
            else:
                topic = cluster.topics[name := survey.settings.topic(right.name)]
                if topic.allowed is None and topic.partitions:
                    problem = "The broker does not tell this login's rights, so they were not checked."
                    flaw = Flaw(WARNING, "unchecked", problem, "Compare them with the manual's table.")
                    noted.append((name, flaw, False))
                is_allowed = topic.allowed is None or right.operation in topic.allowed
            if not is_allowed:
                cost = f"Without it {right.cost}." if right.cost else f"The {role} role needs it."
                problem = f"This login lacks {right.operation}. {cost}"
                flaw = Flaw(WARNING if right.cost else ERROR, "rights", problem, "Grant it with an ACL.")
                noted.append((f"{right.kind} {name}", flaw, right.at_once))
    return noted


def _merged(noted: Iterable[_Noted]) -> list[Finding]:
    """One finding for a flaw that many topics share."""
    subjects: dict[Flaw, dict[str, None]] = {}
    barring = set()
    for subject, flaw, bars_start in noted:
        subjects.setdefault(flaw, {})[subject] = None
        if bars_start:
            barring.add(flaw)
    return [
        Finding(flaw.level, flaw.check, tuple(subjects[flaw]), flaw.problem, flaw.advice, flaw in barring)
        for flaw in sorted(subjects, key=lambda flaw: flaw.level != ERROR)
    ]
