"""A fault's arcs and its lines' breakers, as switches on a linear network.

Each switch is a port. Closing one applies the opposite of the voltage across it, and opening one the
opposite of its current. Vectors hold the three phases of each port in turn.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from processors.grid import Place
from streams.simulator.circuit import Circuit, Port
from streams.simulator.faults import Fault
from streams.simulator.laplace import Signal, Spectrum
from streams.simulator.lines import Mode
from streams.simulator.network import Network

# With a line cut loose, a shorter span than this would cost the solution its precision.
_SHORTEST_SPAN_KM = 1e-3
_GROUND_PART = np.full((3, 3), 1 / 3)


@dataclass(frozen=True, slots=True)
class Switch:
    """One pole of a breaker, or one loop of an arc."""

    port: int
    phase: int
    return_phase: int | None = None  # of an arc that earth has no part in


@dataclass(frozen=True, slots=True)
class FaultedLine:
    fault: Fault
    arcs: tuple[Switch, ...]
    breakers: tuple[int, int]  # the ports at its `from` and `to` ends


class Solution:
    """The network as its ports see it, at the points `s`."""

    def __init__(self, circuit: Circuit, ports: list[Port], leg_ohm: Signal, s: Spectrum) -> None:
        aerial_ohm, self._aerial = circuit.solve_ports(Mode.AERIAL, s, ports)
        ground_ohm, self._ground = circuit.solve_ports(Mode.GROUND, s, ports)
        self.ohm = np.kron(aerial_ohm, np.eye(3) - _GROUND_PART) + np.kron(ground_ohm, _GROUND_PART)
        self.ohm += np.diag(leg_ohm)

    def across(self, amperes: Spectrum) -> Spectrum:
        """The voltage that currents into the ports put across the switches."""
        return np.asarray(np.einsum("sij,js->is", self.ohm, amperes))

    def settle(self, loops: Signal, volts: Spectrum, forced: Spectrum) -> Spectrum:
        """The `forced` currents, with those that leave no voltage across the closed `loops`."""
        left = loops.T @ (volts + self.across(forced))
        currents = np.linalg.solve(loops.T @ self.ohm @ loops, -left.T[:, :, None])[:, :, 0]
        return np.asarray(forced + loops @ currents.T)

    def seen_by(self, sensor: str, amperes: Spectrum) -> tuple[Spectrum, Spectrum]:
        """A sensor's three voltages, and its currents toward `to`."""
        by_port = amperes.reshape(-1, 3, amperes.shape[1])
        residual = by_port.mean(axis=1, keepdims=True)
        volts, currents = (
            ((by_port - residual) * aerial[:, None] + residual * ground[:, None]).sum(axis=0)
            for aerial, ground in zip(self._aerial[sensor], self._ground[sensor], strict=True)
        )
        return volts, currents


class Switchgear:
    """`faults` are at one tower, each on a line of its own."""

    def __init__(self, network: Network, faults: list[Fault], stroke_km: float | None) -> None:
        place = Place(faults[0].line, faults[0].km)
        self._circuit = Circuit(network, place, shortest_km=_SHORTEST_SPAN_KM)
        self._ports: list[Port] = []
        self._leg_ohm: list[float] = []
        self._solutions: dict[tuple[int, complex], Solution] = {}
        self.volts = np.zeros(0, np.complex128)  # across each switch before the fault
        self.amperes = np.zeros(0, np.complex128)  # and through it, into the line
        self.lines: list[FaultedLine] = []
        none = np.zeros(3, np.complex128)
        if stroke_km is not None:
            node = self._circuit.node_at(Place(place.line, stroke_km))
            self.stroke_port = self._add(Port(node), none, none)
        for fault in faults:
            phases = ["ABC".index(letter) for letter in fault.phases.removesuffix("G")]
            is_earthed = fault.phases.endswith("G")
            port = self._add(
                Port(self._circuit.node_at(Place(fault.line, fault.km))),
                network.steady_phasors(fault.line, fault.km)[0],
                none,
                fault.ohm if is_earthed else fault.ohm / 2,
            )
            if is_earthed:
                arcs = tuple(Switch(port, phase) for phase in phases)
            else:
                arcs = tuple(Switch(port, phase, phases[-1]) for phase in phases[:-1])
            start, stop = self._circuit.open_ends(fault.line)
            length_km = network.grid.lines[fault.line].length_km
            breakers = (
                self._add(start, none, network.steady_phasors(fault.line, 0.0)[1]),
                self._add(stop, none, -network.steady_phasors(fault.line, length_km)[1]),
            )
            self.lines.append(FaultedLine(fault, arcs, breakers))

    def _add(self, port: Port, volts: Spectrum, amperes: Spectrum, leg_ohm: float = 0.0) -> int:
        self._ports.append(port)
        self._leg_ohm += [leg_ohm] * 3
        self.volts, self.amperes = np.append(self.volts, volts), np.append(self.amperes, amperes)
        return len(self._ports) - 1

    def solve(self, s: Spectrum) -> Solution:
        """Every switching is solved at the same few sets of points."""
        key = len(s), complex(s[-1])
        if key not in self._solutions:
            self._solutions[key] = Solution(self._circuit, self._ports, np.array(self._leg_ohm), s)
        return self._solutions[key]

    def loops(self, switches: Iterable[Switch]) -> Signal:
        """A column for each switch: where its current enters the ports, and where it returns."""
        ordered = sorted(switches, key=lambda switch: (switch.port, switch.phase))
        loops = np.zeros((len(self.volts), len(ordered)))
        for loop, switch in zip(loops.T, ordered, strict=True):
            loop[3 * switch.port + switch.phase] = 1
            if switch.return_phase is not None:
                loop[3 * switch.port + switch.return_phase] = -1
        return loops
