"""How well impedance places faults where there are only relays, or no front."""

from dataclasses import replace

import numpy as np

from benchmarks.options import Options
from faultwave.cli.common import say
from faultwave.cli.tables import print_table
from faultwave.examples import RELAY_END
from processors.grid import Grid
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import RELAY_CLOCK_ERROR_US, load_grid
from streams.simulator import Conditions, Trip, random_faults, simulate_records
from streams.simulator.scoring import Outcome, outcome

FAULTS_A_SET = 40
QUICK_FAULTS_A_SET = 2
RELAY_HZ, WAVES_HZ = 4000, 1_000_000

# Each set's sample rates at the two ends, None for no sensor, and whether its faults are at voltage zero.
SETS = {
    "relays at both ends": ((RELAY_HZ, RELAY_HZ), False),
    "a relay at one end only": ((RELAY_HZ, None), False),
    "waves and a relay": ((WAVES_HZ, RELAY_HZ), False),
    "voltage zero, relays": ((RELAY_HZ, RELAY_HZ), True),
    "voltage zero, waves": ((WAVES_HZ, WAVES_HZ), True),
}
HEADERS = ("Set", "Faults", "Located", "By impedance", "Median %", "95 %", "Median ± %", "Inside %", "False")


def _grid(rates_hz: tuple[int, int | None]) -> Grid:
    grid = load_grid(RELAY_END)
    sensors = {
        sensor.id: replace(
            sensor,
            sample_rate_hz=rate_hz,
            clock_error_us=RELAY_CLOCK_ERROR_US if rate_hz == RELAY_HZ else 1.0,
        )
        for sensor, rate_hz in zip(grid.sensors.values(), rates_hz, strict=True)
        if rate_hz
    }
    return replace(grid, sensors=sensors)


def run(options: Options) -> None:
    count = QUICK_FAULTS_A_SET if options.quick else FAULTS_A_SET
    rows = []
    for name in filter(options.wants, SETS if options.reference is None else ()):
        rates_hz, is_at_zero = SETS[name]
        grid, outcomes, false = _grid(rates_hz), [], 0
        for index, drawn in enumerate(random_faults(grid, count, options.seed)):
            fault = replace(drawn, trip=Trip(), angle_deg=0.0 if is_at_zero else drawn.angle_deg)
            conditions = Conditions(seed=10_000 * options.seed + index, field_noise=True)
            events = locate_all(grid, simulate_records(grid, [fault], conditions))
            outcomes.append(found := outcome(grid, fault, events))
            false += sum(event.kind == "fault" and event is not found.event for event in events)
            if options.verbose and not _is_inside(found):
                answers = [(each.kind, each.method, each.distance_km, each.uncertainty_km) for each in events]
                say(f"  {name} {index}: {fault}: {answers}")
        (line,) = grid.lines.values()
        rows.append((name, str(count), *_figures(outcomes, line.length_km), str(false)))
        say(f"{name}: done")
    if rows:
        print_table(HEADERS, rows, numeric=HEADERS[1:])
        say("Errors and half-widths are shares of the line. Its constants and the instruments are exact.")


def _is_inside(found: Outcome) -> bool:
    return bool(
        found.event and found.error_km is not None and found.error_km <= (found.event.uncertainty_km or 0)
    )


def _figures(outcomes: list[Outcome], length_km: float) -> tuple[str, ...]:
    placed = [
        (found.event, found.error_km) for found in outcomes if found.event and found.error_km is not None
    ]
    if not placed:
        return "0", "0", "-", "-", "-", "-"
    errors_km = np.percentile([error_km for _, error_km in placed], (50, 95))
    width_km = np.median([event.uncertainty_km or 0.0 for event, _ in placed])
    return (
        str(len(placed)),
        str(sum(event.answer_from == "impedance" for event, _ in placed)),
        *(f"{100 * km / length_km:.3f}" for km in (*errors_km, width_km)),
        f"{100 * sum(map(_is_inside, outcomes)) / len(placed):.0f}",
    )
