"""The part of a network that a fault's waves reach, solved node by node at many frequencies at once."""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from processors.grid import Line, Place, Sensor
from streams.simulator.laplace import Spectrum
from streams.simulator.lines import Mode, Span, SpanWaves, span_at
from streams.simulator.network import Network, Shunt
from streams.simulator.towers import is_reversed, opposed, same_tower

# A network of up to this many buses is solved whole. Of a larger one, the buses where the front is largest.
WHOLE_NETWORK_BUSES = 80
NEIGHBOURHOOD_BUSES = 40
# A fault is kept this far inside its section, so that no span has zero length.
_SHORTEST_SPAN_KM = 1e-5
# For ranking buses only: over this distance a front is taken to lose a factor of e.
_FADING_KM = 500.0
# Keeps a bus solvable when all its lines are open.
_LEAKAGE_SIEMENS = 1e-7

# Each sensor's voltage, and its current toward `to`.
Seen = dict[str, tuple[Spectrum, Spectrum]]


@dataclass(frozen=True, slots=True)
class Port:
    """Where a current is fed in, and where it is drawn from."""

    node: int
    source: int | None = None  # None: earth


def _neighbourhood(network: Network, faulted: Line) -> set[str]:
    if len(network.node_of) <= WHOLE_NETWORK_BUSES:
        return set(network.node_of)
    found: set[str] = set()
    queue = sorted([(0.0, faulted.from_bus), (0.0, faulted.to_bus)])
    while queue and len(found) < NEIGHBOURHOOD_BUSES:
        fading, bus = heapq.heappop(queue)
        if bus not in found:
            found.add(bus)
            # A bus of n like lines passes 2/n of a front to each.
            fading += math.log(max(network.grid.line_count(bus) / 2, 1))
            for line, beyond in network.neighbours(bus):
                heapq.heappush(queue, (fading + line.length_km / _FADING_KM, beyond))
    return found


class Circuit:
    """The neighbourhood of a place, with a node at that place. Lines that leave it never echo."""

    def __init__(
        self, network: Network, place: Place, at_bus: bool = False, shortest_km: float = _SHORTEST_SPAN_KM
    ) -> None:
        self._grid, self._twins, self._shortest_km = network.grid, network.twins, shortest_km
        self._new_nodes = count(network.node_count)
        self._nodes: dict[tuple[str, float], int] = {}
        self._pair: tuple[str, str] | None = None  # the coupled lines, if the place is on one
        self._omega = network.omega
        self._spans: dict[str, list[Span]] = {}
        self._shunts: dict[int, Shunt] = {}
        buses = _neighbourhood(network, network.grid.lines[place.line])
        for bus in sorted(buses):
            inside = [line for line, beyond in network.neighbours(bus) if beyond in buses]
            self._spans.update((line.id, network.spans[line.id]) for line in inside)
            shunt = network.shunts[bus]
            leaving = len(network.neighbours(bus)) - len(inside)
            self._shunts[network.node_of[bus]] = replace(shunt, matched_lines=shunt.matched_lines + leaving)

        self.sensors = [sensor for line in self._spans for sensor in network.grid.sensors_on[line]]
        if at_bus:
            line = network.grid.lines[place.line]
            self._fault_node = network.node_of[
                line.from_bus if place.km < line.length_km / 2 else line.to_bus
            ]
        else:
            self._fault_node = self.node_at(place)

    def node_at(self, place: Place) -> int:
        """Makes a node there, and one at the same tower of a coupled line."""
        if place.line in self._twins:
            self._pair = place.line, self._twins[place.line]
            self._split(same_tower(self._grid, place, self._pair[1]))
        return self._split(place)

    def _split(self, place: Place) -> int:
        for (line, km), node in self._nodes.items():
            if line == place.line and abs(km - place.km) < self._shortest_km / 2:
                return node
        node = self._nodes[place.line, place.km] = next(self._new_nodes)
        spans = self._spans[place.line] = list(self._spans[place.line])
        index = span_at(spans, place.km)
        if self._pair and place.line != min(self._pair) and self._is_pair_reversed():
            # At a joint, both circuits must be split on the same side of it.
            index = sum(place.km >= span.stop_km for span in spans[:-1])
        margin_km = min(self._shortest_km, spans[index].length_km / 2)
        km = min(max(place.km, spans[index].start_km + margin_km), spans[index].stop_km - margin_km)
        spans[index : index + 1] = spans[index].split(km, node)
        return node

    def _is_pair_reversed(self) -> bool:
        return self._pair is not None and is_reversed(*(self._grid.lines[line] for line in self._pair))

    def open_ends(self, line: str) -> tuple[Port, Port]:
        """Cuts a line loose from its buses. Its sensors stay on the line's side."""
        spans = self._spans[line] = list(self._spans[line])
        start, stop = (Port(next(self._new_nodes), bus) for bus in (spans[0].start_node, spans[-1].stop_node))
        spans[0] = replace(spans[0], start_node=start.node)
        spans[-1] = replace(spans[-1], stop_node=stop.node)
        return start, stop

    def isolate(self, line: str) -> None:
        """Leave one line alone on the fed bus, open at its far end."""
        self._spans = {line: self._spans[line]}
        self._shunts = {self._fault_node: self._shunts[self._fault_node]}
        self.sensors = [sensor for sensor in self.sensors if sensor.line == line]

    def source_siemens(self, s: Spectrum) -> Spectrum:
        return self._shunts[self._fault_node].siemens(Mode.AERIAL, s, self._omega)

    def _span_of(self, sensor: Sensor) -> Span:
        spans = self._spans[sensor.line]
        return spans[span_at(spans, sensor.at_km)]

    def first_arrivals_s(self) -> dict[str, float]:
        """When the very first of the wave reaches each sensor."""
        links = defaultdict(list)
        for spans in self._spans.values():
            for span in spans:
                travel_s = span.length_km * span.delay_s_per_km[Mode.AERIAL]
                links[span.start_node].append((travel_s, span.stop_node))
                links[span.stop_node].append((travel_s, span.start_node))
        reached_s: dict[int, float] = {}
        queue = [(0.0, self._fault_node)]
        while queue:
            time_s, node = heapq.heappop(queue)
            if node not in reached_s:
                reached_s[node] = time_s
                for travel_s, beyond in links[node]:
                    heapq.heappush(queue, (time_s + travel_s, beyond))
        arrivals_s = {}
        for sensor in self.sensors:
            span = self._span_of(sensor)
            pace = span.delay_s_per_km[Mode.AERIAL]
            arrivals_s[sensor.id] = min(
                reached_s[span.start_node] + pace * abs(sensor.at_km - span.start_km),
                reached_s[span.stop_node] + pace * abs(span.stop_km - sensor.at_km),
            )
        return arrivals_s

    def solve(self, mode: Mode, s: Spectrum) -> tuple[Spectrum, Seen]:
        """For one ampere into the place: its voltage, and what the sensors see."""
        ohm, seen = self.solve_ports(mode, s, [Port(self._fault_node)])
        return ohm[:, 0, 0], {sensor: (volts[0], amperes[0]) for sensor, (volts, amperes) in seen.items()}

    def _beside(self) -> dict[Span, tuple[int, int]]:
        """For each span of the coupled lines, the other circuit's nodes at its start and stop."""
        if self._pair is None:
            return {}
        order = -1 if self._is_pair_reversed() else 1
        return {
            span: (other.stop_node, other.start_node) if order < 0 else (other.start_node, other.stop_node)
            for line, twin in (self._pair, self._pair[::-1])
            for span, other in zip(self._spans[line], self._spans[twin][::order], strict=True)
        }

    def solve_ports(self, mode: Mode, s: Spectrum, ports: Sequence[Port]) -> tuple[Spectrum, Seen]:
        """The ports' impedance matrix at each `s`, and what the sensors see of one ampere into each port."""
        sqrt_s, beside = np.sqrt(s), self._beside()
        sensed = {self._span_of(sensor) for sensor in self.sensors}
        waves: dict[Span, SpanWaves] = {}
        between: dict[Span, SpanWaves] = {}
        own: dict[int, Spectrum] = defaultdict(lambda: np.zeros_like(s))
        mutual: dict[int, dict[int, Spectrum]] = defaultdict(dict)
        for node, shunt in self._shunts.items():
            own[node] = shunt.siemens(mode, s, self._omega)
        for node in {port.source for port in ports if port.source is not None}:
            own[node] += _LEAKAGE_SIEMENS
        for spans in self._spans.values():
            for span in spans:
                wave = SpanWaves(span, mode, s, sqrt_s)
                if span in sensed:
                    waves[span] = wave
                own_term, mutual_term = wave.admittances()
                if span in beside:
                    between[span] = SpanWaves(opposed(span), mode, s, sqrt_s)
                    own_between, mutual_between = between[span].admittances()
                    # Each of the two circuits enters half of what joins them.
                    level, across = (own_term - own_between) / 4, (mutual_term - mutual_between) / 4
                    for node, near, far in (
                        (span.start_node, *beside[span]),
                        (span.stop_node, *beside[span][::-1]),
                    ):
                        if node == near:
                            own[node] += 2 * level
                        else:
                            _couple(mutual, node, near, level)
                        _couple(mutual, node, far, across)
                    own_term, mutual_term = (own_term + own_between) / 2, (mutual_term + mutual_between) / 2
                own[span.start_node] += own_term
                own[span.stop_node] += own_term
                _couple(mutual, span.start_node, span.stop_node, mutual_term)
        volts = _node_volts(own, mutual, ports)
        seen = {}
        for sensor in self.sensors:
            span = self._span_of(sensor)
            ends = volts[span.start_node], volts[span.stop_node]
            if span in beside:
                start, stop = ((end - volts[node]) / 2 for end, node in zip(ends, beside[span], strict=True))
                alike = waves[span].at(sensor.at_km, ends[0] - start, ends[1] - stop)
                opposite = between[span].at(sensor.at_km, start, stop)
                seen[sensor.id] = alike[0] + opposite[0], alike[1] + opposite[1]
            else:
                seen[sensor.id] = waves[span].at(sensor.at_km, *ends)
        across_ports = [
            volts[port.node] - (0 if port.source is None else volts[port.source]) for port in ports
        ]
        return np.moveaxis(np.array(across_ports), -1, 0), seen


def _couple(mutual: dict[int, dict[int, Spectrum]], node: int, other: int, term: Spectrum) -> None:
    if other in mutual[node]:
        term = term + mutual[node][other]
    mutual[node][other] = mutual[other][node] = term


def _node_volts(
    own: dict[int, Spectrum], mutual: dict[int, dict[int, Spectrum]], ports: Sequence[Port]
) -> dict[int, Spectrum]:
    """Gaussian elimination, least connected node first. A passive, damped network needs no pivoting."""
    eliminated = []
    fed = sorted({node for port in ports for node in (port.node, port.source) if node is not None})
    waiting = set(own) - set(fed)
    while waiting:
        node = min(waiting, key=lambda node: (len(mutual[node]), node))
        waiting.remove(node)
        row = list(mutual.pop(node).items())
        inverse = -1 / own.pop(node)
        shares = {other: term * inverse for other, term in row}
        for index, (other, term) in enumerate(row):
            del mutual[other][node]
            own[other] += term * shares[other]
            for third, _ in row[:index]:
                _couple(mutual, other, third, term * shares[third])
        eliminated.append((node, shares))
    volts = dict(zip(fed, _fed_volts(own, mutual, fed, ports), strict=True))
    for node, shares in reversed(eliminated):
        terms = [share * volts[other] for other, share in shares.items()]
        volts[node] = sum(terms[1:], terms[0])
    return volts


def _fed_volts(
    own: dict[int, Spectrum], mutual: dict[int, dict[int, Spectrum]], fed: list[int], ports: Sequence[Port]
) -> Spectrum:
    """By node, port and `s`, once every other node has been eliminated."""
    if len(fed) == 1:
        return np.asarray(1 / own[fed[0]][None, None])
    siemens = np.zeros((len(own[fed[0]]), len(fed), len(fed)), np.complex128)
    for row, node in enumerate(fed):
        siemens[:, row, row] = own[node]
        for other, term in mutual[node].items():
            siemens[:, row, fed.index(other)] = term
    amperes = [[(node == port.node) - (node == port.source) for port in ports] for node in fed]
    volts = np.asarray(np.linalg.solve(siemens, np.array([amperes])), np.complex128)
    return np.moveaxis(volts, 0, -1)
