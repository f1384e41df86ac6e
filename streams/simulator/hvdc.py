"""A bipolar HVDC network. The pole mode takes the aerial mode's place, and the common mode the ground's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streams.simulator.conditions import Conditions, draws
from streams.simulator.laplace import Spectrum
from streams.simulator.lines import Mode
from streams.simulator.network import Network, Shunt

_SMOOTHING_H = 0.3
_CONVERTER_OHM = 60.0  # stands for the current control too
# A damped high-pass filter from each pole to earth.
_FILTER_FARAD, _FILTER_H, _FILTER_OHM = 1e-6, 0.02, 1000.0
_LOAD_SHARES = (0.3, 0.8)  # of the network's infeed


@dataclass(frozen=True, slots=True)
class Station(Shunt):
    def siemens(self, mode: Mode, s: Spectrum, omega: float) -> Spectrum:
        filter_ohm = 1 / (s * _FILTER_FARAD) + 1 / (1 / (s * _FILTER_H) + 1 / _FILTER_OHM)
        own = 1 / (_CONVERTER_OHM + s * _SMOOTHING_H) + 1 / filter_ohm
        return np.asarray(Shunt.siemens(self, mode, s, omega) + own, np.complex128)


class HvdcNetwork(Network):
    """Every bus is a converter station. Sensors are on the line's side of its smoothing reactor."""

    system = "dc"

    def _shunt(self, bus: str, infeeds: int, conditions: Conditions) -> Shunt:
        return Station(matched_lines=self.grid.buses[bus].other_lines)

    @cached_property
    def _flows_a(self) -> dict[str, float]:
        """The first station feeds the others alike, and parallel ways share by their lengths."""
        incidence = np.zeros((len(self.lines), len(self.node_of)))
        for row, line in zip(incidence, self.lines, strict=True):
            row[[self.node_of[line.from_bus], self.node_of[line.to_bus]]] = 1, -1
        weighted = incidence / [[line.length_km] for line in self.lines]
        fed = np.full(len(self.node_of), -1 / (len(self.node_of) - 1))
        fed[0] = 1
        fed *= self.infeed_a * draws(self._seed, "hvdc load").uniform(*_LOAD_SHARES)
        flows = weighted @ np.linalg.lstsq(incidence.T @ weighted, fed)[0]
        return {line.id: float(flow) for line, flow in zip(self.lines, flows, strict=True)}

    def steady_phasors(self, line: str, km: float) -> tuple[Spectrum, Spectrum]:
        poles = np.array([1, -1], np.complex128)
        return poles * self.peak_volts, poles * self._flows_a[line]
