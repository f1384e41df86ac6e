"""Seeded faults on the example grids, with good recorders and with failing ones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from benchmarks.accuracy.scores import Trials
from benchmarks.options import Options
from faultwave.examples import EXAMPLES, SENSOR_RATES_HZ
from processors.grid import Grid, Place
from processors.grid.surroundings import bounding_terminals
from processors.grid.travel import travel_times
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import load_grid
from streams.simulator import Conditions, Fault, random_faults, simulate_records
from streams.simulator.conditions import draws

Trouble = Literal["silent end", "wrong clock"]

# These have a second recorder, so that one may fail.
WITH_TROUBLE = ("two-ended", "hybrid", "cable", "feeder", "mesh")
TROUBLES: tuple[Trouble, ...] = ("silent end", "wrong clock")
FAULTS = 100
QUICK_FAULTS = 10

# Beyond every example's stated clock error, yet small enough to give a plausible place.
WRONG_CLOCK_NS = (5_000, 30_000)


def simulated_sets(options: Options) -> Iterator[Trials]:
    for example, path in EXAMPLES.items():
        grid = load_grid(path)
        for trouble in (None, *(TROUBLES if example in WITH_TROUBLE else ())):
            trials = Trials(f"{example}, {trouble}" if trouble else example, grid)
            if options.wants(trials.name):
                faults = random_faults(grid, QUICK_FAULTS if options.quick else FAULTS, options.seed)
                for index, fault in enumerate(faults):
                    # A seed for each fault, so that the velocities' errors are sampled too.
                    _try(trials, fault, trouble, options.seed * FAULTS + index)
                yield trials


def _try(trials: Trials, fault: Fault, trouble: Trouble | None, seed: int) -> None:
    grid, random = trials.grid, draws(seed, "trouble")
    recorder = _nearest_recorders(grid, fault)[:2][int(random.integers(2))] if trouble else None
    troubled = frozenset(sensor.id for sensor in grid.sensors.values() if sensor.recorder == recorder)
    recipe = f"{fault}, seed {seed}"
    shift_ns, silent = 0, frozenset[str]()
    if trouble == "silent end":
        silent = troubled
        recipe += f", {recorder} silent"
    elif trouble == "wrong clock":
        shift_ns = int(random.integers(*WRONG_CLOCK_NS) * random.choice((-1, 1)))
        recipe += f", {recorder} {shift_ns:+} ns"
    chunks = [
        replace(chunk, origin_ns=chunk.origin_ns + shift_ns) if chunk.sensor in troubled else chunk
        for chunk in simulate_records(
            grid,
            [fault],
            Conditions(seed=seed, silent=silent, sensor_rates_hz=SENSOR_RATES_HZ.get(grid.name, ())),
        )
    ]
    trials.add([(fault, recipe)], locate_all(grid, chunks), recipe)


def _nearest_recorders(grid: Grid, fault: Fault) -> list[str]:
    """Of those that fence the faulted line in."""
    times, place = travel_times(grid), Place(fault.line, fault.km)
    sensors = [grid.sensors[name] for name in sorted(bounding_terminals(grid, fault.line))]
    sensors.sort(key=lambda sensor: times.between_ns(sensor.place, place))
    return list(dict.fromkeys(sensor.recorder for sensor in sensors))
