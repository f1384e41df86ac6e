"""A three-phase travelling-wave model of any AC grid file, and of the recorders on it."""

from streams.simulator.conditions import IDEAL, Conditions, SimulationError
from streams.simulator.faults import FAULT_TYPES, Fault, check_fault, random_faults
from streams.simulator.records import simulate_records
from streams.simulator.stream import simulate_stream

__all__ = [
    "FAULT_TYPES",
    "IDEAL",
    "Conditions",
    "Fault",
    "SimulationError",
    "check_fault",
    "random_faults",
    "simulate_records",
    "simulate_stream",
]
