"""What the locator takes besides arrivals, what it remembers, and what one step gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from processors.dc.injection import InjectionRequest
from processors.model.events import Event
from processors.model.records import Arrival

# The constants below are design choices, not fitted to data.

# As JSON at its longest: a number with its comma, an escaped character, and a record's names of fields.
_NUMBER_BYTES = 25
_CHARACTER_BYTES = 6
_FIELDS_BYTES = 300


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
    line: str | None = None

    @property
    def characters(self) -> int:
        return len("".join(self.arrivals)) + len(self.arrivals)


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
    foreign_lines: tuple[str, ...] = ()  # its sensors' lines that other zones answer for
    settled_ns: int | None = None  # it was full and gave up its oldest arrivals: earlier events are final


@dataclass(frozen=True, slots=True)
class Step:
    """Publish `events` first. Then store `saved` and delete `dropped`, and only then acknowledge."""

    events: tuple[Event, ...] = ()
    saved: tuple[Episode, ...] = ()
    dropped: tuple[str, ...] = ()  # keys of episodes merged into another, or expired
    requests: tuple[InjectionRequest, ...] = ()  # go out with the events
    rejected: str | None = None  # why the record was not used or solving failed, for the dead-letter topic
    sizes: dict[str, int] = field(default_factory=dict, compare=False)  # `stored_bytes` by key, where known


def stored_bytes(arrivals: Sequence[Arrival], published: Sequence[Published] = ()) -> int:
    """No less than they take as JSON, and about what they take in memory."""
    captures = sum(old.characters for old in published)
    own = (1 + len(published)) * _FIELDS_BYTES + captures * _CHARACTER_BYTES
    return own + sum(map(arrival_bytes, arrivals))


def arrival_bytes(arrival: Arrival) -> int:
    """One arrival's share of `stored_bytes`."""
    records = 1 + len(arrival.fronts)
    numbers = len(arrival.roles) * records
    for trace in filter(None, (arrival.trace, arrival.window)):
        records += 1
        numbers += sum(map(len, trace.values.values())) + len(trace.clipped)
        numbers += 2 * (len(trace.values) + len(trace.before) + len(trace.before_quadrature))
    if arrival.oscillogram:
        records += 1
        numbers += sum(len(values) + 2 for values in arrival.oscillogram.values.values())
    characters = sum(len(text) + 1 for text in (arrival.sensor, arrival.capture or "", *arrival.flags))
    return records * _FIELDS_BYTES + numbers * _NUMBER_BYTES + characters * _CHARACTER_BYTES
