"""A simulated fault as wave recorders and ordinary relays record it."""

from dataclasses import replace
from functools import cache

import numpy as np

from faultwave import Conditions, Fault, Trip, load_grid, simulate_stream
from faultwave.examples import EXAMPLES
from processors.model.timebase import NS_PER_MS, NS_PER_S, samples_to_ns
from streams.files.comtrade import write_record

GRID_PATH = EXAMPLES["two-ended"]
GRID = load_grid(GRID_PATH)
START_NS = 1_780_000_000 * NS_PER_S
FAULT = Fault("North-Central", 48.2, START_NS + 45 * NS_PER_MS, trip=Trip("none"))


@cache
def streams():
    return list(simulate_stream(GRID, [FAULT], Conditions(seed=1), START_NS, 200 * NS_PER_MS, 10**6))


def slow(run, rate_hz=4000):
    stride = int(run.rate_hz / rate_hz)
    groups = run.samples[:, : run.count // stride * stride].reshape(len(run.channels), -1, stride)
    return replace(
        run,
        origin_ns=run.start_ns + samples_to_ns(stride - 1, run.rate_hz) // 2,
        first_sample=0,
        rate_hz=run.rate_hz / stride,
        samples=groups.mean(axis=2).round().astype(run.samples.dtype),
        ends_run=True,
    )


def fast(run):
    """A few milliseconds around the fault."""
    at = round((FAULT.time_ns - run.start_ns) * run.rate_hz / NS_PER_S)
    return replace(run.cut(at - 2000, at + 4000), ends_run=True)


def only(run, kind):
    """Its currents ("i") or voltages ("v")."""
    rows = [row for row, channel in enumerate(run.channels) if channel.role.startswith(kind)]
    channels = tuple(run.channels[row] for row in rows)
    return replace(run, channels=channels, samples=np.ascontiguousarray(run.samples[rows]))


def write(folder, name, run):
    sensor = GRID.sensors[run.sensor]
    names = [sensor.channels[channel.role] for channel in run.channels]
    write_record(folder / f"{sensor.id}-{name}.cfg", "site", sensor.recorder, GRID.frequency_hz, run, names)
