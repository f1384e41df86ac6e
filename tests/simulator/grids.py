"""Small grids whose waves can be worked out by hand, and plain measures of a waveform."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares, minimize_scalar
from scipy.special import ndtr

from processors.grid import Bus, Grid, Line, Section, Sensor
from streams.simulator import IDEAL, simulate_records

T0 = 1_800_000_000_123_456_789
KM_PER_MS = 296.0
PEAK_VOLTS = 500e3 * math.sqrt(2 / 3)
EXACT = replace(IDEAL, noise_counts=0.0, quantise=False)
BOTH = {role: role.upper() for role in ("ia", "ib", "ic", "va", "vb", "vc")}


def overhead(km, error_pct=0.5):
    return Section("overhead", km, KM_PER_MS, error_pct)


def cable(km):
    return Section("cable", km, 170.0, 2.0)


def sensor(name, line, km, **more):
    return Sensor(name, line, km, **{"recorder": name, "channels": BOTH, **more})


def grid_of(other_lines, lines, sensors):
    return Grid(
        "test",
        50.0,
        {bus: Bus(bus, count) for bus, count in other_lines.items()},
        {name: Line(name, name[0], name[1], tuple(sections), kv=500.0) for name, sections in lines.items()},
        {each.id: each for each in sensors},
    )


def one_line(sections=None, m=3, n=2, sensors=None, **more):
    sections = sections or [overhead(100.0)]
    length_km = sum(section.length_km for section in sections)
    ends = [sensor("M", "MN", 0.0, **more), sensor("N", "MN", length_km, **more)]
    return grid_of({"M": m, "N": n}, {"MN": sections}, sensors or ends)


def records(grid, *faults, conditions=EXACT):
    return {chunk.sensor: chunk for chunk in simulate_records(grid, faults, conditions)}


def travel_ns(km):
    return km / KM_PER_MS * 1e6


def values(chunk, role):
    """One channel in amperes or volts, or half the difference of two, as in "ia-ib"."""
    if "-" in role:
        one, other = role.split("-")
        return (values(chunk, one) - values(chunk, other)) / 2
    row = [channel.role for channel in chunk.channels].index(role)
    return chunk.samples[row].astype(float) * chunk.channels[row].scale


def column(chunk, after_ns):
    return round((T0 - chunk.start_ns + after_ns) * float(chunk.rate_hz) / 1e9)


def step(chunk, role, after_ns, reach=4):
    """The jump around a time after T0, less the slope that led up to it."""
    signal, at = values(chunk, role), column(chunk, after_ns)
    return signal[at + reach] - 2 * signal[at - reach] + signal[at - 3 * reach]


def steepest_ns(chunk, role, near_ns):
    """Time after T0 of the steepest point of the band-limited signal through the samples."""
    at = column(chunk, near_ns)
    columns = np.arange(at - 60, at + 60)
    slopes = np.diff(values(chunk, role))[columns]
    slopes = np.abs(slopes - slopes[:40].mean())
    peak = columns[slopes.argmax()]
    found = minimize_scalar(
        lambda x: -slopes @ np.sinc(x + peak - columns), bounds=(-1, 1), options={"xatol": 1e-6}
    )
    return chunk.start_ns - T0 + (peak + found.x + 0.5) * 1e9 / float(chunk.rate_hz)


def centre_ns(chunk, role, near_ns):
    """Time after T0 of a sharp front, by fitting a Gaussian step. Unlike a peak, aliasing cannot move it."""
    at, columns = column(chunk, near_ns), np.arange(-6, 7)
    at += np.abs(np.diff(values(chunk, role)[at - 20 : at + 20])).argmax() - 20
    signal = values(chunk, role)[at + columns]

    def misfit(guess):
        rise = ndtr((columns - guess[0]) / guess[1])
        shapes = np.column_stack([columns**0, columns, rise, rise * (columns - guess[0])])
        return shapes @ np.linalg.lstsq(shapes, signal)[0] - signal

    centre = least_squares(misfit, [columns[np.abs(np.diff(signal)).argmax()] + 0.5, 0.6]).x[0]
    return chunk.start_ns - T0 + (at + centre) * 1e9 / float(chunk.rate_hz)
