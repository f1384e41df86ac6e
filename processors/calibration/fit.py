"""Least squares for every section's slowness and every sensor's delay, starting from the grid file.

Only differences of delay can be seen, so a line's correction is shared between its sensors. Surges
from one side alone cannot part speed from delay; the stated errors then decide how it is divided.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from processors.calibration.evidence import Timing
from processors.calibration.mistakes import Mistake, find_mistake, speed_range, wrong_length
from processors.grid import Grid, Line
from processors.model.observation import BOUND_TO_SIGMA
from processors.model.timebase import NS_PER_US

# The constants below are design choices, not fitted to data, unless marked with another source.

# Assumed of the equipment. Before any evidence: a sensor's delay may be this far off, and a speed at least
# this share.
DELAY_SIGMA_NS = 500.0
MIN_SLOWNESS_SIGMA = 0.001

# Statistics: a timing this many standard deviations from the rest is a wrong entry or a wrong front.
OUTLIER_SIGMAS = 4.0

# Statistics: a change is proposed if it is this many standard deviations, or cuts the stated error to this
# share.
SIGNIFICANT_SIGMAS = 2.0
TIGHTER_SHARE = 0.5

# Statistics: two timings fit a speed and a delay exactly, right or wrong.
MIN_DELAY_TIMINGS = 3

# A proposed bound is this many standard deviations, and allows for a conductor's sag through the seasons.
BOUND_SIGMAS = 2.5
MIN_ERROR_PCT = 0.02


@dataclass(frozen=True, slots=True)
class Change:
    """One key of the grid file. `section` counts from 1, and is 0 for a sensor."""

    table: str
    id: str
    section: int
    key: str
    old: float | None

    new: float
    sigma: float | None
    evidence: dict[str, int]


@dataclass(frozen=True, slots=True)
class Calibration:
    changes: tuple[Change, ...]
    used: tuple[tuple[Timing, float, float], ...]  # each with its misfit before and after, in ns
    rejected: tuple[tuple[Timing, float], ...]
    mistakes: tuple[Mistake, ...] = ()  # nothing is proposed for these lines


def calibrate(grid: Grid, timings: Sequence[Timing]) -> Calibration:
    by_line: dict[str, list[Timing]] = defaultdict(list)
    for timing in timings:
        by_line[timing.line].append(timing)
    parts = [_calibrate_line(grid, grid.lines[line], by_line[line]) for line in sorted(by_line)]
    return Calibration(
        tuple(change for part in parts for change in part.changes),
        tuple(row for part in parts for row in part.used),
        tuple(row for part in parts for row in part.rejected),
        tuple(mistake for part in parts for mistake in part.mistakes),
    )


def _calibrate_line(grid: Grid, line: Line, timings: list[Timing]) -> Calibration:
    if mistake := find_mistake(line, timings):
        return Calibration((), (), (), (mistake,))
    sensors = sorted({sensor for timing in timings if len(timing.sensors) == 2 for sensor in timing.sensors})
    design = np.array(
        [
            [
                *timing.spent_ns,
                *((sensor == timing.sensors[0]) - (sensor == timing.sensors[-1]) for sensor in sensors),
            ]
            for timing in timings
        ]
    )
    misfit = np.array([timing.measured_ns - sum(timing.spent_ns) for timing in timings])
    sigma = np.array([timing.sigma_ns for timing in timings])
    stated = [
        max(section.velocity_error_pct / 100 * BOUND_TO_SIGMA, MIN_SLOWNESS_SIGMA)
        for section in line.sections
    ]
    prior = np.array([*stated, *[DELAY_SIGMA_NS] * len(sensors)])
    kept = np.ones(len(timings), dtype=bool)
    while True:
        scaled = design[kept] * prior / sigma[kept, None]
        covariance = np.linalg.inv(scaled.T @ scaled + np.eye(len(prior)))
        solved = prior * (covariance @ scaled.T @ (misfit / sigma)[kept])
        left = misfit - design @ solved
        off = np.abs(left) / sigma * kept
        if off.max() < OUTLIER_SIGMAS:
            break
        kept[off.argmax()] = False
    # Timings that scatter more than they should make the result that much less sure.
    covariance = (
        covariance * np.outer(prior, prior) * max(1.0, float(np.mean(off[kept] ** 2)) if kept.any() else 1.0)
    )
    evidence = dict(Counter(timing.kind for timing, keep in zip(timings, kept, strict=True) if keep))
    count = len(line.sections)
    for section, slower in zip(line.sections, solved[:count].tolist(), strict=True):
        slowest, fastest = speed_range(section)
        if not slowest * (1 + slower) <= section.velocity_km_per_ms <= fastest * (1 + slower):
            return Calibration((), (), (), (wrong_length(line, timings),))
    changes = _speeds(line, solved[:count], np.sqrt(np.diag(covariance))[:count], evidence)
    centred = np.eye(len(sensors)) - 1 / max(len(sensors), 1)
    delay_sigmas = np.sqrt(np.diag(centred @ covariance[count:, count:] @ centred))
    if kept.sum() >= MIN_DELAY_TIMINGS and (delay_sigmas < TIGHTER_SHARE * DELAY_SIGMA_NS / 2).all():
        for name, more_ns, sigma_ns in zip(
            sensors, solved[count:].tolist(), delay_sigmas.tolist(), strict=True
        ):
            sensor, sigma_us = grid.sensors[name], round(sigma_ns / NS_PER_US, 3)
            new_us = round(sensor.delay_us + more_ns / NS_PER_US, 3)
            changes += [
                Change("sensor", name, 0, "delay_us", sensor.delay_us, new_us, sigma_us, evidence),
                Change(
                    "sensor",
                    name,
                    0,
                    "delay_error_us",
                    sensor.delay_error_us,
                    round(BOUND_SIGMAS * sigma_us, 3),
                    None,
                    evidence,
                ),
            ]
    rows = list(zip(timings, misfit.tolist(), left.tolist(), kept, strict=True))
    return Calibration(
        tuple(changes),
        tuple((timing, before, after) for timing, before, after, keep in rows if keep),
        tuple((timing, after) for timing, _, after, keep in rows if not keep),
    )


def _speeds(line: Line, slowness: np.ndarray, sigmas: np.ndarray, evidence: dict[str, int]) -> list[Change]:
    changes = []
    for number, (section, slower, sigma) in enumerate(
        zip(line.sections, slowness.tolist(), sigmas.tolist(), strict=True), 1
    ):
        bound_pct = max(math.ceil(BOUND_SIGMAS * sigma * 1e5) / 1000, MIN_ERROR_PCT)
        if abs(slower) > SIGNIFICANT_SIGMAS * sigma or bound_pct < TIGHTER_SHARE * section.velocity_error_pct:
            old = section.velocity_km_per_ms
            changes += [
                Change(
                    "line",
                    line.id,
                    number,
                    "velocity_km_per_ms",
                    old,
                    round(old / (1 + slower), 3),
                    round(old * sigma, 3),
                    evidence,
                ),
                Change(
                    "line",
                    line.id,
                    number,
                    "velocity_error_pct",
                    section.velocity_error_pct,
                    bound_pct,
                    None,
                    evidence,
                ),
            ]
    return changes


def applied(grid: Grid, changes: Sequence[Change]) -> Grid:
    """The grid as it would be with the changes made."""
    lines, sensors = dict(grid.lines), dict(grid.sensors)
    for change in changes:
        if change.table == "sensor":
            sensor = sensors[change.id]
            is_delay = change.key == "delay_us"
            sensors[change.id] = (
                replace(sensor, delay_us=change.new)
                if is_delay
                else replace(sensor, delay_error_us=change.new)
            )
            continue
        sections = list(lines[change.id].sections)
        old = sections[change.section - 1]
        is_speed = change.key == "velocity_km_per_ms"
        sections[change.section - 1] = (
            replace(old, velocity_km_per_ms=change.new)
            if is_speed
            else replace(old, velocity_error_pct=change.new)
        )
        lines[change.id] = replace(lines[change.id], sections=tuple(sections))
    return replace(grid, lines=lines, sensors=sensors)
