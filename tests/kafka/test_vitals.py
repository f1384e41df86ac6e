"""What /readyz and /livez answer."""

import pytest

from streams.kafka.vitals import BROKER_AWAY_S, STALLED_S, STUCK_S, Vitals

END = 10_000


def joined(stage="detect"):
    vitals = Vitals([stage], lambda: False, 0)
    vitals.assigned(stage, [0, 1])
    return vitals


def verdicts(vitals, span_s, probe=lambda now_s: None):
    for now_s in range(int(span_s) + 2):
        probe(now_s)
        vitals.broker_answered(now_s)
    return vitals.why_not_ready(now_s), vitals.why_not_live(now_s)


def test_an_absent_broker_ends_readiness_and_later_liveness():
    vitals, away = joined(), "Kafka does not answer"
    vitals.broker_answered(0)
    seen = [(vitals.why_not_ready(s), vitals.why_not_live(s)) for s in (1, BROKER_AWAY_S + 1, STUCK_S + 1)]
    assert seen == [(None, None), (away, None), (away, away)]


@pytest.mark.parametrize(("span_s", "is_live"), [(STALLED_S, True), (STUCK_S, False)])
def test_one_partition_that_stands_still_fails_the_probes_until_it_moves(span_s, is_live):
    vitals, stalled = joined(), "detect makes no progress in partition 1"

    def probe(now_s):
        vitals.measured("detect", 0, now_s, END, now_s)
        vitals.measured("detect", 1, 5, END, now_s)

    assert verdicts(vitals, span_s, probe) == (stalled, None if is_live else stalled)
    assert verdicts(vitals, span_s, lambda s: vitals.measured("detect", 1, 6 + s, END, s))[1] is None


@pytest.mark.parametrize(
    ("stage", "partition", "done_at"),
    [
        pytest.param("detect", 0, lambda _: END, id="idle"),
        pytest.param("detect", 0, lambda now_s: now_s, id="working off a backlog"),
        pytest.param("detect", 2, lambda _: 5, id="another worker's partition"),
        pytest.param("webhook", 0, lambda _: 5, id="the webhook's receiver is down"),
    ],
)
def test_a_healthy_worker_passes(stage, partition, done_at):
    vitals = joined(stage)
    found = verdicts(vitals, 2 * STUCK_S, lambda s: vitals.measured(stage, partition, done_at(s), END, s))
    assert found == (None, None)


def test_a_step_or_a_join_that_never_ends_fails_both():
    busy, outside = joined(), Vitals(["locate"], lambda: False, 0)
    busy.busy_since_s["detect"] = 0
    assert verdicts(busy, STUCK_S) == ("detect is stuck",) * 2
    assert verdicts(outside, STUCK_S) == ("not yet in its consumer group: locate",) * 2
