"""Random strikes on three brokers and two workers a stage, under a stream of whole incidents."""

import random
import shutil
import signal
from itertools import islice, product, takewhile
from pathlib import Path
from statistics import median
from tempfile import mkdtemp
from threading import Event

import click

from benchmarks.options import Options
from benchmarks.soak import verdict
from benchmarks.soak.strikes import ACTIONS, TARGETS, Strike, shuffled_strikes
from benchmarks.soak.trial import Outcome, run_soak
from faultwave.cli.common import say
from faultwave.cli.tables import print_table
from streams.kafka.settings import ALARMS, DEAD_LETTERS, LOCATIONS

STRIKES = 100
QUICK_STRIKES = 4
HEADERS = ("Strike", "Count", "Median recovery s", "Worst s")

_KINDS = [Strike(*kind) for kind in product(TARGETS, ACTIONS)]
_MOST_NAMED = 10


def run(options: Options) -> None:
    wanted = [kind for kind in _KINDS if options.wants(str(kind))]
    if options.reference or not wanted:
        say("soak: no strike was asked for")
        return
    strikes = (strike for strike in shuffled_strikes(random.Random(options.seed)) if strike in wanted)
    folder = Path(mkdtemp(prefix="faultwave-soak-"))
    say(f"soak: the logs are in {folder}, and stay there if it fails")
    count = QUICK_STRIKES if options.quick else STRIKES
    cut_short = Event()  # SIGTERM asks for a verdict on the strikes so far
    former = signal.signal(signal.SIGTERM, lambda *_: cut_short.set())
    try:
        outcome = run_soak(
            takewhile(lambda _: not cut_short.is_set(), islice(strikes, count)), options.seed, folder
        )
    except KeyboardInterrupt:
        shutil.rmtree(folder / "kafka", ignore_errors=True)
        raise
    finally:
        signal.signal(signal.SIGTERM, former)
    _print_figures(outcome)
    findings = judge(outcome)
    print_table(("Check", "Found"), [(name, str(len(found))) for name, found in findings.items()], ["Found"])
    if failures := [f"{name}: {', '.join(found[:_MOST_NAMED])}" for name, found in findings.items() if found]:
        raise click.ClickException("\n".join(["the soak failed", *failures]))
    shutil.rmtree(folder)
    if len(outcome.recoveries_s) < count:
        raise click.ClickException(
            f"the soak was stopped after {len(outcome.recoveries_s)} of {count} strikes"
        )


def judge(outcome: Outcome) -> dict[str, list[str]]:
    events, alarms = outcome.topics[LOCATIONS], outcome.topics[ALARMS]
    recoveries_s = {
        f"strike {number}": time_s for number, (_, time_s) in enumerate(outcome.recoveries_s, start=1)
    }
    return {
        "Lost faults": verdict.lost_faults(outcome.sent, events, alarms),
        "Extra faults": verdict.extra_faults(outcome.sent, events),
        "Doubled alarms": verdict.doubled_alarms(alarms),
        "Revisions with two contents": verdict.two_contents(events) + verdict.two_contents(alarms),
        "Slow recoveries": verdict.too_slow(recoveries_s),
        "Late alarms": verdict.too_slow(outcome.waits_s),
        "Dead letters": [value.decode() for value in outcome.topics[DEAD_LETTERS]],
        "Stalls": outcome.stalls,
    }


def _print_figures(outcome: Outcome) -> None:
    groups = {
        str(kind): [time_s for strike, time_s in outcome.recoveries_s if strike == kind] for kind in _KINDS
    }
    groups["all"] = [time_s for _, time_s in outcome.recoveries_s]
    rows = [
        (name, str(len(times_s)), f"{median(times_s):.1f}", f"{max(times_s):.1f}")
        for name, times_s in groups.items()
        if times_s
    ]
    print_table(HEADERS, rows, numeric=HEADERS[1:])
    waits_s = outcome.waits_s.values()
    repeats = sum(len(values) - len(set(values)) for values in outcome.topics.values())
    click.echo(
        f"{len(outcome.sent)} incidents with {sum(incident.faults for incident in outcome.sent)} faults. "
        f"Wait for an alarm: median {median(waits_s):.1f} s, worst {max(waits_s):.1f} s. "
        f"Messages repeated unchanged: {repeats}. Workers that ended by themselves: {outcome.crashes}."
    )
