"""Steps the circuit through faults, breakers and disturbances, exactly between switchings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from processors.grid import Sensor
from processors.model.timebase import NS_PER_MS, NS_PER_S
from streams.simulator.conditions import Conditions, LoadStep, SimulationError, ZeroMode
from streams.simulator.dc.circuit import CURRENT_LIMIT_SHARE, DcCircuit, LineState, Setting
from streams.simulator.faults import Fault
from streams.simulator.laplace import Signal

# A fault too light to trip a breaker goes out by itself, late enough for a request to be answered.
LIGHT_BURN_MS = 3000.0
# After a breaker parts: its arrester absorbs the current, the fault goes out, and the line is closed again.
_ARRESTER_MS, _FAULT_OUT_MS, RECLOSE_MS = 4.0, 30.0, 100.0
_ARRESTER_OHM, _OPEN_OHM = 5.0, 1e5
_RAMP_STEPS = 5  # a falling resistance is held for this many steps at a time
_BLOCK_STEPS = 1024
_SETTLING_S = 20.0


class DcRun:
    """Starts from the load flow. Step `k` spans `k` to `k + 1` times `step_ns` after `start_ns`."""

    def __init__(
        self,
        circuit: DcCircuit,
        conditions: Conditions,
        channels: Sequence[tuple[Sensor, str]],
        faults: Iterator[Fault],
        start_ns: int,
        step_ns: int,
    ) -> None:
        self._circuit, self._channels = circuit, channels
        self._breaker_ms = conditions.breaker_ms
        self.start_ns, self.step_ns = start_ns, step_ns
        self.disturbances = list(conditions.disturbances)
        for disturbance in self.disturbances:
            if disturbance.converter not in circuit.buses:
                raise SimulationError(
                    f"the grid has no converter {disturbance.converter!r} on a DC distribution line"
                )
        self._faults, self._upcoming = faults, next(faults, None)
        self._burning: dict[str, Fault] = {}
        self._step = 0
        self._state = expm(circuit.rates(Setting()) * _SETTLING_S) @ circuit.flat_start()
        self._advance = lru_cache(maxsize=64)(self._one_step)
        self._readings = lru_cache(maxsize=16)(self._reading_rows)

    @property
    def now_ns(self) -> int:
        return self.start_ns + self._step * self.step_ns

    def _one_step(self, setting: Setting) -> Signal:
        return np.asarray(expm(self._circuit.rates(setting) * self.step_ns / NS_PER_S))

    def _reading_rows(self, places: tuple[tuple[str, float], ...]) -> tuple[Signal, Signal]:
        setting = Setting(tuple(LineState(line, km, (0, 0)) for line, km in places))
        rows = np.array([self._circuit.reading(sensor, role, setting) for sensor, role in self._channels])
        return rows[:, 0] / 2, rows[:, 1] * NS_PER_S / self.step_ns

    def _setting(self, changes: list[int]) -> Setting:
        """As it is now. Adds to `changes` the steps at which it may next differ."""

        def passed(time_ns: int, later_ms: float = 0.0) -> bool:
            if math.isinf(later_ms):
                return False
            step = round((time_ns - self.start_ns + later_ms * NS_PER_MS) / self.step_ns)
            if step > self._step:
                changes.append(step)
            return step <= self._step

        while (fault := self._upcoming) and passed(fault.time_ns):
            if fault.line in self._circuit.lines:
                self._burning[fault.line] = fault
            self._upcoming = next(self._faults, None)
            if self._upcoming and self._upcoming.time_ns < fault.time_ns:
                raise SimulationError("a stream's faults must come in time order")
        lines = []
        for fault in list(self._burning.values()):
            bus = self._circuit.lines[fault.line].from_bus
            ohm = fault.ohm / 2 if fault.phases == "PN" else fault.ohm
            trips = self._circuit.nominal_volts[bus] > ohm * CURRENT_LIMIT_SHARE * self._circuit.rated_a[bus]
            opens_ms = fault.onset_ms + self._breaker_ms if trips else math.inf
            if passed(fault.time_ns, min(opens_ms + RECLOSE_MS, LIGHT_BURN_MS)):
                del self._burning[fault.line]
                continue
            if not passed(fault.time_ns, fault.onset_ms):
                since_ns = self.now_ns - fault.time_ns + _RAMP_STEPS * self.step_ns / 2
                ohm /= min(1.0, since_ns / NS_PER_MS / fault.onset_ms)
                changes.append(self._step + _RAMP_STEPS)
            if passed(fault.time_ns, opens_ms + _FAULT_OUT_MS):
                ohm = math.inf
            breaker_ohm = _ARRESTER_OHM * passed(fault.time_ns, opens_ms)
            breaker_ohm += _OPEN_OHM * passed(fault.time_ns, opens_ms + _ARRESTER_MS)
            poles = ohm if "P" in fault.phases else math.inf, ohm if "N" in fault.phases else math.inf
            lines.append(LineState(fault.line, fault.km, poles, breaker_ohm))
        begun = [disturbance for disturbance in self.disturbances if passed(disturbance.time_ns)]
        return Setting(
            tuple(lines),
            frozenset(
                disturbance.converter
                for disturbance in begun
                if isinstance(disturbance, ZeroMode)
                and not passed(disturbance.time_ns, disturbance.duration_ms)
            ),
            tuple(
                (disturbance.converter, disturbance.amperes)
                for disturbance in begun
                if isinstance(disturbance, LoadStep)
            ),
        )

    def take(self, count: int) -> Signal:
        """Each channel's mean over each of the next `count` steps."""
        stop, parts = self._step + count, [np.empty((len(self._channels), 0))]
        while self._step < stop:
            changes = [stop, self._step + _BLOCK_STEPS]
            setting = self._setting(changes)
            wanted = self._circuit.wanted(setting)
            now = self._switches(wanted, self._state[:, None])
            limits, diodes = (tuple(half.tolist()) for half in np.split(now[:, 0], 2))
            power = self._advance(replace(setting, limits=limits, diodes=diodes))
            steps = min(changes) - self._step
            states = self._state[:, None]
            while states.shape[1] <= steps:
                states, power = np.hstack([states, power @ states]), power @ power
            switched = np.flatnonzero((self._switches(wanted, states[:, : steps + 1]) != now).any(axis=0))
            steps = max(int(switched[0]), 1) if switched.size else steps
            before, after = states[:, :steps], states[:, 1 : steps + 1]
            level, slope = self._readings(tuple((faulted.line, faulted.km) for faulted in setting.lines))
            parts.append(level @ (before + after) + slope @ (after - before))
            self._state, self._step = states[:, steps], self._step + steps
        return np.hstack(parts)

    def _switches(self, wanted: Signal, states: Signal) -> Signal:
        limits = np.trunc(np.clip(wanted @ states, -1, 1))
        return np.vstack([limits, states[self._circuit.volts_at] < 0]).astype(int)
