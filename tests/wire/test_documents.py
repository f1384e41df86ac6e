import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from processors.association.records import Episode, Published, Timeout
from processors.model.records import Arrival, Front, Trace
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival, encode_timeout
from streams.wire.episodes import StateChange, StateEncoder, decode_state_change, encode_state_change
from streams.wire.limits import BadMessage

HERE = Path(__file__).parent
TIME_NS = 1772323241119500222
ARRIVAL = Arrival(
    sensor="M1",
    fronts=(Front(TIME_NS, 1, 812.5, 40.0, 1500.0, (812.5, -406.0, -406.5)),),
    quantity="current",
    roles=("ia", "ib", "ic"),
    noise=1.5,
    end_ns=1772323241122900222,
    trace=Trace(1772323241119000000, 50000.0, {"ia": (1.0, 2.0)}),
    clock_error_ns=100,
    flags=("clipped",),
)


def sample(name):
    return (HERE / "samples" / name).read_bytes()


def test_arrival_version_1():
    assert decode_arrival_or_timeout(sample("arrival-v1.json")) == ARRIVAL
    assert decode_arrival_or_timeout(encode_arrival(ARRIVAL)) == ARRIVAL


def test_timeout_version_1():
    assert decode_arrival_or_timeout(sample("timeout-v1.json")) == Timeout("North/1")
    assert decode_arrival_or_timeout(encode_timeout(Timeout("a"))) == Timeout("a")


def test_episodes_version_1():
    arrival = Arrival("M1", (Front(TIME_NS),))
    published = Published("e1", 2, 1772323241119400000, "5f1c", (arrival.id,))
    episode = Episode("North/1", "North", (arrival,), (published,), 1772323242000000000, None)
    change = StateChange(8, (episode,), ("North/0",))
    assert decode_state_change(sample("episodes-v1.json")) == change
    assert decode_state_change(encode_state_change(change)) == change


def test_an_episode_that_grows_is_encoded_as_it_would_be_afresh():
    encoder, arrivals = StateEncoder(), ()
    for number in range(4):
        arrivals = (*arrivals[-2:], replace(ARRIVAL, noise=float(number)))
        change = StateChange(number, (Episode("North/1", "North", arrivals, (), 0, None),))
        assert encoder.encode(change) == encode_state_change(change)
        encoder.end_batch()


def test_the_arrival_in_the_manual_is_read():
    example = re.search(r"```json\n(.*?)```", (HERE / "../../docs/publishing.md").read_text(), re.DOTALL)[1]
    assert decode_arrival_or_timeout(example.encode()) == Arrival("M1", (Front(TIME_NS, 1),))


def test_numpy_numbers_keep_every_digit():
    arrival = replace(ARRIVAL, fronts=(Front(np.int64(TIME_NS), 1, np.float64(1) / 3),))
    assert decode_arrival_or_timeout(encode_arrival(arrival)) == arrival


def changed(**changes):
    return json.dumps(json.loads(sample("arrival-v1.json")) | changes).encode()


def test_a_field_of_a_later_release_is_passed_over():
    assert decode_arrival_or_timeout(changed(colour="red")) == ARRIVAL


REFUSED = [
    ("not JSON", b"\xff"),
    ("not JSON", b"[" * 100_000),
    ("not JSON", changed(noise=float("nan"))),
    ("not a JSON object", b"[]"),
    ("at most", changed(sensor="x" * 300_000)),
    ("schema 2", changed(schema=2)),
    ("not arrival or timeout", changed(type="episodes")),
    ("noise", changed(noise="NaN")),
    ("noise", changed(noise=1e300)),
    ("no fronts", changed(fronts=[])),
    ("fronts.0.time_ns", changed(fronts=[{"time_ns": float(TIME_NS)}])),
    ("1900 to 2199", changed(fronts=[{"time_ns": 2**63 - 1}])),
    ("time order", changed(fronts=[{"time_ns": 2}, {"time_ns": 1}])),
    ("polarity", changed(fronts=[{"time_ns": 2, "polarity": 7}])),
    ("steps", changed(fronts=[{"time_ns": 2, "steps": [1.0]}])),
    ("negative", changed(fronts=[{"time_ns": 2, "error_ns": -1}])),
    ("positive step", changed(trace={"start_ns": 0, "step_ns": 0, "values": {}})),
]


@pytest.mark.parametrize(("reason", "message"), REFUSED, ids=[reason for reason, _ in REFUSED])
def test_a_bad_arrival_is_refused_with_its_reason(reason, message):
    with pytest.raises(BadMessage, match=reason):
        decode_arrival_or_timeout(message)
