"""Which impedance methods a line's constants and sensors allow, and what the others lack."""

from collections.abc import Iterator
from dataclasses import dataclass

from processors.grid import Grid, Line, Sensor
from processors.model.records import AC_CURRENTS, AC_VOLTAGES

_ROLES = (*AC_VOLTAGES, *AC_CURRENTS)


@dataclass(frozen=True, slots=True)
class ImpedanceCoverage:
    methods: tuple[str, ...]
    missing: tuple[str, ...]  # what it would take to have both, for every kind of fault


def impedance_coverage(grid: Grid, line: Line, silent_recorder: str | None = None) -> ImpedanceCoverage:
    """Of an AC line."""
    sensors = [sensor for sensor in grid.sensors_on[line.id] if sensor.recorder != silent_recorder]
    lacking = [list(_lacking_at(line, bus, sensors)) for bus in (line.from_bus, line.to_bus)]
    missing = [need for needs in lacking for need in needs]
    if not all(section.z1_ohm_per_km for section in line.sections):
        return ImpedanceCoverage((), ("the line's impedances", *missing))
    if not all(section.z0_ohm_per_km for section in line.sections):
        missing.insert(0, "the zero sequence, to place earth faults from one end")
    applies = {"impedance_two_ended": not any(lacking), "impedance_one_ended": not all(lacking)}
    return ImpedanceCoverage(tuple(name for name in applies if applies[name]), tuple(missing))


def _lacking_at(line: Line, bus: str, sensors: list[Sensor]) -> Iterator[str]:
    there = [sensor for sensor in sensors if line.bus_at(sensor.at_km) == bus]
    if not there:
        yield f"a sensor at {bus}"
        return
    best = max(there, key=lambda sensor: len(set(_ROLES) & set(sensor.channels)))
    names = []
    for name, roles in (("voltages", AC_VOLTAGES), ("currents", AC_CURRENTS)):
        absent = [role for role in roles if role not in best.channels]
        names += [name] if len(absent) == len(roles) else absent
    if names:
        yield f"{' and '.join(names)} of {best.id}"
