"""The part of a network that a fault's waves reach, solved node by node at many frequencies at once."""

import heapq
import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from processors.grid import Line, Place, Sensor
from streams.simulator.laplace import Spectrum
from streams.simulator.lines import Mode, Span, SpanWaves, span_at
from streams.simulator.network import Network, Shunt

# A network of up to this many buses is solved whole. Of a larger one, the buses where the front is largest.
WHOLE_NETWORK_BUSES = 80
NEIGHBOURHOOD_BUSES = 40
# A fault is kept this far inside its section, so that no span has zero length.
_SHORTEST_SPAN_KM = 1e-5
# For ranking buses only: over this distance a front is taken to lose a factor of e.
_FADING_KM = 500.0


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

    def __init__(self, network: Network, place: Place, at_bus: bool = False) -> None:
        self._omega = network.omega
        self._fault_node = network.node_count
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
            return
        spans = self._spans[place.line] = list(self._spans[place.line])
        index = span_at(spans, place.km)
        margin_km = min(_SHORTEST_SPAN_KM, spans[index].length_km / 2)
        km = min(max(place.km, spans[index].start_km + margin_km), spans[index].stop_km - margin_km)
        spans[index : index + 1] = spans[index].split(km, self._fault_node)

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

    def solve(self, mode: Mode, s: Spectrum) -> tuple[Spectrum, dict[str, tuple[Spectrum, Spectrum]]]:
        """For one ampere into the place: its voltage, and each sensor's voltage and current toward `to`."""
        sqrt_s = np.sqrt(s)
        sensed = {self._span_of(sensor) for sensor in self.sensors}
        waves: dict[Span, SpanWaves] = {}
        own: dict[int, Spectrum] = defaultdict(lambda: np.zeros_like(s))
        mutual: dict[int, dict[int, Spectrum]] = defaultdict(dict)
        for node, shunt in self._shunts.items():
            own[node] = shunt.siemens(mode, s, self._omega)
        for spans in self._spans.values():
            for span in spans:
                wave = SpanWaves(span, mode, s, sqrt_s)
                if span in sensed:
                    waves[span] = wave
                own_term, mutual_term = wave.admittances()
                own[span.start_node] += own_term
                own[span.stop_node] += own_term
                _couple(mutual, span.start_node, span.stop_node, mutual_term)
        volts = _node_volts(own, mutual, self._fault_node)
        seen = {}
        for sensor in self.sensors:
            span = self._span_of(sensor)
            seen[sensor.id] = waves[span].at(sensor.at_km, volts[span.start_node], volts[span.stop_node])
        return volts[self._fault_node], seen


def _couple(mutual: dict[int, dict[int, Spectrum]], one: int, other: int, term: Spectrum) -> None:
    if other in mutual[one]:
        term = term + mutual[one][other]
    mutual[one][other] = mutual[other][one] = term


def _node_volts(
    own: dict[int, Spectrum], mutual: dict[int, dict[int, Spectrum]], fed_node: int
) -> dict[int, Spectrum]:
    """Gaussian elimination, least connected node first. A passive, damped network needs no pivoting."""
    eliminated = []
    waiting = set(own) - {fed_node}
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
    volts = {fed_node: 1 / own[fed_node]}
    for node, shares in reversed(eliminated):
        terms = [share * volts[other] for other, share in shares.items()]
        volts[node] = sum(terms[1:], terms[0])
    return volts
