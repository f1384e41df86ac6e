"""Where the broker is, and how the topics are named and laid out."""

from dataclasses import dataclass
from typing import Any

from streams.kafka.security import Security
from streams.kafka.tuning import Tuning

DEFAULT_PREFIX = "faultwave."

DETECT = "detect"
LOCATE = "locate"
ALARM = "alarm"
STAGES = (DETECT, LOCATE, ALARM)
WEBHOOK = "webhook"  # runs beside the alarm stage, in a consumer group of its own

WAVEFORMS = "waveforms"
ARRIVALS = "arrivals"
CAPTURES = "captures"
LOCATIONS = "locations"
ALARMS = "alarms"
ACKNOWLEDGEMENTS = "acknowledgements"
HEALTH = "health"
INJECTION_REQUESTS = "injection-requests"
DEAD_LETTERS = "dead-letters"
EPISODES = "episodes"
ALARM_STATE = "alarm-state"
HEALTH_STATE = "health-state"
# Faults are located and alarmed with these alone, and an older installation has no others.
NEEDED_TOPICS = (
    WAVEFORMS,
    ARRIVALS,
    CAPTURES,
    LOCATIONS,
    ALARMS,
    HEALTH,
    INJECTION_REQUESTS,
    DEAD_LETTERS,
    EPISODES,
    ALARM_STATE,
    HEALTH_STATE,
)
TOPICS = (*NEEDED_TOPICS, ACKNOWLEDGEMENTS)
COMPACTED = (EPISODES, ALARM_STATE, HEALTH_STATE)

# Samples are cut to fit a stock broker's limit of 1 MiB a message.
MAX_CHUNK_BYTES = 1_000_000
# An episode of a large network cannot be cut, so our own topics allow more.
MAX_MESSAGE_BYTES = 16 * 1024 * 1024
# The least that a topic must take: a chunk, its key and Kafka's framing.
MIN_MESSAGE_BYTES = MAX_CHUNK_BYTES + 4096
USUAL_REPLICATION = 3

# A first answer comes this long after an arrival, however many sensors stay silent.
DEFAULT_WAIT_S = 2.0

# Each worker on a host serves its metrics on the first of these that is free.
METRICS_PORTS = range(9464, 9528)


class BrokerError(Exception):
    """Kafka cannot be reached or refused something. The text is for users."""


@dataclass(frozen=True, slots=True)
class KafkaSettings:
    broker: str  # host:port, or several with commas
    prefix: str = DEFAULT_PREFIX
    security: Security = Security()  # noqa: RUF009 (frozen)
    tuning: Tuning = Tuning()  # noqa: RUF009 (frozen)

    def topic(self, name: str) -> str:
        return self.prefix + name

    def group(self, stage: str) -> str:
        return self.prefix + stage

    @property
    def servers(self) -> list[str]:
        return self.broker.split(",")

    def client_options(self) -> dict[str, Any]:
        """What every aiokafka client needs in order to connect."""
        return {
            "bootstrap_servers": self.servers,
            **self.tuning.connection_options(),
            **self.security.client_options(),
        }


@dataclass(frozen=True, slots=True)
class TopicLayout:
    """Applies to topics that do not exist yet."""

    partitions: int | None = None  # None: from the grid's sensors and zones
    replication: int | None = None  # None: three, or every broker where there are fewer, up or down
    waveform_retention_h: float = 6.0
    retention_h: float = 24.0 * 90
    max_message_bytes: int = MAX_MESSAGE_BYTES
