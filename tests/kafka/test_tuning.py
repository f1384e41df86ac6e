"""FAULTWAVE_CLIENT_*"""

from dataclasses import fields, replace
from pathlib import Path

import pytest
from aiokafka.protocol.fetch import FetchRequest
from click.testing import CliRunner

from faultwave.cli.tail import tail
from streams.kafka.log import Output
from streams.kafka.tuning import Tuning, read_tuning, variable


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("LINGER", "5", "is not a setting"),
        ("LINGER_MS", "0.5", "must be a whole number from 0 to 1000"),
        ("REQUEST_TIMEOUT_S", "30000", "must be a number from 1 to 600"),
        ("REQUEST_TIMEOUT_S", "nan", "must be a number"),
        ("COMPRESSION", "brotli", "must be one of none, gzip"),
        ("ID", " ", "must be 1 to 200 letters"),
        ("HEARTBEAT_S", "3", "must be at least 4 times"),
    ],
)
def test_a_bad_setting_is_named_before_anything_connects(name, text, complaint):
    result = CliRunner().invoke(tail, ["alarms", "--broker", "127.0.0.1:1"], env={variable(name): text})
    assert result.exit_code == 2
    assert variable(name) in result.output
    assert complaint in result.output


def test_the_manual_gives_each_setting_and_its_default():
    manual = (Path(__file__).parents[2] / "docs" / "kafka.md").read_text()
    for setting in fields(Tuning):
        default = f"{setting.default:g}" if isinstance(setting.default, float) else setting.default
        assert f"| `{setting.name.upper()}` | {'' if default is None else default} |" in manual


def test_settings_reach_the_producer_and_fausts_consumer(site, monkeypatch):
    site.create_topics()
    site.settings = replace(site.settings, tuning=read_tuning({variable("compression"): "ZSTD"}))
    large = bytes(2_000_000)
    site.send(Output("health", "key", large))

    async def stored_bytes(log):
        request = FetchRequest(0, 1, len(large), 0, [(site.settings.topic("health"), [(0, 0, len(large))])])
        client = log._reader._client
        response = await client.send(client.get_random_node(), request)
        return len(response.topics[0][1][0][-1])

    assert 0 < site.with_log(stored_bytes) < len(large) / 100

    monkeypatch.setenv(variable("id"), "north-1")
    monkeypatch.setenv(variable("rack"), "north")
    site.worker("alarm")

    async def members(log):
        (response,) = await log._admin.describe_consumer_groups([site.settings.group("alarm")])
        return [member[1] for member in response.groups[0][5]]

    assert site.with_log(members) == ["north-1"]
