import json
import socket
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from faultwave.cli import main
from processors.model.records import Channel, Chunk
from streams.kafka.log import Output
from streams.kafka.publisher import publish
from streams.kafka.settings import MAX_CHUNK_BYTES
from streams.wire.chunks import decode_chunk

GRID = str(Path(__file__).parent / "grid.toml")


def ramp(count):
    samples = np.arange(count, dtype=np.int32)[None]
    return Chunk("W", 1_780_000_000 * 10**9, Fraction(10**6), (Channel("ia"),), samples, ends_run=True)


def test_topics_is_safe_to_repeat(site):
    first = site.command("topics", "--partitions", "3", "--json")
    again = site.command("topics", "--partitions", "5", "--json")
    rows = {row["name"]: row for row in map(json.loads, first.stdout.splitlines())}
    assert rows[site.settings.topic("waveforms")]["partitions"] == 3
    assert all(row["created"] for row in rows.values())
    assert again.returncode == 0
    assert list(map(json.loads, again.stdout.splitlines())) == [
        row | {"created": False} for row in rows.values()
    ]
    assert "not applied" in again.stderr


def test_more_copies_than_brokers_is_explained(site):
    result = site.command("topics", "--replication", "3")
    assert result.returncode == 1
    assert "cannot create" in result.stderr
    assert "Traceback" not in result.stderr


def test_a_long_chunk_is_cut_to_fit(site):
    whole = ramp(600_000)
    assert site.publish([whole]) == 1
    values = [record.value for record in site.records("waveforms")]
    pieces = [decode_chunk(value) for value in values]
    assert max(map(len, values)) <= MAX_CHUNK_BYTES
    assert [piece.ends_run for piece in pieces] == [False, False, True]
    assert np.array_equal(np.hstack([piece.samples for piece in pieces]), whole.samples)


def test_a_record_goes_out_while_its_source_is_still_busy(site):
    def source():
        yield ramp(10)
        site.until(lambda: site.records("waveforms"))
        yield ramp(10)

    assert site.publish(source()) == 2


def test_an_unsendable_record_is_reported_and_the_rest_is_sent(site):
    problems = []
    records = [replace(ramp(5), origin_ns=10**20), ramp(7)]
    assert publish(records, site.grid, site.settings, problems.append) == 1
    assert [problem.source for problem in problems] == ["sensor W"]
    assert [decode_chunk(record.value).count for record in site.records("waveforms")] == [7]


def test_published_arrival_times_come_out_of_a_following_tail(site, tmp_path):
    table = tmp_path / "times.csv"
    table.write_text(
        "sensor,time,polarity\nW,2026-03-01T00:00:00.000101351Z,+\nE,2026-03-01T00:00:00.000236486Z,+\n"
    )
    site.worker("locate")
    tail = site.start("tail", "locations", "--json")
    result = site.command("publish", table, tmp_path / "missing.cfg")
    assert result.returncode == 1
    assert "missing.cfg" in result.stderr
    site.until(lambda: tail.output().endswith("\n"))
    tail.terminate()
    assert tail.wait(30) == 0
    assert json.loads(tail.output())["distance_km"] == pytest.approx(30, abs=0.01)
    assert site.command("tail", "locations", "--new", "--no-follow").stdout == ""


def test_tail_shows_any_topic_and_names_what_it_cannot_read(site):
    site.create_topics()
    site.send(Output("health", "W", b"\xff"), Output("health", "W", '{"note":"\u009b2J"}'.encode()))
    result = site.command("tail", "health", "--no-follow")
    assert (result.returncode, result.stdout) == (1, '{"note":"\\x9b2J"}\n')
    assert "offset 0" in result.stderr
    typo = site.command("tail", "location")
    assert typo.returncode == 2
    assert "locations" in typo.stderr


@pytest.mark.parametrize("command", ["topics", "run", "publish", "tail"])
def test_an_unreachable_broker_gets_one_clear_line(command):
    arguments = {"tail": ["locations"], "publish": ["--grid", GRID, "."]}.get(command, ["--grid", GRID])
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        argv = [Path(sys.executable).parent / "faultwave", command, *arguments, "--broker", address]
        result = subprocess.run(argv, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert f"cannot reach Kafka at {address}" in line


@pytest.mark.parametrize("address", ["", "127.0.0.1:0", "127.0.0.1:70000", "127.0.0.1:port", "a b"])
def test_a_malformed_broker_is_wrong_usage(address):
    result = CliRunner().invoke(main, ["tail", "locations", "--broker", address])
    assert result.exit_code == 2
    assert "HOST:PORT" in result.output


def test_the_options_load_no_kafka_client():
    code = "import sys, faultwave.cli.kafka_options; sys.exit('aiokafka' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
