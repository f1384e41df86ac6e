"""A transposed line's two kinds of wave: the aerial modes and the ground mode."""

import cmath
import math
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from processors.grid import Line
from processors.model.timebase import NS_PER_S
from streams.simulator.conditions import Conditions, draws
from streams.simulator.laplace import Response, Spectrum, steepest_point_s


class Mode(IntEnum):
    AERIAL = 0
    GROUND = 1


# Typical values, by mode. The losses give about 0.03 Ω/km (aerial) and 0.35 Ω/km (ground) at 50 Hz
# overhead, and stretch a front to some microseconds over 40 km of cable.
SURGE_OHM = {"overhead": (280.0, 550.0), "cable": (30.0, 40.0)}
_LOSS_SQRT_S_PER_KM = {"overhead": (4e-6, 2.5e-5), "cable": (4e-5, 8e-5)}
GROUND_SPEED_SHARE = 0.85
# On a cable of many hundred km the loss law would claim most of the travel time.
_MOST_LOSS_DELAY_SHARE = 0.1


@dataclass(frozen=True, slots=True)
class Span:
    """A uniform stretch of line between two nodes. Pairs are by mode."""

    start_node: int
    stop_node: int
    start_km: float
    stop_km: float
    surge_ohm: tuple[float, float]
    delay_s_per_km: tuple[float, float]  # of the very first of a front
    loss_sqrt_s_per_km: tuple[float, float]
    ohm_per_km: tuple[float, float] = (0.0, 0.0)  # beside that loss, and the same at every frequency

    @property
    def length_km(self) -> float:
        return self.stop_km - self.start_km

    def split(self, km: float, node: int) -> list["Span"]:
        return [replace(self, stop_node=node, stop_km=km), replace(self, start_node=node, start_km=km)]


class SpanWaves:
    """One mode on one span, at the points `s`. Its series impedance is R + K√s + sL, its shunt sC."""

    def __init__(self, span: Span, mode: Mode, s: Spectrum, sqrt_s: Spectrum) -> None:
        self._span = span
        lossless = s * span.delay_s_per_km[mode]
        self._per_km = lossless + span.loss_sqrt_s_per_km[mode] * sqrt_s
        if ohm := span.ohm_per_km[mode]:
            self._per_km *= np.sqrt(1 + lossless * (ohm / span.surge_ohm[mode]) / self._per_km**2)
        self._siemens = lossless / (span.surge_ohm[mode] * self._per_km)
        self._across = np.exp(-span.length_km * self._per_km)
        self._echoes = 1 / (1 - self._across**2)

    def admittances(self) -> tuple[Spectrum, Spectrum]:
        """The span's own and mutual terms in the nodal matrix."""
        common = self._siemens * self._echoes
        return 2 * common - self._siemens, -2 * common * self._across

    def at(self, km: float, start_volts: Spectrum, stop_volts: Spectrum) -> tuple[Spectrum, Spectrum]:
        """The voltage, and the current toward the `to` end."""
        forward = (start_volts - self._across * stop_volts) * self._echoes
        backward = (stop_volts - self._across * start_volts) * self._echoes
        forward *= self._over(km - self._span.start_km)
        backward *= self._over(self._span.stop_km - km)
        return forward + backward, (forward - backward) * self._siemens

    def _over(self, km: float) -> Spectrum | float:
        if km <= 0:
            return 1.0
        return self._across if km >= self._span.length_km else np.exp(-km * self._per_km)


def span_at(spans: list[Span], km: float) -> int:
    return sum(km > span.stop_km for span in spans[:-1])


def _most_loss(ohm_per_km: complex | None, delay_s_per_km: float, omega: float) -> float:
    """The skin-effect loss that alone would give a stated impedance its angle."""
    if not ohm_per_km:
        return math.inf
    angle = (cmath.phase(ohm_per_km) + math.pi / 2) / 2
    return delay_s_per_km * math.sqrt(2 * omega) / (math.tan(angle) - 1)


def line_spans(
    line: Line, nodes: list[int], conditions: Conditions, response: Response, omega: float
) -> list[Span]:
    """One span a section, so fast that a front's steepest point crosses it at the section's velocity."""
    errors = draws(conditions.seed, "velocity", line.id).uniform(-1, 1, len(line.sections))
    spans = []
    for index, section in enumerate(line.sections):
        error = errors[index] * section.velocity_error_pct / 100 if conditions.velocity_errors else 0.0
        travel_s = section.travel_ns / NS_PER_S * (1 + float(error))
        aerial_loss, ground_loss = _LOSS_SQRT_S_PER_KM[section.medium]
        ease = min(1.0, (6 * _MOST_LOSS_DELAY_SHARE * travel_s) ** 0.5 / (aerial_loss * section.length_km))
        least_s_per_km = (1 - _MOST_LOSS_DELAY_SHARE) * travel_s / section.length_km
        aerial_loss = min(ease * aerial_loss, _most_loss(section.z1_ohm_per_km, least_s_per_km, omega))
        ground_loss = min(ease * ground_loss, _most_loss(section.z0_ohm_per_km, least_s_per_km, omega))
        lag_s = steepest_point_s(response, aerial_loss * section.length_km)
        lag_s -= steepest_point_s(response, 0.0)
        delay_s_per_km = max(travel_s - lag_s, travel_s / 2) / section.length_km
        spans.append(
            Span(
                nodes[index],
                nodes[index + 1],
                line.edges_km[index],
                line.edges_km[index + 1],
                SURGE_OHM[section.medium],
                (delay_s_per_km, delay_s_per_km / GROUND_SPEED_SHARE),
                (aerial_loss, ground_loss),
            )
        )
    return spans
