"""What one fault adds to each sensor's signal, from its first front until it has been cleared."""

import cmath
import math
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from processors.grid import Place
from processors.model.timebase import NS_PER_S
from streams.simulator.circuit import Circuit
from streams.simulator.conditions import SimulationError
from streams.simulator.faults import Fault, check_fault
from streams.simulator.laplace import Response, Signal, Spectrum, Transform, steepest_point_s
from streams.simulator.lines import Mode
from streams.simulator.world import World

BURN_CYCLES = 3.0
CLEARING_CYCLES = 1.0
MOST_SOLVED_SAMPLES = 1_000_000  # keeps one fault's memory to some hundred MB on a small grid
_PEAK_DEG = 90.0
_DC_CYCLE_S = 0.02
_USUAL_AFTER_S = 3.5e-3
_AFTER_SAMPLES = (1000, 8000)  # the least, and the most unless the lines need more
_AFTER_LINE_TRAVELS = 4.5  # two round trips and a margin
# The filters are centred on a front's steepest point, so they begin this many of their widths before it.
_LEAD_WIDTHS = 12
# Once the fronts have died down, a solution at a low rate takes over.
_HANDOVER_SHARE = 0.15
_SLOW_RATE_HZ = 40_000.0
_SLOW_RESPONSE = Response(anti_alias_hz=4000.0)


def smooth_step(share: Signal) -> Signal:
    """From 0 to 1 as `share` does, with no corner."""
    share = np.clip(share, 0, 1)
    return share * share * (3 - 2 * share)


# A stroke that the insulation withstands drives about the working voltage into this impedance.
_STROKE_OHM = 200.0
_STROKE_S = (0.6e-6, 60e-6)  # time constants of its front and its tail
# A spark across an insulator: a few cycles, at this share of a stroke.
_BURST_HZ, _BURST_S, _BURST_SHARE = 80e3, 12e-6, 0.15
_BANK_F = 1e-6


def _stroke(s: Spectrum, cause: str) -> Spectrum:
    if cause == "lightning":
        return np.asarray(1 / (s + 1 / _STROKE_S[1]) - 1 / (s + 1 / _STROKE_S[0]))
    omega = 2 * math.pi * _BURST_HZ
    return np.asarray(_BURST_SHARE * omega / ((s + 1 / _BURST_S) ** 2 + omega**2))


class Transient:
    def __init__(self, world: World, fault: Fault) -> None:
        check_fault(world.grid, fault)
        self.fault = fault
        self._world = world
        self.network = world.network(fault.line)
        self._circuit = Circuit(
            self.network, Place(fault.line, fault.km), fault.cause in ("outside", "capacitor", "energisation")
        )
        if fault.cause == "energisation":
            self._circuit.isolate(fault.line)
        self.sensors = [sensor for sensor in self._circuit.sensors if world.sends(sensor)]
        arrivals_s = self._circuit.first_arrivals_s()
        self.arrivals_s = {sensor.id: arrivals_s[sensor.id] for sensor in self.sensors}
        self.is_dc = self.network.system == "dc"
        conductors = "PN" if self.is_dc else "ABC"
        self._phases = [conductors.index(letter) for letter in fault.phases.removesuffix("G")]

        volts, _ = self.network.steady_phasors(fault.line, fault.km)
        loop = volts[self._phases[0]] - (volts[self._phases[1]] if len(self._phases) == 2 else 0)
        angle_deg = _PEAK_DEG if fault.angle_deg is None else fault.angle_deg
        # The phase that the power frequency must have when the fault begins.
        self.system_phase_rad = 0.0 if self.is_dc else math.radians(angle_deg - _PEAK_DEG) - cmath.phase(loop)
        self._volts = volts * cmath.exp(1j * self.system_phase_rad)

        self._rate_hz = float(world.rate_hz)
        self.after_s = self._after_s()
        self._lead_s = _LEAD_WIDTHS * world.response.width_s
        self._handover_s = max(self.arrivals_s.values(), default=0.0) + self.after_s + self._lead_s
        self._fast_until_s = self._handover_s + _HANDOVER_SHARE * self.after_s
        self._fast_count = math.ceil((self._fast_until_s + self._lead_s) * self._rate_hz) + 2
        if self._fast_count > MOST_SOLVED_SAMPLES:
            raise SimulationError(
                f"a fault on line {fault.line!r} needs {self._fast_count:,} samples, and the limit is "
                f"{MOST_SOLVED_SAMPLES:,}: use a lower rate or shorter records"
            )
        cycle_s = _DC_CYCLE_S if self.is_dc else 1 / world.grid.frequency_hz
        self._clearing_s = max(BURN_CYCLES * cycle_s, self._fast_until_s)
        self._cleared_s = self._clearing_s + CLEARING_CYCLES * cycle_s
        self.end_ns = fault.time_ns + math.ceil(self._cleared_s * NS_PER_S)
        self._sampled: dict[str, tuple[float, Signal]] = {}

    def _after_s(self) -> float:
        if self._world.conditions.after_ns is not None:
            return self._world.conditions.after_ns / NS_PER_S
        least_s, most_s = (count / self._rate_hz for count in _AFTER_SAMPLES)
        travel_s = self._world.grid.lines[self.fault.line].travel_ns / NS_PER_S
        return max(least_s, min(most_s, _USUAL_AFTER_S), _AFTER_LINE_TRAVELS * travel_s)

    def _spectra(self, s: Spectrum, response: Response) -> dict[str, Spectrum]:
        """Closing the fault is the same as applying the opposite of its voltage to the dead network."""
        phases, cause = self._phases, self.fault.cause
        is_earthed = self.fault.phases.endswith("G") or cause in ("lightning", "burst")
        shape = (
            response.gain(s)
            * np.exp(s * steepest_point_s(response, 0.0))
            / (1 + s * self.fault.rise_us * 1e-6)
        )
        omega, volts_now = self.network.omega, self._volts[phases, None]
        drive = -shape * (volts_now.real * s - volts_now.imag * omega) / (s * s + omega**2)
        common = drive.mean(axis=0)
        leg_ohm = (self.fault.ohm if is_earthed else self.fault.ohm / 2) + (cause == "capacitor") / (
            s * _BANK_F
        )
        aerial_ohm, aerial = self._circuit.solve(Mode.AERIAL, s)
        injected = np.zeros((len(self._volts), len(s)), np.complex128)
        injected[phases] = (drive - common) / (aerial_ohm + leg_ohm)
        if is_earthed:
            ground_ohm, ground = self._circuit.solve(Mode.GROUND, s)
            injected[phases] += common / (
                aerial_ohm + leg_ohm + len(phases) * (ground_ohm - aerial_ohm) / len(injected)
            )
        if cause in ("lightning", "burst"):
            injected[:] = 0
            injected[phases[0]] = shape * float(np.abs(self._volts).max()) / _STROKE_OHM * _stroke(s, cause)
        if cause == "energisation":
            live = self._volts[:, None]
            injected = (
                shape
                * (live.real * s - live.imag * omega)
                / (s * s + omega**2)
                * self._circuit.source_siemens(s)
            )
        residual = injected.mean(axis=0)
        injected -= residual
        spectra = {}
        for sensor in self.sensors:
            volts, amperes = (injected * transfer for transfer in aerial[sensor.id])
            if is_earthed:
                volts += residual * ground[sensor.id][0]
                amperes += residual * ground[sensor.id][1]
            spectra[sensor.id] = self._world.probe(sensor).counts(volts, amperes, s)
        return spectra

    @cached_property
    def _fast(self) -> tuple[Transform, dict[str, Spectrum]]:
        transform = Transform(self._rate_hz, self._fast_count, self._world.response.highest_hz)
        return transform, self._spectra(transform.s, self._world.response)

    @cached_property
    def _slow(self) -> dict[str, CubicSpline]:
        start_s = -_LEAD_WIDTHS * _SLOW_RESPONSE.width_s
        times_s = np.arange(start_s, self._cleared_s - start_s, 1 / _SLOW_RATE_HZ)
        transform = Transform(_SLOW_RATE_HZ, len(times_s), _SLOW_RESPONSE.highest_hz)
        return {
            sensor: CubicSpline(times_s, transform.samples(spectra, start_s), axis=1)
            for sensor, spectra in self._spectra(transform.s, _SLOW_RESPONSE).items()
        }

    def _fast_samples(self, sensor: str, start_s: float) -> Signal:
        transform, spectra = self._fast
        known = self._sampled.get(sensor)
        # A stream asks again for each chunk, at the same instants but for rounding.
        if known is None or not math.isclose(known[0], start_s, rel_tol=0, abs_tol=1e-13):
            known = self._sampled[sensor] = start_s, transform.samples(spectra[sensor], start_s)
        return known[1]

    def add_to(self, counts: Signal, sensor: str, start_s: float) -> None:
        """Adds to a sensor's samples, the first of them taken `start_s` after the fault began."""
        if sensor not in self.arrivals_s:
            return

        def column(time_s: float) -> int:
            return math.ceil((time_s - start_s) * self._rate_hz)

        first = column(-self._lead_s)
        low, high = max(first, 0), min(column(self._cleared_s), counts.shape[1])
        if low >= high:
            return
        added = np.zeros((len(counts), high - low))
        if first + self._fast_count > low:
            fast = self._fast_samples(sensor, start_s + first / self._rate_hz)[:, low - first : high - first]
            added[:, : fast.shape[1]] = fast
        late = max(column(self._handover_s), low)
        if late < high:
            times_s = start_s + np.arange(late, high) / self._rate_hz
            tail = added[:, late - low :]
            handed = smooth_step((times_s - self._handover_s) / (self._fast_until_s - self._handover_s))
            tail += handed * (self._slow[sensor](times_s) - tail)
            tail *= smooth_step((self._cleared_s - times_s) / (self._cleared_s - self._clearing_s))
        counts[:, low:high] += added
