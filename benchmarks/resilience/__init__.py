"""Whether any fault is lost or doubled when workers and the broker fail, on Apache Kafka."""

import random
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from benchmarks.options import Options
from benchmarks.resilience.cluster import LocalBroker, running_cluster
from benchmarks.resilience.scenarios import SCENARIOS
from benchmarks.resilience.trial import Outcome, run_trial, simulate_load
from faultwave.cli.common import say
from faultwave.cli.tables import print_table
from processors.model.timebase import NS_PER_MS

HEADERS = ("Scenario", "Sent", "Lost", "Duplicated", "Conflicts", "Dead letters", "Repeats", "Recovery s")

# Within this of a fault, its captures are open or the locator lacks the slow sensor.
_STRIKE_WITHIN_NS = 50 * NS_PER_MS


def run(options: Options) -> None:
    names = [name for name in SCENARIOS if options.wants(name)]
    if options.reference or not names:
        say("resilience: no scenario was asked for")
        return
    faults = 12 if options.quick else 30
    load = simulate_load(faults, options.seed)
    draw = random.Random(options.seed)
    outcomes: dict[str, Outcome] = {}
    with TemporaryDirectory(prefix="faultwave-") as scratch:
        broker = LocalBroker(Path(scratch) / "kafka")
        broker.start()
        try:
            for name in names:
                fault = draw.choice(load.expected[1 : faults // 2])
                strike_ns = fault.time_ns + draw.randrange(_STRIKE_WITHIN_NS)
                with running_cluster(broker, Path(scratch)) as cluster:
                    outcomes[name] = run_trial(cluster, load, SCENARIOS[name], strike_ns)
                say(f"{name}: {outcomes[name]}" if options.verbose else f"{name}: done")
        finally:
            broker.stop()
    print_table(HEADERS, [_row(name, outcome) for name, outcome in outcomes.items()], numeric=HEADERS[1:])
    if any(
        outcome.lost or outcome.duplicated or outcome.conflicts or outcome.dead_letters
        for outcome in outcomes.values()
    ):
        raise click.ClickException("the faults on Kafka differ from those of the broker-less run")


def _row(name: str, outcome: Outcome) -> list[str]:
    counts = (
        outcome.sent,
        outcome.lost,
        outcome.duplicated,
        outcome.conflicts,
        outcome.dead_letters,
        outcome.repeats,
    )
    return [name, *map(str, counts), f"{outcome.recovery_s:.1f}"]
