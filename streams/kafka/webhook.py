"""Posts alarms to a receiver, in order and at least once.

It reads the alarms topic in a consumer group of its own, whose offset stays at the first alarm not yet
delivered. So the topic is the queue: a dead receiver costs no memory and holds up no other stage.
"""

import asyncio
import logging
import time
from collections import deque
from functools import partial
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import quote

import aiohttp

from streams.kafka import metrics
from streams.kafka.log import Log, Progress, Record
from streams.kafka.settings import ALARMS, WEBHOOK
from streams.kafka.skipped import Unreadable
from streams.kafka.stage import Stage
from streams.kafka.webhook_settings import Webhook
from streams.wire.alarms import decode_alarm
from streams.wire.limits import BadMessage

logger = logging.getLogger(__name__)

FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 30.0
# A receiver's Retry-After is obeyed up to this.
LONGEST_ASKED_WAIT_S = 300
# These refuse one alarm's content, so retrying for good would keep every later alarm from the receiver.
_REFUSALS = (HTTPStatus.BAD_REQUEST, HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.UNPROCESSABLE_ENTITY)
MAX_REFUSALS = 8
_READ_AHEAD = 64


class Answer(NamedTuple):
    problem: str | None = None
    is_refusal: bool = False
    wait_s: float = 0.0


def webhook_stage(webhook: Webhook) -> Stage:
    return Stage(WEBHOOK, ALARMS, partial(WebhookPartition, webhook))


async def post(webhook: Webhook, body: bytes, key: str) -> Answer:
    """One attempt. An error's own text is never passed on, because it can quote the URL."""
    headers = {"Content-Type": "application/json", "Idempotency-Key": key, "User-Agent": "faultwave"}
    if webhook.token:
        headers["Authorization"] = f"Bearer {webhook.token}"
    try:
        async with (
            asyncio.timeout(webhook.timeout_s),
            aiohttp.ClientSession() as session,
            session.post(webhook.url, data=body, headers=headers, allow_redirects=False) as response,
        ):
            status, asked = response.status, response.headers.get("Retry-After", "")
    except TimeoutError:
        return Answer(f"no answer in {webhook.timeout_s:g} s")
    except aiohttp.ClientSSLError:
        return Answer("TLS failed: is its certificate trusted?")
    except (aiohttp.ClientError, OSError, ValueError) as error:
        return Answer(f"no connection ({type(error).__name__})")
    if HTTPStatus.OK <= status < HTTPStatus.MULTIPLE_CHOICES:
        return Answer()
    wait_s = min(float(asked), LONGEST_ASKED_WAIT_S) if asked.isdecimal() else 0.0
    return Answer(f"HTTP status {status}", status in _REFUSALS, wait_s)


class WebhookPartition:
    def __init__(self, webhook: Webhook, log: Log, number: int) -> None:
        self._webhook = webhook
        self._log = log
        self._number = number
        self._read_offset = 0
        self._queue: deque[Record] = deque()
        self._attempt: asyncio.Task[Answer] | None = None
        self._not_before_s = 0.0
        self._retry_s = FIRST_RETRY_S
        self._refusals = 0
        self._problem: str | None = None

    async def recover(self, committed: Progress) -> int:
        self._read_offset = committed.resume_offset
        return committed.resume_offset

    async def handle(self, record: Record) -> None:
        """`attend` reads it back when its turn comes."""

    async def attend(self, next_offset: int) -> None:
        """Never waits for the receiver: that would hold up a rebalance or a stop."""
        if self._attempt:
            if not self._attempt.done():
                return
            answer, self._attempt = self._attempt.result(), None
            await self._settle(answer)
        if not self._queue and self._read_offset < next_offset:
            await self._read_ahead(next_offset)
        if self._queue and time.monotonic() >= self._not_before_s:
            await self._start(self._queue[0])

    async def settle(self) -> None:
        """`handle` leaves nothing over."""

    def progress(self, next_offset: int) -> Progress:
        offset = self._queue[0].offset if self._queue else self._read_offset
        return Progress(offset, offset)

    async def _read_ahead(self, next_offset: int) -> None:
        start = max(self._read_offset, await self._log.first_offset(ALARMS, self._number))
        if expired := start - self._read_offset:
            logger.warning("webhook: %d alarms passed their retention undelivered", expired)
            metrics.DROPS.labels(WEBHOOK, "expired").inc(expired)
        stop = max(start, min(next_offset, start + _READ_AHEAD))
        async for record in self._log.read(ALARMS, self._number, start, stop):
            if not isinstance(record.value, Unreadable):  # that has its dead letter already
                self._queue.append(record)
        self._read_offset = stop

    async def _start(self, record: Record) -> None:
        try:
            alarm = decode_alarm(record.value)
        except BadMessage as error:
            await self._log.deliver([metrics.dropped(WEBHOOK, record, "malformed", str(error))])
            self._queue.popleft()
            return
        self._not_before_s = time.monotonic() + 60 / self._webhook.per_minute
        self._attempt = asyncio.create_task(
            post(self._webhook, record.value, f"{quote(alarm.id)}/{alarm.revision}")
        )

    async def _settle(self, answer: Answer) -> None:
        metrics.WEBHOOK_POSTS.labels("failed" if answer.problem else "delivered").inc()
        if answer.problem != self._problem:
            if answer.problem:
                logger.warning("webhook: %s; alarms wait, and it is tried again", answer.problem)
            else:
                logger.info("webhook: the receiver takes alarms again")
            self._problem = answer.problem
        self._refusals += answer.is_refusal
        if self._refusals >= MAX_REFUSALS:
            reason = f"the webhook's receiver refused it {MAX_REFUSALS} times with {answer.problem}"
            await self._log.deliver([metrics.dropped(WEBHOOK, self._queue[0], "refused", reason)])
        elif answer.problem:
            self._not_before_s = max(self._not_before_s, time.monotonic() + max(self._retry_s, answer.wait_s))
            self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)
            return
        self._queue.popleft()
        self._retry_s, self._refusals = FIRST_RETRY_S, 0
