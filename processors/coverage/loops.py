"""What the DC loop method lacks on a line, if anything."""

from collections.abc import Iterator

from processors.coverage.blind_spots import BlindSpot
from processors.grid import Grid, Line, Sensor
from processors.model.records import DC_CURRENTS, DC_REACTOR_VOLTAGES, DC_VOLTAGES


def is_loop_line(grid: Grid, line: Line) -> bool:
    """A DC line whose constants or sensors show that it is meant for the loop method."""
    return line.system == "dc" and (
        any(section.ohm_per_km is not None or section.mh_per_km is not None for section in line.sections)
        or any(set(sensor.channels) & set(DC_REACTOR_VOLTAGES) for sensor in grid.sensors_on[line.id])
    )


def loop_ends(grid: Grid, line: Line) -> tuple[Sensor, ...]:
    """The two outermost sensors, or none."""
    sensors = grid.sensors_on[line.id]
    return (sensors[0], sensors[-1]) if sensors and sensors[0].at_km < sensors[-1].at_km else ()


def loop_spots(grid: Grid, line: Line) -> Iterator[BlindSpot]:
    def whole(kind: str, reason: str) -> BlindSpot:
        return BlindSpot(kind, 0.0, line.length_km, reason)

    constants = {(section.ohm_per_km, section.mh_per_km) for section in line.sections}
    if len(constants) > 1 or any(ohm is None or not mh for ohm, mh in constants):
        yield whole("no_loop", "dc_loop needs one ohm_per_km and one mh_per_km for the whole line")
    ends = loop_ends(grid, line)
    if not ends:
        yield whole("no_loop", "dc_loop needs a sensor at each end")
        return
    for sensor in ends:
        if set(sensor.channels) & set(DC_REACTOR_VOLTAGES) and not sensor.reactor_mh:
            yield whole("no_loop", f"{sensor.id} has a reactor channel, so dc_loop needs its reactor_mh")
    lacking = [
        [f"{role} of {end.id}" for end in ends for role in roles if end.channels and role not in end.channels]
        for roles in zip(DC_VOLTAGES, DC_CURRENTS, strict=True)
    ]
    for pole, names in zip(("positive", "negative"), lacking, strict=True):
        if names:
            reason = f"on the {pole} pole dc_loop needs {', '.join(names)}"
            yield whole("no_loop" if all(lacking) else "one_pole", reason)
    for sensor, end_km in zip(ends, (0.0, line.length_km), strict=True):
        if line.bus_at(sensor.at_km) is None:
            start_km, stop_km = sorted((sensor.at_km, end_km))
            yield BlindSpot("unwatched", start_km, stop_km, "dc_loop sees only between the sensors")
