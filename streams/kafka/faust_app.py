"""Runs one stage as a Faust app. All that depends on the insides of Faust is in this file.

Faust joins the group, shares out the partitions and fetches their records. Its acks are off: the
stage says which offsets are safe, because Faust would commit past a held or failed record. Each fetch
goes to the stage whole, because an agent's queue costs more a record than the detector does.
"""

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from tempfile import TemporaryDirectory
from typing import Any

import faust
import faust.app
from aiokafka import TopicPartition
from aiokafka.errors import ConsumerStoppedError, KafkaError
from faust.transport.drivers import aiokafka as driver

from streams.kafka.clients import CLOSE_WAIT_S, Consumer
from streams.kafka.lease import Lease
from streams.kafka.log import Progress, open_log, record_of
from streams.kafka.settings import BrokerError, KafkaSettings
from streams.kafka.stage import Stage, StageRunner
from streams.kafka.vitals import Vitals

logger = logging.getLogger(__name__)
_faust_logger = logging.getLogger("faust.consumer")  # or the subclasses below would log as our own code

# The probes tell of a stuck worker long before this takes it out of its group.
_MAX_POLL_MS = 1_000_000
_FETCH_POLL_S = 1.0
_HURRIED_POLL_S = 0.004
_ATTEND_EVERY_S = 0.1
# The locator learns from the detectors' commits that they have caught up, so this adds to its wait.
_COMMIT_EVERY_S = 0.2
_COMMIT_WAIT_S = 5.0


def _on_unclaimed_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """A commit that we stopped waiting for runs on, and its failure deserves no traceback."""
    if isinstance(context.get("exception"), KafkaError):
        logger.debug("an abandoned request failed: %r", context["exception"])
    else:
        loop.default_exception_handler(context)


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    logger = _faust_logger

    def _create_worker_consumer(self, transport: Any) -> Any:
        """Faust's own would take few of our settings."""
        app: Any = self.app
        options = app.kafka.tuning.member_options()
        return Consumer(app.kafka, group_id=app.conf.id, max_poll_interval_ms=_MAX_POLL_MS, **options)

    async def on_start(self) -> None:
        asyncio.get_running_loop().set_exception_handler(_on_unclaimed_error)
        await super().on_start()
        consumer: Any = self._ensure_consumer()
        app: Any = self.app
        heartbeat = consumer._coordinator._do_heartbeat

        async def renewing_heartbeat() -> bool:
            asked_s = time.monotonic()
            is_member: bool = await heartbeat()
            if is_member:
                app.runner.lease.renew(asked_s)
            return is_member

        consumer._coordinator._do_heartbeat = renewing_heartbeat

    async def on_thread_stop(self) -> None:
        with suppress(asyncio.CancelledError):  # aiokafka lets it out when it stops with the broker down
            await super().on_thread_stop()


class _Consumer(driver.Consumer):
    logger = _faust_logger

    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def _drain_messages(self, fetcher: Any) -> None:
        """The next fetch is under way in the consumer's thread while the stage works on this one."""
        app: Any = self.app
        try:
            while not (self.should_stop or fetcher.should_stop):
                wait_s = _HURRIED_POLL_S if app.runner.is_hurried else _FETCH_POLL_S
                fetched: Any = (await self._wait_next_records(wait_s))[0]
                records = [record_of(row) for rows in (fetched or {}).values() for row in rows]
                await app.runner.take(*records)
                while app.runner.seeks:
                    self._seek_soon(*app.runner.seeks.popitem())
        except (ConsumerStoppedError, asyncio.CancelledError):
            if not app.should_stop:
                raise

    def _seek_soon(self, place: TopicPartition, offset: int) -> None:
        thread: Any = self._thread

        def seek() -> None:
            if place in thread._ensure_consumer().assignment():
                thread._ensure_consumer().seek(place, offset)

        thread.thread_loop.call_soon_threadsafe(seek)

    def verify_event_path(self, now: float, tp: Any) -> None:
        """Faust would log errors about partitions that it has not acked."""

    async def commit_progress(self, topic: str, progress: Mapping[int, Progress]) -> bool:
        """A failed commit is harmless: the next owner repeats a little work."""
        offsets = {
            TopicPartition(topic, number): (now.resume_offset, now.note) for number, now in progress.items()
        }
        thread: Any = self._thread
        commit = asyncio.run_coroutine_threadsafe(
            thread._ensure_consumer().commit(offsets), thread.thread_loop
        )
        try:
            await asyncio.wait_for(asyncio.wrap_future(commit), _COMMIT_WAIT_S)
        except (KafkaError, TimeoutError) as error:
            logger.debug("offsets of %s were not committed: %r", topic, error)
            return False
        return True


class _App(faust.App):
    logger = _faust_logger

    class BootStrategy(faust.app.BootStrategy):
        enable_kafka_producer = False  # a stage sends through its `Log`
        enable_kafka_consumer = True


class _Worker:
    def __init__(
        self, stage: Stage, runner: StageRunner, settings: KafkaSettings, vitals: Vitals, scratch: str
    ) -> None:
        self._vitals = vitals
        self._name = stage.name
        self._runner = runner
        self._topic = settings.topic(stage.topic)
        self._committed: dict[int, Progress] = {}
        app: Any = _App(
            settings.group(stage.name),
            loop=asyncio.get_running_loop(),
            broker=[f"kafka://{server}" for server in settings.servers],
            env_prefix="FAULTWAVE_FAUST_",  # or a stray BROKER_URL would win over --broker
            datadir=scratch,
            web_enabled=False,
            topic_allow_declare=False,
            topic_disable_leader=True,
            table_standby_replicas=0,
            stream_wait_empty=False,
            stream_recovery_delay=0.0,
            consumer_auto_offset_reset="earliest",
        )
        app.transport.Consumer = _Consumer
        app.runner = runner
        app.kafka = settings
        source = app.topic(self._topic, key_serializer="raw", value_serializer="raw", acks=False)
        app.agent(source, name=stage.name)(self._subscribe)
        app.on_partitions_assigned.connect(self._on_assigned)
        app.on_partitions_revoked.connect(self._on_revoked)
        self._app = app

    async def run(self, stop: asyncio.Event) -> None:
        jobs = [asyncio.create_task(job) for job in (self._start_and_attend(), self._keep_committing())]
        stopped = asyncio.create_task(stop.wait())
        try:
            done, _ = await asyncio.wait([*jobs, stopped], return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._on_revoked(), _COMMIT_WAIT_S)
        finally:
            for task in (*jobs, stopped):
                task.cancel()
            await asyncio.wait([asyncio.create_task(self._app.stop())], timeout=2 * CLOSE_WAIT_S)

    async def _subscribe(self, stream: Any) -> None:
        """Faust subscribes to the topics that an agent waits on."""
        async for _ in stream:
            pass

    async def _on_assigned(self, _app: Any, assigned: Any, **_: Any) -> None:
        numbers = sorted(place.partition for place in assigned)
        self._runner.assign(numbers)
        self._vitals.assigned(self._name, numbers)
        logger.info("%s: ready, with partitions %s of %s", self._name, numbers, self._topic)

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        await self._commit(await self._runner.revoke())
        self._committed = {}

    async def _start_and_attend(self) -> None:
        await self._app.start()
        while not self._runner.failure:
            await self._runner.lull()
            await self._runner.attend()
            await asyncio.sleep(_ATTEND_EVERY_S)
        raise self._runner.failure

    async def _keep_committing(self) -> None:
        while not (self._app.crashed or self._app.should_stop):
            await self._runner.lull()
            await self._commit(await self._runner.progress())
            await asyncio.sleep(_COMMIT_EVERY_S)
        raise BrokerError(f"the {self._name} worker lost its consumer: {self._app.crash_reason}")

    async def _commit(self, progress: dict[int, Progress]) -> None:
        changed = {number: now for number, now in progress.items() if self._committed.get(number) != now}
        if changed and await self._app.consumer.commit_progress(self._topic, changed):
            self._committed.update(changed)


async def run_stage(stage: Stage, settings: KafkaSettings, stop: asyncio.Event, vitals: Vitals) -> None:
    """Work until `stop` is set. An error ends it with the failed record uncommitted."""
    async with open_log(settings) as log:
        # Leaves a write half of the session in which to land.
        log.lease = Lease(settings.tuning.session_timeout_s / 2)
        with TemporaryDirectory(prefix="faultwave-") as scratch:
            await _Worker(stage, StageRunner(stage, log), settings, vitals, scratch).run(stop)
