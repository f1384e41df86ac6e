"""Two circuits on the same towers. Their waves part into those they share and those that run between them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from processors.grid import Grid, Line, Place
from streams.simulator.conditions import SimulationError
from streams.simulator.faults import Fault
from streams.simulator.lines import Mode, Span

# The mutual surge impedance as a share of a circuit's own, by mode.
_COUPLING = (0.08, 0.4)


def twins_of(grid: Grid, pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """Each coupled line's neighbour. Raises `SimulationError` for lines that cannot share towers."""
    twins: dict[str, str] = {}
    for pair in pairs:
        for name, other in (pair, pair[::-1]):
            if name not in grid.lines:
                raise SimulationError(f"the grid has no line {name!r}")
            if name in twins:
                raise SimulationError(f"line {name!r} is named twice among the coupled lines")
            twins[name] = other
        first, second = (grid.lines[name] for name in pair)
        sections = second.sections[:: -1 if is_reversed(first, second) else 1]
        if not (
            first.system == second.system == "ac"
            and {first.from_bus, first.to_bus} == {second.from_bus, second.to_bus}
            and len(first.sections) == len(sections)
            and all(
                own.medium == other.medium == "overhead"
                and math.isclose(own.length_km, other.length_km)
                and (own.z1_ohm_per_km, own.z0_ohm_per_km) == (other.z1_ohm_per_km, other.z0_ohm_per_km)
                for own, other in zip(first.sections, sections, strict=True)
            )
        ):
            raise SimulationError(
                f"lines {first.id!r} and {second.id!r} cannot share towers: they must be overhead AC lines "
                "between the same two buses, with sections of the same lengths and impedances"
            )
    return twins


def is_reversed(line: Line, twin: Line) -> bool:
    return line.from_bus != twin.from_bus


def same_tower(grid: Grid, place: Place, twin: str) -> Place:
    line = grid.lines[place.line]
    return Place(twin, max(line.length_km - place.km, 0) if is_reversed(line, grid.lines[twin]) else place.km)


def twin_fault(twins: Mapping[str, str], grid: Grid, fault: Fault) -> Fault:
    if fault.line not in twins:
        raise SimulationError(f"line {fault.line!r} is coupled to no other, so it has no second circuit")
    place = same_tower(grid, Place(fault.line, fault.km), twins[fault.line])
    return replace(fault, line=place.line, km=place.km, phases=fault.twin_phases, twin_phases="")


def shared(span: Span) -> Span:
    """For waves that are alike on both circuits."""
    aerial, ground = (span.surge_ohm[mode] * (1 + _COUPLING[mode]) for mode in Mode)
    return replace(span, surge_ohm=(aerial, ground))


def alongside(span: Span, twin: Span) -> Span:
    """The constants of `twin`, between the nodes of `span`."""
    return replace(
        twin,
        start_node=span.start_node,
        stop_node=span.stop_node,
        start_km=span.start_km,
        stop_km=span.stop_km,
    )


def opposed(span: Span) -> Span:
    """From a shared span, for waves that go out on one circuit and return on the other, not by earth."""
    aerial, ground = (span.surge_ohm[mode] * (1 - _COUPLING[mode]) / (1 + _COUPLING[mode]) for mode in Mode)
    return replace(
        span,
        surge_ohm=(aerial, ground),
        delay_s_per_km=(span.delay_s_per_km[Mode.AERIAL],) * 2,
        loss_sqrt_s_per_km=(span.loss_sqrt_s_per_km[Mode.AERIAL],) * 2,
    )
