"""What a worker process counts. Labels take only values of ours, so no input can multiply the series."""

from typing import Literal

from prometheus_client import Counter, Gauge, Histogram

from streams.kafka.log import Output, Record, dead_letter

DropReason = Literal["malformed", "unknown_sensor", "wrong_key", "unusable", "refused", "undecodable"]

_BUCKETS_S = (0.005, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2, 3, 5, 10, 30, 60, 600)

LAG = Gauge(
    "faultwave_lag_records", "Records that a stage's workers have yet to finish", ["stage", "partition"]
)
LATENCY = Histogram(
    "faultwave_latency_seconds",
    "From the broker's receipt of a record until a stage has handled it",
    ["stage"],
    buckets=_BUCKETS_S,
)
EVENT_LATENCY = Histogram(
    "faultwave_event_latency_seconds", "From a surge until its event's first revision", buckets=_BUCKETS_S
)
ARRIVALS = Counter("faultwave_arrivals", "Arrivals detected")
EVENTS = Counter("faultwave_events", "Event revisions published", ["kind"])
ALARMS = Counter("faultwave_alarms", "Alarm messages published", ["action", "severity"])
HEALTH = Counter("faultwave_health_messages", "Health messages published", ["condition", "state"])
DROPS = Counter("faultwave_drops", "Records that could not be used", ["stage", "reason"])
FORWARDED = Counter("faultwave_forwarded_records", "Records sent on to their key's partition", ["stage"])
LOG_BREAKS = Counter("faultwave_log_breaks", "Times a partition shrank or was made anew", ["stage", "topic"])
WEBHOOK_POSTS = Counter("faultwave_webhook_posts", "Attempts to post an alarm", ["outcome"])


def dropped(stage: str, record: Record, reason: DropReason, text: str) -> Output:
    """Count the record, and return its dead letter."""
    DROPS.labels(stage, reason).inc()
    return dead_letter(stage, record, text)
