"""Each check of the soak, shown to fail on made-up topics."""

import json
import math
import random
from collections import Counter
from itertools import islice, pairwise

import pytest

from benchmarks.soak import judge
from benchmarks.soak.load import SPACING_NS, START_NS, Incident, Place
from benchmarks.soak.strikes import Strike, shuffled_strikes
from benchmarks.soak.trial import Outcome
from processors.model.timebase import format_time

KILL = Strike("broker", "kill")


def message(name, incident, revision, **fields):
    time = format_time(START_NS + incident * SPACING_NS)
    return json.dumps({"id": name, "revision": revision, "time": time, **fields}).encode()


def event(name, incident, revision=1, kind="fault", line="L1", km=20.1):
    return message(name, incident, revision, kind=kind, line=line, distance_km=km)


def alarm(name, incident, revision=1, action="raise", events=None):
    return message(name, incident, revision, action=action, events=events or [name])


def failed_checks(events=(), alarms=(), dead_letters=(), **changes):
    """Of a sound run with a trip and a failed reclose, to which something is added."""
    fields = {
        "sent": [Incident(Place("L1", 20.0), 1), Incident(Place("L1", 20.0), 2)],
        "recoveries_s": [(KILL, 30.0)],
        "waits_s": {"incident 0": 30.0},
        "topics": {
            "locations": [*events, event("a", 0), event("b", 1), event("c", 1)],
            "alarms": [*alarms, alarm("a", 0), alarm("b", 1), alarm("b", 1, 2, "update", ["b", "c"])],
            "dead-letters": list(dead_letters),
        },
    }
    return {name for name, found in judge(Outcome(**fields | changes)).items() if found}


def test_unchanged_repeats_and_revisions_pass():
    assert not failed_checks([event("a", 0), event("a", 0, 2, km=20.2)], [alarm("a", 0)])


@pytest.mark.parametrize(
    ("check", "flaw"),
    [
        ("Lost faults", {"sent": [Incident(Place("L1", 20.0), faults) for faults in (1, 2, 1)]}),
        ("Lost faults", {"events": [event("c", 1, 2, "retracted")]}),
        ("Lost faults", {"events": [event("a", 0, 2, line="L2")]}),
        ("Lost faults", {"events": [event("a", 0, 2, km=22.0)]}),
        ("Lost faults", {"events": [event("a", 0, 2, km=None)]}),
        ("Lost faults", {"alarms": [alarm("a", 0, 2, "clear")]}),
        ("Lost faults", {"alarms": [alarm("b", 1, 3, "update")]}),
        ("Extra faults", {"events": [event("d", 0)]}),
        ("Extra faults", {"events": [event("d", 7)]}),
        ("Doubled alarms", {"alarms": [alarm("c", 1), alarm("c", 1, 2, "clear")]}),
        ("Doubled alarms", {"alarms": [alarm("a", 0, 2, "clear"), alarm("a", 0, 3)]}),
        ("Revisions with two contents", {"events": [event("a", 0, km=20.2)]}),
        ("Revisions with two contents", {"alarms": [alarm("b", 1, events=["b", "c"])]}),
        ("Slow recoveries", {"recoveries_s": [(KILL, 30.1), (KILL, 1.0)]}),
        ("Late alarms", {"waits_s": {"incident 0": math.inf}}),
        ("Dead letters", {"dead_letters": [b"{}"]}),
        ("Stalls", {"stalls": ["the publisher ended"]}),
    ],
)
def test_each_flaw_fails_its_own_check(check, flaw):
    assert failed_checks(**flaw) == {check}


def test_a_seed_fixes_the_strikes_and_every_kind_gets_its_share():
    first, again, other = (list(islice(shuffled_strikes(random.Random(seed)), 96)) for seed in (1, 1, 2))
    assert first == again != other
    assert list(Counter(first).values()) == [6] * 16
    assert all(earlier.target != later.target for earlier, later in pairwise(first))
