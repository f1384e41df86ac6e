"""State of the release before oscillograms carries on, and messages with the later fields stay readable."""

import json

import pytest

from faultwave import AlarmRules, Fault, simulate_records
from processors.association import Locator
from processors.detection import Detector
from processors.model.timebase import NS_PER_S
from streams.wire.alarms import decode_alarm, decode_alarm_change, encode_alarm
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival
from streams.wire.episodes import decode_state_change
from streams.wire.events import decode_event, encode_event
from streams.wire.limits import BadMessage
from tests.incident import GRID, START_NS
from tests.wire.test_alarms_and_health import only_fields_of
from tests.wire.test_documents import sample


def test_an_episode_of_the_released_locator_is_completed_by_a_new_arrival():
    """It had heard W alone, of a fault at 30 km, and published that."""
    (episode,) = decode_state_change(sample("episodes-v1-one-end.json")).saved
    locator, detector = Locator(GRID), Detector(GRID, "E")
    locator.restore(episode)
    (chunk,) = (
        chunk for chunk in simulate_records(GRID, [Fault("L1", 30.0, START_NS)]) if chunk.sensor == "E"
    )
    (found,) = detector.feed(chunk)
    (event,) = locator.step(episode.zone, found.arrival, START_NS + 60 * NS_PER_S).events
    assert (event.id, event.revision, event.kind) == (episode.published[0].id, 2, "fault")
    assert (event.method, event.complete, event.phases) == ("double_ended", True, "AG")
    assert event.distance_km == pytest.approx(30, abs=0.1)


def test_an_alarm_of_the_released_stage_becomes_permanent():
    (tracked,) = decode_alarm_change(sample("alarm-state-v1.json")).saved
    rules = AlarmRules(GRID)
    rules.restore(tracked)
    message = json.loads(sample("event-v1-follows.json")) | {"follows": tracked.id}
    (alarm,) = rules.step(decode_event(json.dumps(message).encode()), tracked.seen_ns).alarms
    assert (alarm.id, alarm.action, alarm.permanent) == (tracked.id, "update", True)
    assert alarm.revision == tracked.told.revision + 1


@pytest.mark.parametrize(
    ("name", "field", "decode", "encode"),
    [
        ("arrival-v1-oscillogram", "oscillogram", decode_arrival_or_timeout, encode_arrival),
        ("event-v1-reclosed", "reclose", decode_event, encode_event),
        ("event-v1-follows", "follows", decode_event, encode_event),
        ("alarm-v1-permanent", "permanent", decode_alarm, encode_alarm),
    ],
)
def test_the_later_fields_are_still_read(name, field, decode, encode):
    message = sample(f"{name}.json")
    record = decode(message)
    assert getattr(record, field)
    assert only_fields_of(json.loads(message), json.loads(encode(record))) == json.loads(message)


@pytest.mark.parametrize(
    ("reason", "change"),
    [
        ("rate is outside", {"step_ns": 5e6}),
        ("at least one step", {"values": {}}),
        ("0.32 s at most", {"values": {"ia": [0.0] * 1000}}),
        ("same count", {"values": {"ia": [0.0], "ib": []}}),
    ],
)
def test_a_bad_oscillogram_is_refused_with_its_reason(reason, change):
    message = json.loads(sample("arrival-v1-oscillogram.json"))
    message["oscillogram"] |= change
    with pytest.raises(BadMessage, match=reason):
        decode_arrival_or_timeout(json.dumps(message).encode())
