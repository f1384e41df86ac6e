"""A stroke that ends in a flashover. Times count from the flashover."""

from dataclasses import dataclass

import numpy as np

from processors.grid import Grid
from streams.simulator.conditions import draws
from streams.simulator.faults import Fault
from streams.simulator.laplace import Response, Spectrum, Transform
from streams.simulator.lines import SURGE_OHM, Mode
from streams.simulator.switchgear import Switchgear

_FRONT_S, _TAIL_S = 0.6e-6, 60e-6  # time constants
_CREST = 0.945  # of the difference of those two exponentials
# A stronger stroke does not get past the earth wire, and only a far stronger one flashes back from the tower.
_STROKE_KA = {"flashover": (9.0, 25.0), "back-flashover": (80.0, 160.0)}
_FARTHEST_KM = 0.5
_CHOP_US = (2.0, 6.0)
_LIGHT_KM_PER_S = 299_792.458
_TOWER_OHM = 15.0
_EARTH_WIRE_COUPLING = 0.25  # the share of the tower's voltage that the phases take on
# The voltage before the flashover is found in steps far finer than any recorder's.
_FINE_RATE_HZ = 100e6
_FINE_RESPONSE = Response(anti_alias_hz=0.22 * _FINE_RATE_HZ)
_FINE_LEAD_S = 1e-7


def stroke_shape(s: Spectrum) -> Spectrum:
    return np.asarray(1 / (s + 1 / _TAIL_S) - 1 / (s + 1 / _FRONT_S))


@dataclass(frozen=True, slots=True)
class Stroke:
    km: float
    ka: float  # its crest, of negative charge
    early_s: float  # how long before the flashover it strikes
    hits_tower: bool


def stroke_of(grid: Grid, fault: Fault, seed: int) -> Stroke | None:
    if fault.cause not in _STROKE_KA:
        return None
    random = draws(seed, "stroke", fault.line, repr(float(fault.km)))
    ka, chop_us = random.uniform(*_STROKE_KA[fault.cause]), random.uniform(*_CHOP_US)
    hits_tower = fault.cause == "back-flashover"
    away_km = 0.0 if hits_tower else round(random.uniform(-_FARTHEST_KM, _FARTHEST_KM), 3)
    km = min(max(fault.km + away_km, 0.0), grid.lines[fault.line].length_km)
    return Stroke(km, round(ka, 1), chop_us * 1e-6 + abs(km - fault.km) / _LIGHT_KM_PER_S, hits_tower)


class Flashover:
    """What a stroke adds to the closing of a fault's arcs."""

    def __init__(self, gear: Switchgear, stroke: Stroke) -> None:
        self._gear, self._stroke = gear, stroke
        # For each ampere of the stroke: the currents into the ports, and the tower's voltage under the arcs.
        self._shares, self._tower_ohm = np.zeros((2, len(gear.volts), 1))
        first = 3 * gear.stroke_port
        if stroke.hits_tower:
            ground_ohm = SURGE_OHM["overhead"][Mode.GROUND] / 2
            self._shares[first : first + 3] = _EARTH_WIRE_COUPLING * _TOWER_OHM / ground_ohm
            for line in gear.lines:
                self._tower_ohm[3 * line.arcs[0].port :][:3] = _TOWER_OHM
        else:
            self._shares[first + gear.lines[0].arcs[0].phase] = 1

    def _amperes(self, s: Spectrum) -> Spectrum:
        return np.asarray(-1000 * self._stroke.ka / _CREST * stroke_shape(s))

    def drive(self, s: Spectrum) -> tuple[Spectrum, Spectrum]:
        """The voltages across the switches, and the currents forced into the ports.

        Until the flashover the arcs' gaps withstand the stroke, so what it puts across them until then is
        taken off what the arcs must cancel.
        """
        amperes = self._amperes(s) * np.exp(s * self._stroke.early_s)
        volts = -self._tower_ohm * amperes
        loops = self._gear.loops(arc for line in self._gear.lines for arc in line.arcs)
        arcs = np.flatnonzero(loops.any(axis=1)).tolist()
        volts[arcs] -= self._withstood(s, arcs)
        return volts, self._shares * amperes

    def _withstood(self, s: Spectrum, arcs: list[int]) -> Spectrum:
        count = round((self._stroke.early_s + _FINE_LEAD_S) * _FINE_RATE_HZ)
        fine = Transform(_FINE_RATE_HZ, 2 * count, _FINE_RESPONSE.highest_hz)
        amperes = self._amperes(fine.s) * _FINE_RESPONSE.gain(fine.s)
        volts = self._gear.solve(fine.s).across(self._shares * amperes) - self._tower_ohm * amperes
        first_s = -(count - 0.5) / _FINE_RATE_HZ
        samples = fine.samples(volts[arcs], self._stroke.early_s + first_s)[:, :count]
        summed = np.polynomial.polynomial.polyval(np.exp(-s / _FINE_RATE_HZ), samples.T)
        return np.asarray(summed * np.exp(-s * first_s) / _FINE_RATE_HZ)
