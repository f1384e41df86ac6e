"""The locate stage: arrivals in, location events out."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from processors.association import Locator
from processors.association.ledger import MAX_EPISODE_BYTES
from processors.association.records import Step, Timeout
from processors.grid import Grid
from processors.model.events import Event
from processors.model.timebase import NS_PER_S
from processors.monitoring.health import EventHealth
from streams.kafka import metrics, state_loss
from streams.kafka.detectors_progress import DetectorsProgress
from streams.kafka.health import health_output
from streams.kafka.log import Log, Output, Progress, Record
from streams.kafka.settings import (
    ARRIVALS,
    EPISODES,
    INJECTION_REQUESTS,
    LOCATE,
    LOCATIONS,
    MAX_MESSAGE_BYTES,
)
from streams.kafka.stage import Stage
from streams.kafka.stages.episode_store import EpisodeStore, Unsaved
from streams.kafka.stages.warm_up import warm_up_locator
from streams.kafka.trail import mark_of
from streams.wire.arrivals import decode_arrival_or_timeout, encode_timeout
from streams.wire.events import encode_event, encode_request
from streams.wire.limits import BadMessage

# Outlasts the takeover of a dead detector. After it, an answer that may be revised is better than none.
MAX_HOLD_S = 60.0
# An event goes out at once, unless others did within this time. In a storm they then share a round trip.
_SEND_EVERY_S = 0.025


def locate_stage(grid: Grid, wait_s: float, state_bytes: int = MAX_MESSAGE_BYTES) -> Stage:
    work = partial(LocatePartition, grid, wait_s, state_bytes=state_bytes)
    may_move = partial(_is_arrival, {zone.encode() for zone in grid.zone_of.values()})
    return Stage(
        LOCATE, ARRIVALS, work, warm_up=partial(warm_up_locator, grid), may_move=may_move, hurry=_send_events
    )


async def _send_events(partitions: Sequence["LocatePartition"]) -> int:
    for partition in partitions:
        await partition.send()
    return 1


def _is_arrival(zones: set[bytes], record: Record) -> bool:
    """A timeout belongs with its episode, wherever that is."""
    try:
        return record.key in zones and not isinstance(decode_arrival_or_timeout(record.value), Timeout)
    except BadMessage:
        return False


@dataclass(slots=True)
class _Wait:
    """Timed by our own clock from when we saw it start, so the broker's clock need not agree with ours."""

    due_s: float
    # Where the topics ended when the wait ran out: a silent sensor may only be queued before there.
    waveform_ends: dict[int, int] | None = None
    arrivals_end: int = 0
    timed_out: bool = False


class LocatePartition:
    def __init__(
        self, grid: Grid, wait_s: float, log: Log, number: int, state_bytes: int = MAX_MESSAGE_BYTES
    ) -> None:
        self._wait_s = wait_s
        self._log = log
        self._number = number
        self._zones = {zone.encode(): zone for zone in grid.zone_of.values()}
        # Under a smaller message cap, the limits on the state shrink with it.
        self._cap_share = state_bytes / MAX_MESSAGE_BYTES
        self._locator = Locator(grid, max_episode_bytes=round(self._cap_share * MAX_EPISODE_BYTES))
        self._detectors = DetectorsProgress(log)
        self._store = EpisodeStore(log, number)
        self._waits: dict[str, _Wait] = {}
        self._health = EventHealth()
        self._outputs: list[Output] = []
        self._events: list[Event] = []  # those among the outputs
        self._sent_s = -math.inf
        self._unsaved = Unsaved(self._cap_share)
        self._last: Record | None = None  # of those in `_unsaved`

    async def recover(self, committed: Progress) -> int:
        episodes, _ = await self._store.load()
        if committed.rewound_to is not None:
            await self._store.rewind(committed.rewound_to)
        for episode in episodes:
            self._locator.restore(episode)
        return state_loss.resume_offset(LOCATE, EPISODES, self._store.next_offset, committed)

    async def handle(self, record: Record) -> None:
        step, drop_reason = self._step(record)
        outputs = [Output(LOCATIONS, event.id, encode_event(event)) for event in step.events]
        outputs += [
            Output(INJECTION_REQUESTS, request.line, encode_request(request)) for request in step.requests
        ]
        outputs += [
            health_output(found)
            for event in step.events
            for found in self._health.step(event, record.time_ns)
        ]
        if step.rejected:
            outputs.append(metrics.dropped(LOCATE, record, drop_reason, step.rejected))
        if not self._unsaved.add(step, record.offset + 1):
            await self.settle()
            self._unsaved.add(step, record.offset + 1)
        self._last = record
        self._outputs += outputs
        self._events += step.events
        for episode in step.saved:
            if episode.waiting_since_ns is None:
                self._waits.pop(episode.key, None)
        if time.monotonic() - self._sent_s >= _SEND_EVERY_S:
            await self.send()

    async def settle(self) -> None:
        await self.send()
        unsaved, self._unsaved = self._unsaved, Unsaved(self._cap_share)
        if self._last and (change := unsaved.change(str(mark_of(self._last)))):
            await self._store.save(change)

    async def send(self) -> None:
        if not self._outputs:
            return
        await self._log.deliver(self._outputs)
        for event in self._events:
            metrics.EVENTS.labels(event.kind).inc()
            if event.revision == 1:
                metrics.EVENT_LATENCY.observe(max(0, time.time_ns() - event.time_ns) / NS_PER_S)
        self._outputs, self._events, self._sent_s = [], [], time.monotonic()

    def _step(self, record: Record) -> tuple[Step, metrics.DropReason]:
        try:
            content = decode_arrival_or_timeout(record.value)
        except BadMessage as error:
            return Step(rejected=str(error)), "malformed"
        if isinstance(content, Timeout):  # its episode knows the zone, which the grid may no longer have
            return self._locator.step("", content, record.time_ns), "unusable"
        zone = self._zones.get(record.key or b"")
        if zone is None:
            return Step(rejected="the key is not a zone of the grid"), "wrong_key"
        return self._locator.step(zone, content, record.time_ns), "unusable"

    async def attend(self, next_offset: int) -> None:
        """Write a `Timeout` for each wait that is over, unless the silence may be a backlog."""
        await self._store.guard()
        now_s = time.monotonic()
        waiting = self._locator.waiting()
        self._waits = {key: self._waits.get(key) or _Wait(now_s + self._wait_s) for key in waiting}
        due = {key: wait for key, wait in self._waits.items() if wait.due_s <= now_s and not wait.timed_out}
        if not due:
            return
        waveform_ends, detected = await self._detectors.ask()
        arrivals_end = await self._log.end_offset(ARRIVALS, self._number)
        timeouts = []
        for key, wait in due.items():
            if not self._log.is_steady and now_s < wait.due_s + MAX_HOLD_S:
                wait.waveform_ends = None
                continue
            if wait.waveform_ends is None:
                wait.waveform_ends, wait.arrivals_end = waveform_ends, arrivals_end
            detectors_lag = any(
                number in detected and detected[number].done_offset < end
                for number, end in wait.waveform_ends.items()
            )
            if next_offset >= wait.arrivals_end and (not detectors_lag or now_s > wait.due_s + MAX_HOLD_S):
                wait.timed_out = True
                timeouts.append(
                    Output(ARRIVALS, waiting[key].zone, encode_timeout(Timeout(key)), self._number)
                )
        await self._log.deliver(timeouts)

    def progress(self, next_offset: int) -> Progress:
        return Progress(next_offset, next_offset, self._store.next_offset, self._store.mark)
