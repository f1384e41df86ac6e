"""What a stage does when a state topic has lost some of what was written to it."""

import logging
import time
from collections.abc import Iterable

from streams.kafka import metrics
from streams.kafka.log import Log, Output, Progress, Record
from streams.kafka.skipped import Unreadable

logger = logging.getLogger(__name__)

GUARD_EVERY_S = 5.0
WRITING_AGAIN = "writing it again from memory"


def report_loss(stage: str, topic: str, remedy: str) -> None:
    logger.warning("%s: its state in the %s topic shrank or was made anew; %s", stage, topic, remedy)
    metrics.LOG_BREAKS.labels(stage, topic).inc()


def passed_over(stage: str, record: Record) -> bool:
    if not isinstance(record.value, Unreadable):
        return False
    logger.warning("%s: passing over state in %s partition %d: %s", stage, *record[:2], record.value.reason)
    metrics.DROPS.labels(stage, "undecodable").inc()
    return True


def resume_offset(stage: str, topic: str, stored_offset: int, committed: Progress) -> int:
    """Where to read the input from, given the offset that the loaded state has reached."""
    if stored_offset < committed.stored_offset:
        if stored_offset:
            report_loss(stage, topic, f"making the rest again from input offset {stored_offset}")
            return stored_offset
        # Reading all of the input again would raise every old alarm again.
        report_loss(stage, topic, "going on without it")
    return max(stored_offset, committed.resume_offset)


class StateCopy:
    """A stage's keys in a compacted topic of one partition, kept so that they can be written again."""

    def __init__(self, log: Log, stage: str, topic: str) -> None:
        self._log = log
        self._stage = stage
        self._topic = topic
        self._values: dict[str, bytes] = {}
        self._least_end = 0
        self._due_s = time.monotonic() + GUARD_EVERY_S

    def note(self, record: Record) -> None:
        self._keep((record.key or b"").decode(errors="replace"), record.value)
        self._least_end = record.offset + 1

    async def write(self, outputs: Iterable[Output]) -> None:
        listed = list(outputs)
        await self._log.deliver(listed)
        self._least_end += len(listed)
        for output in listed:
            self._keep(output.key, output.value)

    async def guard(self) -> None:
        """Call often."""
        if not self._values or time.monotonic() < self._due_s:
            return
        self._due_s = time.monotonic() + GUARD_EVERY_S
        expected, self._least_end = self._least_end, await self._log.end_offset(self._topic, 0)
        if self._least_end < expected:
            report_loss(self._stage, self._topic, WRITING_AGAIN)
            await self.write(Output(self._topic, key, value, 0) for key, value in self._values.items())

    def _keep(self, key: str, value: bytes | None) -> None:
        self._values.pop(key, None)
        if value:
            self._values[key] = value
