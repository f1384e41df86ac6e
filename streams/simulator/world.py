"""A grid under given conditions: all that stays the same from one fault to the next."""

from collections import defaultdict
from fractions import Fraction
from functools import lru_cache

from processors.grid import Grid, Sensor
from streams.simulator.conditions import LOWEST_RATE_HZ, Conditions, SimulationError, is_lumped
from streams.simulator.hvdc import HvdcNetwork
from streams.simulator.laplace import Response
from streams.simulator.network import Network
from streams.simulator.probe import Probe, roles_of
from streams.simulator.towers import twins_of

# As shares of the sample rate.
ANTI_ALIAS_SHARE = 0.22
_BANDWIDTH_SHARE = 0.4


def _response(conditions: Conditions, rate_hz: Fraction) -> Response:
    return Response(
        ANTI_ALIAS_SHARE * float(rate_hz), conditions.bandwidth_hz or _BANDWIDTH_SHARE * float(rate_hz)
    )


class World:
    """The travelling waves, as the sensors of one sample rate see them."""

    def __init__(self, grid: Grid, conditions: Conditions, rate_hz: Fraction | None = None) -> None:
        self.grid = grid
        self.conditions = conditions
        self.rate_hz = rate_hz or conditions.rate_on(grid)
        self.is_slow = self.rate_hz < LOWEST_RATE_HZ  # ordinary relays, which show no fronts
        self.response = _response(conditions, self.rate_hz)
        self.recorders: dict[str, list[Sensor]] = defaultdict(list)  # the sensors that send, by recorder
        for sensor in grid.sensors.values():
            if self.sends(sensor):
                self.recorders[sensor.recorder].append(sensor)
        self._networks: dict[str, Network] = {}
        self._probes: dict[str, Probe] = {}

    def sends(self, sensor: Sensor) -> bool:
        line = self.grid.lines[sensor.line]
        if is_lumped(line) or sensor.id in self.conditions.silent or not roles_of(sensor, line):
            return False
        return self.conditions.rate_of(self.grid, sensor) == self.rate_hz

    def network(self, line: str) -> Network:
        if line not in self._networks:
            kind = Network if self.grid.lines[line].system == "ac" else HvdcNetwork
            # The lines are the same whatever rate looks at them.
            response = _response(self.conditions, self.conditions.wave_rate_on(self.grid))
            network = kind(self.grid, line, self.conditions, response)
            self._networks.update(dict.fromkeys(network.spans, network))
        return self._networks[line]

    def probe(self, sensor: Sensor) -> Probe:
        if sensor.id not in self._probes:
            self._probes[sensor.id] = Probe(self.network(sensor.line), sensor, self.conditions.seed)
        return self._probes[sensor.id]


@lru_cache(maxsize=4)
def worlds_of(grid: Grid, conditions: Conditions) -> tuple[World, ...]:
    """One for each rate. Kept between calls, as a large grid's steady state costs far more than a fault."""
    if unknown := sorted(
        {
            *conditions.silent,
            *dict(conditions.sensor_rates_hz),
            *(defect.sensor for defect in conditions.defects),
        }
        - grid.sensors.keys()
    ):
        raise SimulationError(f"the grid has no sensor {unknown[0]!r}")
    twins_of(grid, conditions.coupled)
    rates: dict[str, Fraction] = {}
    for sensor in grid.sensors.values():
        rate_hz = conditions.rate_of(grid, sensor)
        if rates.setdefault(sensor.recorder, rate_hz) != rate_hz:
            raise SimulationError(f"the sensors of recorder {sensor.recorder!r} must share one sample rate")
    worlds = (World(grid, conditions, rate_hz) for rate_hz in sorted(set(rates.values())))
    return tuple(world for world in worlds if world.recorders)
