"""The error budget, as many plausible versions of the line and of each end's phasors.

Every method solves all the trials at once. Trial 0 has no errors and gives the answer, and the spread of the
rest gives its interval. The draws are seeded, so the same input always gives the same interval.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from processors.classification.phasors import Phasors
from processors.classification.waveforms import Floats
from processors.grid import Grid, Line
from processors.impedance.fitting import TO_PHASES, TO_SEQUENCES
from processors.impedance.measurement import AMPS, CLEAN_SHARE, VOLTS, End

TRIALS = 300
ZERO, POSITIVE, NEGATIVE = range(3)

# Assumed of the equipment and the grid file. Each is a standard deviation, as a share or in radians.
Z1_ERROR = 0.015 + 0.005j
Z0_ERROR = {"overhead": 0.07 + 0.025j, "cable": 0.15 + 0.15j}  # soil, and how the sheaths are bonded
SUSCEPTANCE_ERROR = 0.05
VT_ERROR = 0.004 + 0.004j
CT_ERROR = 0.007 + 0.005j
SLIP_RADIANS = 0.003  # the frequency's error, over the cycles from before the fault to within it

# Physics, as shares of x1. A flat tower's mutual reactances lie 5 to 10 % from their mean. A shield wire
# nearer one phase than the others moves their own reactances by 4 to 8 %.
MUTUAL_SPREAD = 0.07
SELF_SPREAD = 0.045

# Typical values: the ground mode's capacitance on a tower, as a share of the aerial modes'.
GROUND_CAPACITANCE_SHARE = {"overhead": 0.68, "cable": 1.0}

# Typical values: two circuits on a tower have a zero-sequence mutual impedance of up to this share of z0.
MUTUAL_SHARE = 0.7

# Assumed of a network: how often an unlisted line between the same buses shares the towers.
UNLISTED_CIRCUIT_CHANCE = 0.05

# Fitted to simulated records: a saturated CT's phasor errs by this many times its distortion.
SATURATION_GAIN = 1.5


@dataclass(frozen=True, slots=True, eq=False)
class State:
    """Voltages, and currents toward the line's `to` end, as (sequence, trial, place)."""

    volts: Phasors
    amps: Phasors

    def __sub__(self, other: "State") -> "State":
        return State(self.volts - other.volts, self.amps - other.amps)


class Trials:
    def __init__(self, grid: Grid, line: Line, frequency_hz: float) -> None:
        self.line, nominal_hz = line, grid.frequency_hz
        self._random = np.random.default_rng(0)
        self._constants = []
        z1_gain, z0_error = 1 + self.error(Z1_ERROR), self.error(1 + 1j)
        y_gain = 1 + self.normal(3) * SUSCEPTANCE_ERROR
        y_gain[NEGATIVE] = y_gain[POSITIVE]
        for index, section in enumerate(line.sections):
            assert section.z1_ohm_per_km is not None
            if index and section.medium != line.sections[index - 1].medium:
                z1_gain, z0_error = 1 + self.error(Z1_ERROR), self.error(1 + 1j)
            z1, spread = section.z1_ohm_per_km, Z0_ERROR[section.medium]
            z0_gain = 1 + z0_error.real * spread.real + 1j * z0_error.imag * spread.imag
            ohms = np.array([(section.z0_ohm_per_km or 3 * z1) * z0_gain, z1 * z1_gain, z1 * z1_gain])
            ohms = ohms.real + 1j * ohms.imag * frequency_hz / nominal_hz
            siemens = (2e-3 * np.pi / section.velocity_km_per_ms) ** 2 * nominal_hz * frequency_hz / z1.imag
            shares = np.array([GROUND_CAPACITANCE_SHARE[section.medium], 1, 1])[:, None, None]
            self._constants.append((ohms, 1j * siemens * shares * y_gain))
        self._thirds = self._unbalance()
        self.coupling = self._coupling(grid)

    def _coupling(self, grid: Grid) -> Floats:
        """The mutual impedance to another circuit, as a share of z0. The grid file does not give it."""
        buses = {self.line.from_bus, self.line.to_bus}
        if sum({other.from_bus, other.to_bus} == buses for other in grid.lines_at[self.line.from_bus]) > 1:
            return MUTUAL_SHARE * np.clip(1.4 * self.uniform() - 0.2, 0, 1)
        may_be = all(grid.buses[bus].other_lines or not grid.buses[bus].is_count_stated for bus in buses)
        return np.asarray((self.uniform() < may_be * UNLISTED_CIRCUIT_CHANCE) * MUTUAL_SHARE * self.uniform())

    def normal(self, *shape: int) -> Floats:
        """As (*shape, trial, 1), and 0 in trial 0."""
        draws = self._random.standard_normal((*shape, TRIALS, 1))
        draws[..., 0, :] = 0
        return draws

    def uniform(self) -> Floats:
        """From 0 to 1, and a half in trial 0."""
        draws = self._random.random((TRIALS, 1))
        draws[0] = 0.5
        return draws

    def error(self, sigma: complex, *shape: int) -> Phasors:
        return np.asarray(sigma.real * self.normal(*shape) + 1j * sigma.imag * self.normal(*shape))

    def _unbalance(self) -> Phasors:
        """What a tower adds to the sequence impedances, as shares of z1, in each third of the line.

        Half of the trials are transposed. That evens the phases over the line, but not up to a fault.
        """
        mutual, own = self.normal(3)[..., 0] * MUTUAL_SPREAD, self.normal(3)[..., 0] * SELF_SPREAD
        matrix = (mutual - mutual.mean(axis=0))[np.array([[0, 2, 1], [2, 0, 0], [1, 0, 0]])] * 1.5**0.5
        matrix[range(3), range(3)] = own - own.mean(axis=0)
        is_transposed = np.arange(TRIALS) % 2 == 1
        thirds = np.array([np.roll(matrix, turn, (0, 1)) for turn in range(3)])
        thirds = np.where(is_transposed, thirds, matrix).transpose(0, 3, 1, 2)
        return np.asarray(TO_SEQUENCES @ thirds @ TO_PHASES)

    def states(self, end: End) -> tuple[State, State]:
        """During the fault, and before it: zero where that is not known. Instruments err alike in both."""
        gains = 1 + np.concatenate([self.error(VT_ERROR, 3), self.error(CT_ERROR, 3)])
        scatter = end.during.scatter.copy()
        distortion = end.during.distortion[AMPS]
        if end.is_saturated or distortion.max() > CLEAN_SHARE * np.abs(end.during.phasors[AMPS]).max():
            scatter[AMPS] += SATURATION_GAIN * distortion
        during = end.during.phasors[:, None, None] + scatter[:, None, None] * self.error(1 + 1j, 6)
        before = np.zeros_like(during)
        if end.before:
            before += end.before.phasors[:, None, None] * (1 + self.error(1j * SLIP_RADIANS))
            before += end.before.scatter[:, None, None] * self.error(1 + 1j, 6)
        first, second = (
            State(*(np.tensordot(TO_SEQUENCES, (phasors * gains)[rows], 1) for rows in (VOLTS, AMPS)))
            for phasors in (during, before)
        )
        return first, second

    def carry(self, state: State, from_km: float, to_km: Floats) -> State:
        """Along a sound line, to (place) or (trial, place). The end sections extend beyond it."""
        volts, amps = state.volts, state.amps
        edges = [-np.inf, *self.line.edges_km[1:-1], np.inf]
        order = list(range(len(self._constants)))
        for indices, reach_km in (
            (order, np.maximum(to_km, from_km)),
            (order[::-1], np.minimum(to_km, from_km)),
        ):
            for index in indices:
                low, high = edges[index : index + 2]
                km = np.clip(reach_km, low, high) - min(max(from_km, low), high)
                if not km.any():
                    continue
                ohms, siemens = self._constants[index]
                # The series of cosh(u) and sinh(u) / u: good to 0.01 % over 900 km, and far quicker.
                square = ohms * siemens * km**2
                cosh = 1 + square * (1 / 2 + square * (1 / 24 + square / 720))
                sinh_km = km * (1 + square * (1 / 6 + square * (1 / 120 + square / 5040)))
                volts, amps = volts * cosh - ohms * amps * sinh_km, amps * cosh - siemens * volts * sinh_km
        return State(volts - self._uneven_drop(state, from_km, to_km), amps)

    def _uneven_drop(self, state: State, from_km: float, to_km: Floats) -> Phasors:
        cuts = [-np.inf, self.line.length_km / 3, self.line.length_km * 2 / 3, np.inf]
        drop = np.zeros((), complex)
        for third, low, high in zip(self._thirds, cuts, cuts[1:], strict=False):
            ohms = self.ohms(POSITIVE, min(max(from_km, low), high), np.clip(to_km, low, high))
            drop = drop + ohms * (third @ state.amps.transpose(1, 0, 2)).transpose(1, 0, 2)
        return drop

    def ohms(self, sequence: int, from_km: float, to_km: Floats) -> Phasors:
        """The series impedance between places, negative toward the `from` end."""
        edges = [-np.inf, *self.line.edges_km[1:-1], np.inf]
        return np.asarray(
            sum(
                ohms[sequence] * (np.clip(to_km, low, high) - min(max(from_km, low), high))
                for (ohms, _), low, high in zip(self._constants, edges, edges[1:], strict=False)
            )
        )


def places_km(line: Line, low_km: float, high_km: float) -> Floats:
    """Where to look for a root. Between these places, every mismatch is close to straight."""
    joints = [km for km in line.edges_km if low_km < km < high_km]
    return np.unique([*np.linspace(low_km, high_km, 25), *joints])


def rising_root_km(km: Floats, mismatch: Floats, toward_km: float) -> Floats:
    """Each trial's rise through zero nearest `toward_km`. Infinite if it is off either side."""
    rises: NDArray[np.bool_] = (mismatch[:, :-1] <= 0) & (mismatch[:, 1:] > 0)
    index = np.where(rises, np.abs(km[:-1] + km[1:] - 2 * toward_km), np.inf).argmin(axis=1)
    trial = np.arange(len(mismatch))
    low, high = mismatch[trial, index], mismatch[trial, index + 1]
    root_km = km[index] - low * np.diff(km)[index] / np.where(high > low, high - low, 1.0)
    return np.where(rises.any(axis=1), root_km, np.where(mismatch[:, len(km) // 2] > 0, -np.inf, np.inf))


def half_width(values: Floats | Phasors) -> float:
    """Of the interval about trial 0 that holds 95 % of the trials."""
    return float(np.quantile(np.abs(values[1:] - values[0]), 0.95, method="higher"))
