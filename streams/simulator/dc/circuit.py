"""The circuit's equations. They are linear between one switching and the next.

Each pole is a circuit of its own against earth, and the negative one is held with its signs turned.
"""

import math
from dataclasses import dataclass

import numpy as np

from processors.grid import Grid, Line, Sensor
from streams.simulator.conditions import Conditions, draws, is_lumped
from streams.simulator.laplace import Signal

DEFAULT_KV = 10.0
DEFAULT_RATED_A = 600.0
BUS_FARAD = 4e-3
CURRENT_LIMIT_SHARE = 1.5
_CONTROL_LAG_S = 1e-3
_VOLTAGE_CONTROL_SIEMENS = 4.0
_DROOP_SIEMENS = 0.3
_DIODE_SIEMENS = 200.0
_LOAD_SHARES = (0.2, 0.6)
# In zero mode the bridge stops feeding its bus, and takes this share of rated current from it.
_ZERO_MODE_SHARE = 1.0
# The sixth harmonic and a switching frequency, with their shares of the ripple current.
_RIPPLES = ((300.0, 1.0), (1950.0, 2.0))
# A sound line's two currents are one. This keeps rounding from parting them.
_EQUALISING_PER_S = 1e4


@dataclass(frozen=True, slots=True)
class LineState:
    """A faulted line. Pairs are by pole."""

    line: str
    km: float
    fault_ohm: tuple[float, float]  # infinite on a sound pole
    breaker_ohm: float = 0.0


@dataclass(frozen=True, slots=True)
class Setting:
    """All that the equations depend on."""

    lines: tuple[LineState, ...] = ()
    zero_mode: frozenset[str] = frozenset()
    extra_loads: tuple[tuple[str, float], ...] = ()
    limits: tuple[int, ...] = ()  # by pole and bus: +1 or -1 where the converter is at its current limit
    diodes: tuple[int, ...] = ()  # by pole and bus: 1 where they conduct


def _series(line: Line, start_km: float, stop_km: float) -> tuple[float, float]:
    """Ohms and henries of one pole between two places."""
    ohm = henry = 0.0
    for edge, section in zip(line.edges_km, line.sections, strict=False):
        km = max(0.0, min(stop_km, edge + section.length_km) - max(start_km, edge))
        ohm += km * (section.ohm_per_km or 0.0)
        henry += km * (section.mh_per_km or 0.0) / 1000
    return ohm, henry


class DcCircuit:
    """The state holds, for each pole, bus voltages, converter currents and each line's two currents
    toward `to`. The ripples' oscillators and a constant 1 follow."""

    def __init__(self, grid: Grid, conditions: Conditions) -> None:
        self.grid = grid
        self.lines = {line.id: line for line in grid.lines.values() if is_lumped(line)}
        ends = {bus for line in self.lines.values() for bus in (line.from_bus, line.to_bus)}
        self.buses = [bus for bus in grid.buses if bus in ends]
        self._pole_size = 2 * len(self.buses) + 2 * len(self.lines)
        self.size = 2 * self._pole_size + 2 * len(_RIPPLES) + 1
        self.volts_at = np.array([self._volts(pole, bus) for pole in (0, 1) for bus in self.buses])
        self._ripple_share = conditions.ripple_pct / 100
        self._ripple_rad = draws(conditions.seed, "ripple").uniform(0, 2 * math.pi, len(self.buses))
        self.nominal_volts: dict[str, float] = {}
        self.rated_a: dict[str, float] = {}
        self._orders: dict[str, tuple[float, float]] = {}  # current at nominal voltage, and its slope
        for island in self._islands():
            self._dispatch(island, conditions.seed)

    def _islands(self) -> list[list[str]]:
        label = {bus: bus for bus in self.buses}
        for line in self.lines.values():
            old, new = label[line.to_bus], label[line.from_bus]
            label = {bus: new if own == old else own for bus, own in label.items()}
        return [[bus for bus in self.buses if label[bus] == name] for name in dict.fromkeys(label.values())]

    def _dispatch(self, island: list[str], seed: int) -> None:
        """The first converter holds the voltage, and the others their power."""
        lines = [line for line in self.lines.values() if line.from_bus in island]
        volts = 1000 * max((line.kv for line in lines if line.kv), default=DEFAULT_KV)
        ratings = [
            sensor.rated_a for line in lines for sensor in self.grid.sensors_on[line.id] if sensor.rated_a
        ]
        rated_a = min(ratings, default=DEFAULT_RATED_A)
        self.nominal_volts.update(dict.fromkeys(island, volts))
        self.rated_a.update(dict.fromkeys(island, rated_a))
        total_a = 0.0
        for bus in island[1:]:
            load_a = rated_a * draws(seed, "load", bus).uniform(*_LOAD_SHARES) / max(len(island) - 2, 1)
            self._orders[bus] = -load_a, _DROOP_SIEMENS - load_a / volts
            total_a += load_a
        self._orders[island[0]] = total_a, _VOLTAGE_CONTROL_SIEMENS

    def _volts(self, pole: int, bus: str) -> int:
        return pole * self._pole_size + self.buses.index(bus)

    def current_at(self, pole: int, line: str) -> int:
        """The `from` end's. The `to` end's is next."""
        return pole * self._pole_size + 2 * len(self.buses) + 2 * list(self.lines).index(line)

    def _reactor_h(self, line: Line, bus: str) -> float:
        there = [sensor for sensor in self.grid.sensors_on[line.id] if line.bus_at(sensor.at_km) == bus]
        return max((sensor.reactor_mh or 0.0 for sensor in there), default=0.0) / 1000

    def sides(self, line: Line, km: float) -> tuple[tuple[float, float], tuple[float, float]]:
        """Ohms and henries from a place to each bus."""
        near, far = _series(line, 0.0, km), _series(line, km, line.length_km)
        stray_h = 1e-8  # so that a fault on a bus's terminals has some
        return (
            (near[0], near[1] + self._reactor_h(line, line.from_bus) + stray_h),
            (far[0], far[1] + self._reactor_h(line, line.to_bus) + stray_h),
        )

    def flat_start(self) -> Signal:
        state = np.zeros(self.size)
        state[self.volts_at] = [self.nominal_volts[bus] for bus in self.buses] * 2
        state[2 * self._pole_size :: 2] = 1.0
        return state

    def wanted(self, setting: Setting) -> Signal:
        """From the state to the current that each controller wants, in shares of its limit."""
        rows = np.zeros((len(self.volts_at), self.size))
        for row, volts, bus in zip(rows, self.volts_at, self.buses * 2, strict=True):
            amperes, siemens = self._orders[bus]
            amperes -= sum(load for name, load in setting.extra_loads if name == bus)
            row[[volts, -1]] = -siemens, amperes + siemens * self.nominal_volts[bus]
            row /= CURRENT_LIMIT_SHARE * self.rated_a[bus]
        return rows

    def rates(self, setting: Setting) -> Signal:
        """From the state to its derivative."""
        a = np.zeros((self.size, self.size))
        wanted = self.wanted(setting)
        for index, (volts, bus) in enumerate(zip(self.volts_at, self.buses * 2, strict=True)):
            fed, rated_a = volts + len(self.buses), self.rated_a[bus]
            if bus in setting.zero_mode:
                a[fed, -1] = -_ZERO_MODE_SHARE * rated_a
            elif setting.limits and setting.limits[index]:
                a[fed, -1] = setting.limits[index] * CURRENT_LIMIT_SHARE * rated_a
            else:
                a[fed] = wanted[index] * CURRENT_LIMIT_SHARE * rated_a
            a[fed, fed] = -1
            a[fed] /= _CONTROL_LAG_S / (10 if bus in setting.zero_mode else 1)
            a[volts, fed] = 1 / BUS_FARAD
            if setting.diodes and setting.diodes[index]:
                a[volts, volts] = -_DIODE_SIEMENS / BUS_FARAD
            angle = self._ripple_rad[index % len(self.buses)]
            for number, (hz, share) in enumerate(_RIPPLES):
                at = 2 * self._pole_size + 2 * number
                a[at, at + 1], a[at + 1, at] = -2 * math.pi * hz, 2 * math.pi * hz
                size = share * self._ripple_share * rated_a / BUS_FARAD
                a[volts, at : at + 2] = size * math.cos(angle), size * math.sin(angle)
        faulted = {state.line: state for state in setting.lines}
        for line in self.lines.values():
            for pole in (0, 1):
                self._stamp(a, line, pole, faulted.get(line.id, LineState(line.id, 0, (math.inf, math.inf))))
        return a

    def _stamp(self, a: Signal, line: Line, pole: int, state: LineState) -> None:
        start, stop = self._volts(pole, line.from_bus), self._volts(pole, line.to_bus)
        near = self.current_at(pole, line.id)
        far = near + 1
        a[start, near] -= 1 / BUS_FARAD
        a[stop, far] += 1 / BUS_FARAD
        (near_ohm, near_h), (far_ohm, far_h) = self.sides(line, state.km)
        near_ohm, far_ohm = near_ohm + state.breaker_ohm, far_ohm + state.breaker_ohm
        ohm = state.fault_ohm[pole]
        if math.isinf(ohm):
            a[near, [start, stop, near]] = np.array([1, -1, -near_ohm - far_ohm]) / (near_h + far_h)
            a[far] = a[near]
            a[far, [near, far]] += _EQUALISING_PER_S, -_EQUALISING_PER_S
        else:
            a[near, [start, near, far]] = np.array([1, -near_ohm - ohm, ohm]) / near_h
            a[far, [stop, near, far]] = np.array([-1, ohm, -far_ohm - ohm]) / far_h

    def reading(self, sensor: Sensor, role: str, setting: Setting) -> tuple[Signal, Signal]:
        """From the state, and from its derivative, to a channel's volts or amperes."""
        line = self.lines[sensor.line]
        quantity, pole = role.split("_")[0], int(role.endswith("neg"))
        bus = line.bus_at(sensor.at_km)
        fault_km = next((faulted.km for faulted in setting.lines if faulted.line == line.id), math.inf)
        side = int(bus == line.to_bus if bus else sensor.at_km > fault_km)
        current = self.current_at(pole, line.id) + side
        level, slope = np.zeros(self.size), np.zeros(self.size)
        if quantity == "i":
            level[current] = self.grid.current_direction(sensor)
        elif quantity == "vl":
            slope[current] = self.grid.current_direction(sensor) * (sensor.reactor_mh or 0.0) / 1000
        else:
            level[self._volts(pole, (line.from_bus, line.to_bus)[side])] = 1
            if bus is None:
                ohm, henry = self.sides(line, sensor.at_km)[side]
                level[current], slope[current] = (ohm, henry) if side else (-ohm, -henry)
        return (-level, -slope) if pole else (level, slope)
