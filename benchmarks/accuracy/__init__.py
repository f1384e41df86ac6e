"""How far the answers lie from the truth, and whether their intervals are honest."""

import click

from benchmarks.accuracy.recorded import recorded_sets
from benchmarks.accuracy.scores import HEADERS, complaints, rows
from benchmarks.accuracy.simulated import simulated_sets
from benchmarks.options import Options
from faultwave.cli.common import ProblemLog, say
from faultwave.cli.tables import print_table


def run(options: Options) -> None:
    problems = ProblemLog()
    sets = (
        recorded_sets(options.reference, options, problems) if options.reference else simulated_sets(options)
    )
    table = []
    for trials in sets:
        say(f"{trials.name}: done")
        table += rows(trials)
        for complaint in complaints(trials) if options.verbose else ():
            say(f"  {complaint}")
    if not table and not problems.errors:
        raise click.UsageError("there is no such set to score")
    print_table(HEADERS, table, numeric=HEADERS[2:])
    problems.exit_if_input_was_lost()
