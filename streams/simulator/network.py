"""One connected AC network as a circuit: what the grid file leaves unsaid, and the state before a fault."""

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

from processors.grid import Grid, Line
from streams.simulator.conditions import Conditions, draws, is_lumped
from streams.simulator.impedances import with_impedances
from streams.simulator.laplace import Response, Spectrum
from streams.simulator.lines import SURGE_OHM, Mode, Span, SpanWaves, line_spans, span_at
from streams.simulator.towers import alongside, is_reversed, shared, twins_of

DEFAULT_KV = 220.0
TRANSFORMER_SURGE_OHM = 2000.0
_TRANSMISSION_KV = 60.0
# Each unlisted line feeds 4 kA into a fault at 500 kV, and less at lower voltages.
_INFEED_A_AT_500_KV = 4000.0
_MOST_INFEEDS = 3
_SOURCE_X_OVER_R = 12.0
_SOURCE_ANGLE_DEG = 4.0  # either way; the differences drive the load current
_LOAD_POWER_FACTOR = 0.9
# Voltages stay near nominal only if every bus is near a source. A cable's charging current is far larger.
_SOURCE_REACH_KM = 200.0
_CABLE_WEIGHT = 8.0
_STATION_LINES = 4


@dataclass(frozen=True, slots=True)
class Shunt:
    """Everything on a bus but the lines that are solved."""

    matched_lines: int = 0
    source_ohm: complex | None = None  # at the power frequency, as is the load
    load_ohm: complex | None = None
    transformer_farad: float | None = None

    def siemens(self, mode: Mode, s: Spectrum, omega: float) -> Spectrum:
        total = np.full_like(s, self.matched_lines / SURGE_OHM["overhead"][mode])
        if self.transformer_farad is not None:
            total += 1 / TRANSFORMER_SURGE_OHM + s * self.transformer_farad
        # Sources are earthed; loads are not.
        for ohm in (self.source_ohm, self.load_ohm if mode is Mode.AERIAL else None):
            if ohm is not None:
                total += 1 / (ohm.real + s * (ohm.imag / omega))
        return total


def _far_bus(line: Line, bus: str) -> str:
    return line.to_bus if bus == line.from_bus else line.from_bus


class Network:
    """The AC lines connected to `first_line`. Buses and joints are numbered nodes."""

    system = "ac"

    def __init__(self, grid: Grid, first_line: str, conditions: Conditions, response: Response) -> None:
        self.grid = grid
        self.omega = 2 * math.pi * grid.frequency_hz if self.system == "ac" else 0.0
        self._seed = conditions.seed
        reached = {grid.lines[first_line].from_bus}
        frontier = list(reached)
        while frontier:
            beyond = {bus for _, bus in self.neighbours(frontier.pop())} - reached
            reached |= beyond
            frontier += beyond
        self.lines = [line for line in grid.lines.values() if line.from_bus in reached and self._holds(line)]
        self.node_of = {bus: node for node, bus in enumerate(bus for bus in grid.buses if bus in reached)}
        self.node_count = len(self.node_of)
        self.twins = twins_of(grid, conditions.coupled)
        self.spans: dict[str, list[Span]] = {}
        for line in self.lines:
            joints = range(self.node_count, self.node_count + len(line.sections) - 1)
            self.node_count += len(joints)
            nodes = [self.node_of[line.from_bus], *joints, self.node_of[line.to_bus]]
            spans = line_spans(line, nodes, conditions, response, self.omega)
            self.spans[line.id] = [
                with_impedances(span, section, self.omega, line.id in self.twins)
                for span, section in zip(spans, line.sections, strict=True)
            ]
        for first, second in conditions.coupled:
            if first in self.spans:
                self.spans[first] = list(map(shared, self.spans[first]))
                order = -1 if is_reversed(grid.lines[first], grid.lines[second]) else 1
                self.spans[second] = list(map(alongside, self.spans[second], self.spans[first][::order]))

        self.kv = max((line.kv for line in self.lines if line.kv), default=DEFAULT_KV)
        self.peak_volts = self.kv * 1000 * (math.sqrt(2 / 3) if self.system == "ac" else 1)
        self.infeed_a = _INFEED_A_AT_500_KV * (self.kv / 500) ** (1 / 3)
        infeeds = self._infeeds()
        self.shunts = {bus: self._shunt(bus, infeeds.get(bus, 0), conditions) for bus in self.node_of}

    def neighbours(self, bus: str) -> list[tuple[Line, str]]:
        return [(line, _far_bus(line, bus)) for line in self.grid.lines_at[bus] if self._holds(line)]

    def _holds(self, line: Line) -> bool:
        return line.system == self.system and not is_lumped(line)

    def _infeeds(self) -> dict[str, int]:
        """How strong a source each bus has: behind unlisted lines, and wherever else one is needed."""
        infeeds: dict[str, int] = {}
        distance_km: dict[str, float] = defaultdict(lambda: math.inf)

        def feed(source: str, strength: int) -> None:
            infeeds[source] = min(strength, _MOST_INFEEDS)
            queue = [(0.0, source)]
            while queue:
                km, bus = heapq.heappop(queue)
                if km < distance_km[bus] and km <= _SOURCE_REACH_KM:
                    distance_km[bus] = km
                    for line, beyond in self.neighbours(bus):
                        cable_km = sum(part.length_km for part in line.sections if part.medium == "cable")
                        heapq.heappush(queue, (km + line.length_km + (_CABLE_WEIGHT - 1) * cable_km, beyond))

        for bus in self.node_of:
            if self.grid.buses[bus].other_lines:
                feed(bus, self.grid.buses[bus].other_lines)
            elif self.kv >= _TRANSMISSION_KV and self.grid.line_count(bus) >= _STATION_LINES:
                feed(bus, _MOST_INFEEDS)
        for bus in (self.lines[0].from_bus, *self.node_of):
            if distance_km[bus] > _SOURCE_REACH_KM:
                feed(bus, _MOST_INFEEDS)
        return infeeds

    def _shunt(self, bus: str, infeeds: int, conditions: Conditions) -> Shunt:
        infeed_ohm = self.peak_volts / math.sqrt(2) / self.infeed_a
        ends_line = self.grid.line_count(bus) == 1
        load_share = 0.04 if self.kv >= _TRANSMISSION_KV else 0.01
        load_ohm = infeed_ohm / load_share * complex(_LOAD_POWER_FACTOR, math.sqrt(1 - _LOAD_POWER_FACTOR**2))
        return Shunt(
            matched_lines=self.grid.buses[bus].other_lines,
            source_ohm=infeed_ohm / infeeds * complex(1 / _SOURCE_X_OVER_R, 1) if infeeds else None,
            load_ohm=load_ohm if ends_line and not infeeds else None,
            transformer_farad=conditions.transformer_nf * 1e-9 if ends_line else None,
        )

    def _steady_waves(self, span: Span) -> SpanWaves:
        s = np.array([1j * self.omega])
        return SpanWaves(span, Mode.AERIAL, s, np.sqrt(s))

    @cached_property
    def _steady_volts(self) -> Spectrum:
        entries: list[tuple[int, int, complex]] = []
        injected = np.zeros(self.node_count, np.complex128)
        for bus, node in self.node_of.items():
            siemens = self.shunts[bus].siemens(Mode.AERIAL, np.array([1j * self.omega]), self.omega)[0]
            entries.append((node, node, siemens))
            if self.shunts[bus].source_ohm is not None:
                angle_deg = _SOURCE_ANGLE_DEG * draws(self._seed, "source", bus).uniform(-1, 1)
                injected[node] = siemens * self.peak_volts * np.exp(1j * math.radians(angle_deg))
        for spans in self.spans.values():
            for span in spans:
                own, mutual = (term[0] for term in self._steady_waves(span).admittances())
                a, b = span.start_node, span.stop_node
                entries += [(a, a, own), (b, b, own), (a, b, mutual), (b, a, mutual)]
        rows, columns, values = map(np.array, zip(*entries, strict=True))
        return np.asarray(spsolve(coo_array((values, (rows, columns))).tocsc(), injected), np.complex128)

    def steady_phasors(self, line: str, km: float) -> tuple[Spectrum, Spectrum]:
        """Peak voltage, and current toward the `to` end, on the three phases before any fault."""
        span = self.spans[line][span_at(self.spans[line], km)]
        ends = self._steady_volts[[span.start_node]], self._steady_volts[[span.stop_node]]
        volts, amperes = self._steady_waves(span).at(km, *ends)
        turns = np.exp(-2j * np.pi * np.arange(3) / 3)
        return volts * turns, amperes * turns
