"""A grid under given conditions: all that stays the same from one fault to the next."""

from collections import defaultdict
from functools import lru_cache

from processors.grid import Grid, Sensor
from streams.simulator.conditions import Conditions, SimulationError
from streams.simulator.laplace import Response
from streams.simulator.network import Network
from streams.simulator.probe import Probe, roles_of

# As shares of the sample rate.
_ANTI_ALIAS_SHARE = 0.22
_BANDWIDTH_SHARE = 0.4


class World:
    def __init__(self, grid: Grid, conditions: Conditions) -> None:
        if unknown := sorted(conditions.silent - grid.sensors.keys()):
            raise SimulationError(f"the grid has no sensor {unknown[0]!r}")
        if grid.frequency_hz <= 0:
            raise SimulationError("the grid is DC, and only AC lines are simulated")
        self.grid = grid
        self.conditions = conditions
        self.rate_hz = conditions.rate_on(grid)
        self.response = Response(
            _ANTI_ALIAS_SHARE * float(self.rate_hz),
            conditions.bandwidth_hz or _BANDWIDTH_SHARE * float(self.rate_hz),
        )
        self.recorders: dict[str, list[Sensor]] = defaultdict(list)  # the sensors that send, by recorder
        for sensor in grid.sensors.values():
            if self.sends(sensor):
                self.recorders[sensor.recorder].append(sensor)
        self._networks: dict[str, Network] = {}
        self._probes: dict[str, Probe] = {}

    def sends(self, sensor: Sensor) -> bool:
        is_ac = self.grid.lines[sensor.line].system == "ac"
        return is_ac and sensor.id not in self.conditions.silent and bool(roles_of(sensor))

    def network(self, line: str) -> Network:
        if line not in self._networks:
            network = Network(self.grid, line, self.conditions, self.response)
            self._networks.update(dict.fromkeys(network.spans, network))
        return self._networks[line]

    def probe(self, sensor: Sensor) -> Probe:
        if sensor.id not in self._probes:
            self._probes[sensor.id] = Probe(self.network(sensor.line), sensor, self.conditions.seed)
        return self._probes[sensor.id]


@lru_cache(maxsize=4)
def world_of(grid: Grid, conditions: Conditions) -> World:
    """Kept between calls, as a large grid's steady state costs far more than a fault."""
    return World(grid, conditions)
