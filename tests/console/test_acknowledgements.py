"""The store's log of acknowledgements."""

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from faultwave.console.feeds import LocalFeed
from faultwave.console.store import Batch, Store
from processors.alarms import Alarm
from processors.model.timebase import NS_PER_S
from streams.wire.acknowledgements import Acknowledgement, decode_acknowledgement, encode_acknowledgement
from streams.wire.limits import BadMessage
from tests.console.test_store import FAULT, GRID

MARCH_NS = 1_772_323_200 * NS_PER_S
ENTRY = Acknowledgement("a", 1, "acknowledge", 1, MARCH_NS, "first")


def alarm(name, second, severity="major"):
    place = FAULT.line, 40.0, 0.15
    time_ns = MARCH_NS + second * NS_PER_S
    return Alarm(
        name, 1, "raise", severity, f"Fault {name}", time_ns, *place, "AG", "no", (), (), (name,), name
    )


def revised(revision, action="update"):
    return replace(alarm("a", 1), revision=revision, action=action)


@pytest.mark.parametrize(
    ("messages", "waits", "by"),
    [
        ([revised(1), ENTRY, replace(ENTRY, time_ns=MARCH_NS + 1, by="second")], False, "first"),
        ([revised(1), ENTRY, replace(ENTRY, action="undo", sequence=2, time_ns=0)], True, None),
        ([revised(1), replace(ENTRY, action="undo", sequence=2), replace(ENTRY, sequence=3)], False, "first"),
        ([revised(1), replace(ENTRY, sequence=2), replace(ENTRY, action="undo", sequence=2)], True, None),
        ([revised(1), revised(2), ENTRY], True, "first"),
        ([revised(1), revised(2), replace(ENTRY, revision=2)], False, "first"),
        ([revised(1), revised(2), replace(ENTRY, revision=9)], True, None),
        ([revised(1), revised(2, "clear"), replace(ENTRY, action="undo")], False, None),
    ],
)
def test_any_order_and_any_repeat_give_the_same_state(tmp_path, messages, waits, by):
    store = Store(tmp_path)
    for number, order in enumerate(itertools.permutations(messages)):
        for message in (*order, order[0]):
            if isinstance(message, Alarm):
                store.add(Batch(alarms=[replace(message, id=str(number))]))
            else:
                store.add(Batch(acknowledgements=[replace(message, alarm=str(number))]))
    listed = store.alarms(9, 9)["open" if waits else "closed"]
    assert [(one["acknowledged"] or {}).get("by") for one in listed] == [by] * 6
    assert store.unsent_acknowledgements(9) == {}


def test_only_what_changes_the_latest_revision_is_entered(tmp_path):
    store = Store(tmp_path)
    store.add(Batch(alarms=[revised(2)]))
    assert not store.acknowledge("a", 1, "", "undo")
    assert not store.acknowledge("b", 2, "")
    for action in ("undo", "acknowledge", "acknowledge", "undo", "undo", "acknowledge"):
        assert store.acknowledge("a", 2, "", action)
    entries = [(one.action, one.sequence) for one in Store(tmp_path).unsent_acknowledgements(9).values()]
    assert entries == [("acknowledge", 1), ("undo", 2), ("acknowledge", 3)]


def test_an_old_alarm_acknowledged_last_is_the_first_of_those_dealt_with(tmp_path):
    store = Store(tmp_path)
    store.add(Batch(alarms=[alarm("old", 1), alarm("new", 2)]))
    for name in ("new", "old"):
        store.acknowledge(name, 1, "")
    assert [one["id"] for one in store.alarms(1, 1)["closed"]] == ["old"]


def test_a_released_store_s_acknowledgement_is_sent_once_and_can_be_undone(tmp_path):
    shutil.copy(Path(__file__).parent / "samples/store-v1.sqlite", tmp_path / "console.sqlite")
    ((number, entry),) = Store(tmp_path).unsent_acknowledgements(9).items()
    assert (entry.action, entry.by) == ("acknowledge", "desk 2")
    Store(tmp_path).mark_sent([number])
    store = Store(tmp_path)
    assert store.unsent_acknowledgements(9) == {}
    assert store.acknowledge(entry.alarm, entry.revision, "", "undo")
    assert entry.alarm in [one["id"] for one in Store(tmp_path).alarms(9, 9)["open"]]


def test_an_event_leads_to_the_alarm_that_holds_it(tmp_path):
    store = Store(tmp_path)
    feed, repeat = LocalFeed(GRID, store), replace(FAULT, id="b", time_ns=FAULT.time_ns + NS_PER_S)
    feed.on_events([FAULT, replace(repeat, distance_km=60.0), replace(FAULT, id="c", kind="disturbance")])
    assert [store.alarm_of_event(name)["id"] for name in "ab"] == ["a", "b"]
    feed.on_events([replace(repeat, revision=2)])
    assert [store.alarm_of_event("b")] == store.alarms(9, 9)["open"]
    assert store.alarm_of_event("c") is store.alarm_of_event("d") is None


@pytest.mark.parametrize(
    "change", [{"revision": 0}, {"sequence": 2**63}, {"by": "x" * 101}, {"action": "ok"}]
)
def test_a_message_that_no_console_could_have_sent_is_refused(change):
    with pytest.raises(BadMessage):
        decode_acknowledgement(encode_acknowledgement(replace(ENTRY, **change)))
