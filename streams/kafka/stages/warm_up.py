"""Pays what first calls cost, on a made-up fault, so that no real one waits for it."""

from fractions import Fraction
from itertools import islice

import numpy as np

from processors.association import Locator
from processors.association.records import Timeout
from processors.compiling.twins import load_twins
from processors.detection import Detector
from processors.detection.compiling import use_compiled
from processors.detection.dc_detector import load_compiled_dc
from processors.grid.model import Bus, Grid, Line, Section, Sensor
from processors.grid.travel import CACHED_BUSES, travel_times
from processors.model.records import AC_CURRENTS, Arrival, Channel, Chunk, Front
from streams.wire.arrivals import decode_arrival_or_timeout, encode_arrival
from streams.wire.events import encode_event

_GRID = Grid(
    "warm-up",
    50.0,
    {name: Bus(name, other_lines=2) for name in "AB"},
    {"AB": Line("AB", "A", "B", (Section("overhead", 90.0, 300.0, 0.1),), kv=400.0)},
    {"A": Sensor("A", "AB", 0.0, "A"), "B": Sensor("B", "AB", 90.0, "B")},
)
_RATE_HZ = Fraction(10**6)
_SAMPLES, _FAULT_SAMPLE = 10_000, 4_000
_TRAVEL_SAMPLES = {"A": 100, "B": 200}


def warm_up_detector() -> None:
    use_compiled()
    load_compiled_dc()
    for sample_type in (np.int16, np.int32, np.float32):
        made_up_arrivals(sample_type)


def warm_up_locator(grid: Grid = _GRID) -> None:
    """Also works out the tables of the worker's own grid, so that no line's first fault costs more."""
    load_twins()
    from processors.location.reflections.fast_lattice import tables

    tables(grid)
    for bus in islice(grid.buses, CACHED_BUSES):
        travel_times(grid).tree(bus)
    _locate(_GRID, made_up_arrivals())
    _locate(grid, [Arrival(sensor, (Front(0),)) for sensor in islice(grid.sensors, 2)])


def _locate(grid: Grid, arrivals: list[Arrival]) -> None:
    locator, steps = Locator(grid), []
    for arrival in arrivals:
        zone = grid.zone_of[grid.sensors[arrival.sensor].line]
        steps.append(locator.step(zone, decode_arrival_or_timeout(encode_arrival(arrival)), 0))
    steps += [locator.step("", Timeout(key), 0) for key in locator.waiting()]
    for step in steps:
        for event in step.events:
            encode_event(event)


def made_up_arrivals(sample_type: type = np.int16) -> list[Arrival]:
    """At each end one phase's current climbs in stairs, a stair an echo."""
    channels = tuple(Channel(role, 1.0) for role in AC_CURRENTS)
    noise = np.random.default_rng(0)
    arrivals = []
    for sensor, travel in _TRAVEL_SAMPLES.items():
        samples = noise.normal(0, 3, (len(channels), _SAMPLES))
        for reflection, at in enumerate(range(_FAULT_SAMPLE + travel, _SAMPLES, 2 * travel)):
            samples[0, at:] += 2000 * 0.6**reflection
        chunk = Chunk(sensor, 0, _RATE_HZ, channels, samples.astype(sample_type), ends_run=True)
        arrivals += [found.arrival for found in Detector(_GRID, sensor).feed(chunk)]
    return arrivals


if __name__ == "__main__":  # fills numba's cache
    warm_up_detector()
    warm_up_locator()
