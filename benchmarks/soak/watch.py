"""Sees the cluster from outside through librdkafka, so that no flaw of our own client hides another."""

import json
import logging
import time
from threading import Event, Thread
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from benchmarks.resilience.cluster import PATIENCE_S
from benchmarks.soak.verdict import number_of
from streams.kafka.settings import ALARMS, KafkaSettings

_ANSWER_WAIT_S = 3
_POLL_S = 0.1


class Watch:
    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self.alarmed_s: dict[int, float] = {}  # when each incident's first alarm was read
        self._closing = Event()
        options: dict[str, Any] = {
            "bootstrap.servers": settings.broker,
            "socket.timeout.ms": _ANSWER_WAIT_S * 1000,
            "socket.connection.setup.timeout.ms": _ANSWER_WAIT_S * 1000,
            "reconnect.backoff.max.ms": 1000,
            "logger": logging.Logger("librdkafka", logging.CRITICAL),
        }
        self._admin = AdminClient(options)
        self._consumer = Consumer(
            {
                **options,
                "group.id": "unused",
                "enable.auto.commit": False,
                # It must find a new leader sooner than those whom it times.
                "topic.metadata.refresh.interval.ms": 1000,
                "metadata.max.age.ms": 900_000,
            }
        )
        self._consumer.assign([TopicPartition(settings.topic(ALARMS), 0, OFFSET_BEGINNING)])
        self._thread = Thread(target=self._follow)
        self._thread.start()

    def _follow(self) -> None:
        while not self._closing.is_set():
            message = self._consumer.poll(_POLL_S)
            if message is not None and not message.error():
                self.alarmed_s.setdefault(number_of(json.loads(message.value() or b"")), time.monotonic())

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._consumer.close()

    def _topics(self) -> dict[str, Any]:
        deadline_s = time.monotonic() + PATIENCE_S
        while True:
            try:
                return dict(self._admin.list_topics(timeout=_ANSWER_WAIT_S).topics)
            except KafkaException:
                if time.monotonic() > deadline_s:
                    raise

    def is_in_sync(self) -> bool:
        return all(
            len(partition.isrs) == len(partition.replicas)
            for topic in self._topics().values()
            for partition in topic.partitions.values()
        )

    def leader(self, topic: str, partition: int) -> int:
        return int(self._topics()[self._settings.topic(topic)].partitions[partition].leader)

    def used_partitions(self, topic: str) -> list[int]:
        name = self._settings.topic(topic)
        latest = {
            TopicPartition(name, number): OffsetSpec.latest()  # type: ignore[no-untyped-call]
            for number in self._topics()[name].partitions
        }
        ends = self._admin.list_offsets(latest, request_timeout=PATIENCE_S)
        return sorted(place.partition for place, end in ends.items() if end.result().offset)
