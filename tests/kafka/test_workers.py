import json
import signal
import time
from dataclasses import replace
from fractions import Fraction

import pytest

from processors.model.records import Arrival, Front
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.drivers.runner import locate_all
from streams.kafka.log import Output
from streams.simulator import Conditions, Fault, random_faults, simulate_records, simulate_stream
from streams.wire.arrivals import encode_arrival
from streams.wire.chunks import decode_chunk, encode_chunk
from streams.wire.events import encode_event

START_NS = 1_780_000_000 * NS_PER_S
WEST = Arrival("W", (Front(START_NS + 101_351, 1),))
EAST = Arrival("E", (Front(START_NS + 236_486, 1),))  # with WEST, a fault at 30 km


def content(events):
    """Ids and revisions follow the order of arrival, which Kafka does not keep across sensors."""
    return [{key: value for key, value in event.items() if key not in ("id", "revision")} for event in events]


def without_broker(grid, records):
    events = [json.loads(encode_event(event)) for event in locate_all(grid, records)]
    assert any(event["distance_km"] is not None for event in events)
    return content(sorted(events, key=lambda event: event["time"]))


def stream_with_faults(grid, *times_ms, duration_ms):
    faults = [Fault("L1", 20.0 + ms / 10, START_NS + ms * NS_PER_MS) for ms in times_ms]
    return list(simulate_stream(grid, faults, Conditions(), START_NS, duration_ms * NS_PER_MS, 1000))


def test_kafka_gives_the_same_faults_as_no_broker(site):
    faults = random_faults(site.grid, 5, seed=1)
    records = simulate_records(site.grid, faults)
    worker = site.worker()
    site.publish(records + records[:3])
    events = site.settled_events()
    assert [event["distance_km"] for event in events] == pytest.approx(
        [fault.km for fault in faults], abs=0.3
    )
    assert content(events) == without_broker(site.grid, records)
    captures = {record.key.decode(): decode_chunk(record.value) for record in site.records("captures")}
    assert all(captures[fit["capture"]].sensor == fit["sensor"] for e in events for fit in e["arrivals"])
    assert site.messages("dead-letters") == []
    for topic, words in {"locations": "L1 at", "arrivals": "fronts", "waveforms": "samples at"}.items():
        assert words in site.command("tail", topic, "--no-follow").stdout
    worker.send_signal(signal.SIGTERM)
    assert worker.wait(30) == 0
    assert "Traceback" not in worker.output()


def test_a_silent_sensor_delays_the_answer_by_the_wait_and_revises_it_later(site):
    site.worker("locate", "--wait", "1")
    site.publish([WEST])
    (first,) = site.until(lambda: site.messages("locations"))
    assert not first["complete"]
    arrival, timeout = site.records("arrivals")
    assert json.loads(timeout.value)["type"] == "timeout"
    assert timeout.time_ns - arrival.time_ns >= 0.99 * NS_PER_S
    site.publish([EAST])
    (last,) = site.settled_events()
    assert (last["id"], last["revision"], last["complete"]) == (first["id"], first["revision"] + 1, True)
    assert abs(last["distance_km"] - 30) < 0.01


def test_a_backlog_of_waveforms_is_not_taken_for_silence(site):
    records = simulate_records(site.grid, [Fault("L1", 30.0, START_NS)])
    site.publish([WEST, *(chunk for chunk in records if chunk.sensor == "E")])
    site.worker("locate", "--wait", "0")
    site.catch_up("locate", "arrivals")
    time.sleep(1)
    assert site.messages("locations") == []
    site.worker("detect")
    assert site.settled_events()
    assert [event["complete"] for event in site.messages("locations")] == [True]


def test_a_sensor_that_stops_in_mid_capture_still_counts(site):
    chunks = stream_with_faults(site.grid, 30, duration_ms=32)
    site.worker()
    site.publish(replace(chunk, ends_run=False) for chunk in chunks)
    site.until(lambda: any(event["complete"] for event in site.messages("locations")))
    assert content(site.settled_events()) == without_broker(site.grid, chunks)
    assert all(progress.resume_offset == end for progress, end in site.progress("detect", "waveforms"))


def test_bad_messages_become_dead_letters_and_the_stream_goes_on(site):
    records = simulate_records(site.grid, [Fault("L1", 30.0, START_NS)])
    good = next(chunk for chunk in records if chunk.sensor == "W")
    bad = {
        "not a chunk": Output("waveforms", "W", b"\xff\x00garbage"),
        "does not start": Output("waveforms", "W", None),
        "'X' is not in the grid": Output("waveforms", "X", encode_chunk(replace(good, sensor="X"))),
        "the key must be": Output("waveforms", "E", encode_chunk(good)),
        "too slow": Output("waveforms", "W", encode_chunk(replace(good, rate_hz=Fraction(50)))),
        "not JSON": Output("arrivals", "East", b"{"),
        "not a zone": Output("arrivals", "Nowhere", encode_arrival(WEST)),
        "Stranger": Output("arrivals", "East", encode_arrival(replace(WEST, sensor="Stranger"))),
    }
    site.worker()
    site.send(*bad.values())
    site.publish(records)
    assert content(site.settled_events()) == without_broker(site.grid, records)
    letters = site.messages("dead-letters")
    assert len(letters) == len(bad)
    for words, sent in bad.items():
        letter = next(letter for letter in letters if words in letter["reason"])
        assert (letter["topic"], letter["key"]) == (site.settings.topic(sent.topic), sent.key)
        origin = letter["partition"], letter["offset"]
        assert origin in [
            (r.partition, r.offset) for r in site.records(sent.topic) if r.key.decode() == sent.key
        ]


def test_a_killed_detector_is_taken_over_from_its_trailing_offset(site):
    site.create_topics(partitions=1)
    chunks = stream_with_faults(site.grid, 40, 600, duration_ms=700)
    cut = next(index for index, chunk in enumerate(chunks) if chunk.start_ns > START_NS + 590 * NS_PER_MS)
    detector = site.worker("detect")
    site.publish(chunks[:cut])
    site.catch_up("detect", "waveforms")
    detector.kill()
    ((progress, _),) = site.progress("detect", "waveforms")
    assert 0 < progress.resume_offset < progress.done_offset
    site.publish(chunks[cut:])
    site.worker()
    assert content(site.settled_events()) == without_broker(site.grid, chunks)
    found = []
    locate_all(site.grid, chunks, on_detection=found.append)
    assert sum(not detection.arrival.oscillogram for detection in found) == 4
    sent = [
        record.value for record in site.records("arrivals") if json.loads(record.value)["type"] == "arrival"
    ]
    assert sorted(sent) == sorted(encode_arrival(detection.arrival) for detection in found)


def test_a_locator_killed_in_mid_wait_remembers_the_first_arrival(site):
    locator = site.worker("locate", "--wait", "600")
    site.publish([WEST])
    site.catch_up("locate", "arrivals")
    locator.kill()
    site.publish([EAST])
    site.worker("locate", "--wait", "600")
    assert content(site.settled_events()) == without_broker(site.grid, [WEST, EAST])


def test_workers_join_leave_and_outlive_a_broker_restart(site, broker):
    records = simulate_records(site.grid, random_faults(site.grid, 6, seed=2))
    first = site.worker()
    site.publish(records[:3])
    second = site.worker()
    site.publish(records[3:7])
    first.terminate()
    assert first.wait(30) == 0
    broker.stop()
    broker.start()
    site.publish(records[7:])
    assert content(site.settled_events()) == without_broker(site.grid, records)
    assert second.poll() is None
