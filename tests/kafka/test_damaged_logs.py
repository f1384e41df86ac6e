"""Damage done to the test broker's own files: batches that cannot be decoded, and a lost end."""

import asyncio
import os
import struct
from contextlib import aclosing

import pytest
from aiokafka.record.util import calc_crc32c

from streams.kafka.follow import read_batches
from streams.kafka.log import Output, Progress
from streams.kafka.skipped import Unreadable
from streams.kafka.stage import Stage, StageRunner
from streams.kafka.stages.episode_store import EpisodeStore
from streams.kafka.state_loss import resume_offset
from streams.replay.selection import TimeRange, select
from streams.replay.topics import stored_messages
from streams.wire.episodes import StateChange
from tests.kafka.test_recovery import Counter, episode


def segment(broker, site, topic):
    (path,) = broker.folder.glob(f"**/{site.settings.topic(topic)}-0/*.log")
    return path


def send_singly(site, numbers):
    async def send(log):
        for number in numbers:
            await log.deliver([Output("arrivals", "key", b"%d" % number)])

    site.with_log(send)


def counted_from_the_log(site):
    counter, records = Counter(), site.records("arrivals")

    async def scenario(log):
        runner = StageRunner(Stage("count", "arrivals", lambda *_: counter), log)
        runner.assign([0])
        await runner.take(records[-1])
        assert runner.failure is None

    site.with_log(scenario)
    return counter.seen


def test_batches_that_cannot_be_decoded_are_reported_and_passed_over(site, broker):
    site.create_topics(partitions=1)
    send_singly(site, range(8))
    path = segment(broker, site, "arrivals")
    data = bytearray(path.read_bytes())
    size = len(data) // 8
    for number, codec in enumerate((7, 1, 2, 3, 4), 2):  # unknown, then each with plain bytes for a payload
        at = number * size
        data[at + 22] |= codec
        struct.pack_into(">I", data, at + 17, calc_crc32c(bytes(data[at + 21 : at + size])))
    data[2 * size - 2] ^= 1
    with path.open("r+b") as file:
        file.write(data)

    assert counted_from_the_log(site) == [0, 7]
    letters = site.messages("dead-letters")
    assert [letter["offset"] for letter in letters] == [1, 2, 3, 4, 5, 6]
    for letter, cause in zip(letters, ["checksum", "unknown", *["damaged"] * 4], strict=True):
        assert cause in letter["reason"]
    problems = []
    list(select(stored_messages(site.settings, "arrivals", False), TimeRange(), problems.append))
    assert "offsets 1 to 1 cannot be decoded" in str(problems[1])

    async def store(log):
        for offset, key in enumerate("ab", 1):
            await EpisodeStore(log, 0).save(StateChange(offset, (episode(key, 1),)))
        with segment(broker, site, "episodes").open("r+b") as file:
            file.seek(80)
            file.write(b"\xff")
        return await EpisodeStore(log, 0).load()

    assert site.with_log(store) == ([episode("b", 1)], 2)
    assert isinstance(site.records("episodes")[0].value, Unreadable)


def test_a_log_that_lost_its_end_and_grew_again_is_read_on_from_the_break(site, broker, caplog):
    site.create_topics(partitions=1)
    send_singly(site, range(6))

    async def follow(positions, last):
        values = []
        async with (
            asyncio.timeout(60),
            aclosing(read_batches(["arrivals"], site.settings, positions)) as batches,
        ):
            async for records, moved in batches:
                values += [int(record.value) for record in records]
                positions = {**positions, **moved}
                if last in values:
                    break
        return values, positions

    _, positions = asyncio.run(follow({}, 5))
    broker.stop()
    path = segment(broker, site, "arrivals")
    os.truncate(path, path.stat().st_size // 2)
    for stale in [*path.parent.glob("*index"), *path.parent.glob("*.snapshot")]:
        stale.unlink()
    broker.start()
    send_singly(site, range(10, 15))
    assert asyncio.run(follow(positions, 14))[0] == [10, 11, 12, 13, 14]
    assert "read up to offset 6; reading on from offset 3" in caplog.text


def test_episodes_outlast_a_rewind_and_later_ones_are_not_taken_for_stale(site):
    site.create_topics(partitions=1)

    async def scenario(log):
        store = EpisodeStore(log, 0)
        await store.save(StateChange(50, (episode("a", 1), episode("b", 2))))
        await store.rewind(3)
        await store.save(StateChange(4, (episode("c", 3),)))
        return await EpisodeStore(log, 0).load()

    assert site.with_log(scenario) == ([episode("a", 1), episode("b", 2), episode("c", 3)], 4)


@pytest.mark.parametrize(("stored", "resume", "is_loss"), [(8, 9, False), (5, 5, True), (0, 9, True)])
def test_state_that_is_behind_its_commit_is_reported(caplog, stored, resume, is_loss):
    assert resume_offset("locate", "episodes", stored, Progress(9, 9, 8)) == resume
    assert ("shrank" in caplog.text) == is_loss


def test_commits_of_older_workers_and_of_operators_are_read():
    assert Progress.from_commit(3, "7") == Progress(3, 7)
    assert Progress.from_commit(3, "") == Progress(3, 3)
    assert Progress.from_commit(-1, None) == Progress(0, 0)
    ours = Progress(3, 7, 5, "2:100:9 6:200:1")
    assert Progress.from_commit(3, ours.note) == ours
