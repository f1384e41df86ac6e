"""Parts the windows of DC lines into faults."""

from collections.abc import Sequence
from dataclasses import replace

from processors.dc.answer import is_heavy
from processors.dc.differential import LoopFault, find_differential
from processors.grid import Grid
from processors.model.observation import Observation
from processors.model.records import VOLTAGE_DIP
from processors.model.timebase import NS_PER_MS

# The constants below are fitted to simulated records.

# Windows overlap where their starts are this near. Differential currents that begin this near are one fault.
OVERLAP_NS = 45 * NS_PER_MS
SAME_FAULT_S = 0.005

# With the other end silent, only a step into the line of this share of rated current is sure to be a fault.
ALONE_STEP_SHARE = 0.5


def group_windows(grid: Grid, seen: Sequence[Observation]) -> list[LoopFault]:
    faults: list[LoopFault] = []
    for line in sorted({terminal.sensor.line for terminal in seen}):
        faults += _on_line(grid, [terminal for terminal in seen if terminal.sensor.line == line])
    return faults


def _overlap(terminal: Observation, other: Observation) -> bool:
    return not (terminal.timed and other.timed) or abs(terminal.time_ns - other.time_ns) < OVERLAP_NS


def _on_line(grid: Grid, seen: list[Observation]) -> list[LoopFault]:
    line = grid.lines[seen[0].sensor.line]
    places = sorted({terminal.sensor.at_km for terminal in seen})
    pairs = [
        (near, far)
        for near in seen
        for far in seen
        if (near.sensor.at_km, far.sensor.at_km) == (places[0], places[-1])
        and len(places) > 1
        and _overlap(near, far)
    ]
    pairs.sort(
        key=lambda pair: (min(pair[0].time_ns, pair[1].time_ns), abs(pair[0].time_ns - pair[1].time_ns))
    )
    faults: list[LoopFault] = []
    for near, far in pairs:
        differential = find_differential(grid, near, far)
        began_s = [fault.differentials[0].onset_s[0] for fault in faults if fault.differentials[0].onset_s]
        if (
            differential
            and differential.onset_s
            and all(abs(differential.onset_s[0] - time_s) > SAME_FAULT_S for time_s in began_s)
        ):
            faults.append(LoopFault(line, (near, far), (differential,)))
        elif faults and not differential and VOLTAGE_DIP in near.arrival.flags + far.arrival.flags:
            # The answer to a request: the same fault, while a converter disturbs it.
            last = faults[-1]
            standing = (
                None if {near, far} & set(last.seen) else find_differential(grid, near, far, standing=True)
            )
            if (
                standing
                and standing.poles == last.differentials[0].poles
                and not is_heavy(last.differentials[0])
            ):
                faults[-1] = replace(
                    last, seen=(*last.seen, near, far), differentials=(*last.differentials, standing)
                )
    paired = {terminal for pair in pairs for terminal in pair}
    return faults + [
        LoopFault(line, (terminal,))
        for terminal in seen
        if terminal not in paired and _is_heavy_alone(terminal)
    ]


def _is_heavy_alone(terminal: Observation) -> bool:
    rated_a = terminal.sensor.rated_a
    return bool(
        rated_a
        and terminal.first.polarity > 0
        and (terminal.first.amplitude or 0) > ALONE_STEP_SHARE * rated_a
    )
