"""Whether 95 % intervals hold their share of true places on each kind of network, with recorder trouble."""

from collections import Counter

import click
import numpy as np
from scipy.stats import binom

from benchmarks.options import Options
from faultwave.cli.common import say
from faultwave.cli.tables import print_table
from faultwave.examples import EXAMPLES, SENSOR_RATES_HZ
from processors.grid import Grid
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, Defect, random_faults, simulate_records
from streams.simulator.conditions import draws, is_lumped
from streams.simulator.defects import Kind
from streams.simulator.scoring import outcome

FAULTS_A_GRID = 125
QUICK_FAULTS_A_GRID = 4

# A grid fails if a true 95 % interval would hold so few less often than this.
CHANCE = 0.01

# The intervals allow for uneven sag, which the simulator lacks, so they may hold every place. They are too
# wide if half of each would still hold this share.
TOO_WIDE_SHARE = 0.99

# One fault in four finds something wrong with one sensor.
TROUBLED_SHARE = 0.25
CHANNEL_TROUBLES: tuple[Kind, ...] = ("dead", "noise", "noisy", "reversed")
NOISE_COUNTS = (1.0, 6.0)


def _conditions(grid: Grid, seed: int) -> Conditions:
    random = draws(seed, "field")
    sensor = list(grid.sensors.values())[random.integers(len(grid.sensors))]
    defects: tuple[Defect, ...] = ()
    if random.random() < TROUBLED_SHARE and not is_lumped(grid.lines[sensor.line]):
        role = list(sensor.channels)[random.integers(len(sensor.channels))]
        choices = [
            *(Defect(kind, sensor.id, role) for kind in CHANNEL_TROUBLES),
            Defect("unlocked", sensor.id),
        ]
        defects = (choices[random.integers(len(choices))],)
    return Conditions(
        seed=seed,
        noise_counts=random.uniform(*NOISE_COUNTS),
        defects=defects,
        sensor_rates_hz=SENSOR_RATES_HZ.get(grid.name, ()),
    )


def run(options: Options) -> None:
    count = QUICK_FAULTS_A_GRID if options.quick else FAULTS_A_GRID
    tallies: dict[str, Counter[str]] = {}
    for name in filter(options.wants, EXAMPLES if options.reference is None else ()):
        grid, tally = load_grid(EXAMPLES[name]), tallies.setdefault(name, Counter())
        for index, fault in enumerate(random_faults(grid, count, options.seed + 1000)):
            conditions = _conditions(grid, 10_000 * options.seed + index)
            events = locate_all(grid, simulate_records(grid, [fault], conditions))
            found = outcome(grid, fault, events)
            bound_km = found.event.uncertainty_km if found.event else None
            ratio = np.inf if found.error_km is None or not bound_km else found.error_km / bound_km
            marks = {
                "Faults": True,
                "Located": found.error_km is not None,
                "Inside": ratio <= 1,
                "Inside half": ratio <= 0.5,
                "Wrong": 3 < ratio < np.inf and not (found.event and found.event.alternatives),
                "Lost": found.event is None,
                "False": sum(event.kind == "fault" for event in events) > 1,
            }
            tally.update(mark for mark, holds in marks.items() if holds)
            if options.verbose and (marks["Wrong"] or marks["False"] or not marks["Located"]):
                answers = [
                    (event.kind, event.line, event.distance_km, event.uncertainty_km, event.flags)
                    for event in events
                ]
                say(f"  {name} {index}: {fault} {conditions.defects}: {answers}")
        say(f"{name}: done")
    if not tallies:
        return
    tallies["all"] = sum(tallies.values(), Counter())
    columns = ("Faults", "Located", "Inside", "Inside half", "Wrong", "Lost", "False")
    rows = [
        (
            name,
            *(str(tally[column]) for column in columns),
            f"{100 * tally['Inside'] / max(tally['Located'], 1):.1f}",
        )
        for name, tally in tallies.items()
    ]
    print_table(("Grid", *columns, "Inside %"), rows, numeric=(*columns, "Inside %"))
    narrow = [
        name for name, tally in tallies.items() if binom.cdf(tally["Inside"], tally["Located"], 0.95) < CHANCE
    ]
    if narrow and not options.quick:
        raise click.ClickException(f"too few true places are inside their intervals on: {', '.join(narrow)}")
    pooled = tallies["all"]
    if not options.quick and not options.only and pooled["Inside half"] > TOO_WIDE_SHARE * pooled["Located"]:
        raise click.ClickException("the intervals are over twice as wide as the errors call for")
