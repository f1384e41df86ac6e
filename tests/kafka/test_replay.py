import asyncio
import json
import signal
import time
from dataclasses import replace

import pytest
from click.testing import CliRunner

from faultwave.cli import main
from faultwave.examples import EXAMPLES
from processors.model.timebase import NS_PER_S, format_time
from streams.files.grid.grid_file import load_grid
from streams.kafka.clients import open_admin
from streams.kafka.log import Output
from streams.kafka.settings import TOPICS
from streams.simulator import Fault, simulate_records
from tests.replay.test_replay import START_NS, answers, timed

DAY_NS = 86_400 * NS_PER_S


def live_state(site):
    async def groups():
        async with open_admin(site.settings) as admin:
            names = sorted(name for name, *_ in await admin.list_consumer_groups())
            return {name: await admin.list_consumer_group_offsets(name) for name in names}

    async def ends(log):
        return {topic: await log.end_offsets(topic) for topic in TOPICS}

    return asyncio.run(groups()), site.with_log(ends)


@pytest.mark.parametrize("system", ["ac", "dc"])
def test_replay_gives_the_live_faults_and_touches_nothing_live(site, tmp_path, system):
    fault, times_only = Fault("L1", 61.0, START_NS), timed(START_NS + 60 * NS_PER_S)
    if system == "dc":
        text = EXAMPLES["dc-ring"].read_text(encoding="utf-8").replace("# injection", "injection")
        site.grid_path = tmp_path / "grid.toml"
        site.grid_path.write_text(text.replace("uncertainty_pct = 1", "uncertainty_pct = 0.1"), "utf-8")
        site.grid = load_grid(site.grid_path)
    worker = site.worker()
    if system == "dc":  # only a fresh fault makes the live locator ask a converter
        fault, times_only = Fault("Grid-Depot", 2.0, (int(time.time()) + 8) * NS_PER_S, "PG", 250), []
    site.send(Output("waveforms", "W", b"garbage"))
    # The earlier fault is uploaded last, a day or more after its time.
    site.publish(simulate_records(site.grid, [fault]) + times_only)
    site.publish(simulate_records(site.grid, [replace(fault, time_ns=fault.time_ns - DAY_NS)]))
    live = answers(map(json.dumps, site.settled_events()))
    assert len(live) == 2 + bool(times_only)
    assert bool(site.records("injection-requests")) == (system == "dc")
    worker.send_signal(signal.SIGTERM)
    worker.wait(30)
    before = live_state(site)
    assert site.settings.group("locate") in before[0]

    def command(*args, status=0):
        environment = {"FAULTWAVE_BROKER": site.settings.broker, "FAULTWAVE_PREFIX": site.settings.prefix}
        environment["FAULTWAVE_GRID"] = str(site.grid_path)
        result = CliRunner().invoke(main, list(map(str, args)), env=environment)
        assert result.exit_code == status, (result.output, result.exception)
        return result

    edge = format_time(fault.time_ns - NS_PER_S)
    for source in ("waveforms", "captures"):
        result = command("replay", "--json", "--source", source, "--to", edge)
        assert answers(result.stdout.splitlines()) == live[:1]
        assert "no samples left" not in result.stderr
        command("archive", tmp_path / source, "--source", source, "--from", edge)
        result = command("replay", "--json", "--archive", tmp_path / source)
        assert answers(result.stdout.splitlines()) == live[1:]
    prefix = f"again.{site.settings.prefix}"
    result = command("replay", "--compare", "--out-prefix", prefix)
    assert (result.stdout, f"events: {len(live)} same." in result.stderr) == ("", True)
    assert "not a chunk" in result.stderr
    assert "live prefix" in command("replay", "--out-prefix", site.settings.prefix, status=2).stderr
    assert "exist already" in command("replay", "--out-prefix", prefix, status=2).stderr
    assert live_state(site) == before
    site.settings = replace(site.settings, prefix=prefix)
    assert answers(record.value for record in site.records("locations")) == live
    assert site.records("captures")
    assert site.records("injection-requests") == site.records("alarms") == []
