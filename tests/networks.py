"""Small grids and signals for tests."""

from fractions import Fraction

import numpy as np
from scipy.special import erf

from faultwave.examples import EXAMPLES
from processors.grid import Bus, Grid, Line, Section, Sensor
from processors.model.records import AC_CURRENTS, Arrival, Channel, Chunk, Front
from streams.files.grid.grid_file import load_grid

START_NS = 1_780_000_000_000_000_000
CURRENTS = {"ia": "IA", "ib": "IB", "ic": "IC"}
VOLTAGES = {"va": "VA", "vb": "VB", "vc": "VC"}


def example(name):
    return load_grid(EXAMPLES[name])


def overhead(km, error_pct=0.05):
    return Section("overhead", km, 298.0, error_pct)


def cable(km, error_pct=0.05):
    return Section("cable", km, 180.0, error_pct)


def network(lines, sensors=None, other_lines=2, channels=CURRENTS, clock_error_us=0.1, zones=None):
    """`lines` maps "AB" to km or sections; `sensors` maps an id to (line, km), by default at both ends."""
    built = {
        name: Line(
            name,
            name[0],
            name[1],
            tuple(spec) if isinstance(spec, list) else (overhead(spec),),
            500,
            zone=(zones or {}).get(name),
        )
        for name, spec in lines.items()
    }
    if sensors is None:
        sensors = {
            f"{bus}-{name}": (name, km)
            for name, line in built.items()
            for bus, km in zip(name, (0.0, line.length_km), strict=True)
        }
    return Grid(
        "test",
        50,
        {bus: Bus(bus, other_lines) for name in lines for bus in name},
        built,
        {
            name: Sensor(name, line, km, name, channels, clock_error_us=clock_error_us)
            for name, (line, km) in sensors.items()
        },
    )


def arrival(sensor, *fronts_us, polarity=1, quantity="current"):
    fronts = tuple(Front(START_NS + round(us * 1000), polarity, error_ns=50.0) for us in fronts_us)
    return Arrival(sensor, fronts, quantity)


def stepped(sensor, steps, count=9000, rate_hz=Fraction(10**6), noise=2.0, width=1.0, seed=0, load=800.0):
    """Load current with noise, and a step in phase A against the others at each (sample, height)."""
    index = np.arange(count)
    angle = 2 * np.pi * (50 * index / float(rate_hz) - np.arange(3)[:, None] / 3)
    values = load * np.cos(angle) + np.random.default_rng(seed).normal(0, noise, (3, count))
    for sample, height in steps:
        values += np.outer([2, -1, -1], height / 6**0.5 * (1 + erf((index - sample) / width / 2**0.5)) / 2)
    channels = tuple(Channel(role) for role in AC_CURRENTS)
    return Chunk(sensor, START_NS, rate_hz, channels, values.round().astype(np.int16), ends_run=True)
