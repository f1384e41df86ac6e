"""What the locator takes besides arrivals, what it remembers, and what one step gives."""

from dataclasses import dataclass

from processors.dc.injection import InjectionRequest
from processors.events import Event
from processors.records import Arrival


@dataclass(frozen=True, slots=True)
class Timeout:
    """The wait for an episode's silent sensors is over.

    It travels in the same log as the arrivals, so the log decides which came first, and decides it
    the same way after a crash. One for an episode that no longer waits changes nothing.
    """

    episode: str


@dataclass(frozen=True, slots=True)
class Published:
    """As much of an event's last revision as it takes to revise or retract it."""

    id: str
    revision: int
    time_ns: int
    digest: str
    arrivals: tuple[str, ...]  # empty once retracted
    complete: bool = True


@dataclass(frozen=True, slots=True)
class Episode:
    """Arrivals of one zone that may share a cause, and the events published from them."""

    key: str
    zone: str
    arrivals: tuple[Arrival, ...]
    published: tuple[Published, ...]
    received_ns: int  # log time of its latest arrival
    waiting_since_ns: int | None  # log time of the oldest arrival that no event shows yet
    late: bool = False  # it came after the episodes of its time had expired
    expired_to_ns: int | None = None  # only on a zone's marker, which has no arrivals
    asked_converter: str | None = None  # only on a converter's marker; it was asked at `received_ns`


@dataclass(frozen=True, slots=True)
class Step:
    """Publish `events` first. Then store `saved` and delete `dropped`, and only then acknowledge."""

    events: tuple[Event, ...] = ()
    saved: tuple[Episode, ...] = ()
    dropped: tuple[str, ...] = ()  # keys of episodes merged into another, or expired
    requests: tuple[InjectionRequest, ...] = ()  # go out with the events
    rejected: str | None = None  # why the record was not used, for the dead-letter topic
