"""Parts the windows of DC lines into faults."""

from collections.abc import Sequence
from dataclasses import replace

from processors.dc.answer import is_heavy
from processors.dc.differential import LoopFault, find_draw
from processors.grid import Grid
from processors.model.observation import Observation
from processors.model.records import VOLTAGE_DIP
from processors.model.timebase import NS_PER_MS

# Windows overlap where their starts are this near. Two draws that begin this near are one fault.
OVERLAP_NS = 45 * NS_PER_MS
SAME_FAULT_S = 0.005

# With the other end silent, only a step into the line of this share of rated current is sure to be a fault.
ALONE_STEP_SHARE = 0.5


def group_windows(grid: Grid, seen: Sequence[Observation]) -> list[LoopFault]:
    faults: list[LoopFault] = []
    for line in sorted({one.sensor.line for one in seen}):
        faults += _on_line(grid, [one for one in seen if one.sensor.line == line])
    return faults


def _overlap(one: Observation, other: Observation) -> bool:
    return not (one.timed and other.timed) or abs(one.time_ns - other.time_ns) < OVERLAP_NS


def _on_line(grid: Grid, seen: list[Observation]) -> list[LoopFault]:
    line = grid.lines[seen[0].sensor.line]
    places = sorted({one.sensor.at_km for one in seen})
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
        draw = find_draw(grid, near, far)
        began_s = [fault.draws[0].onset_s[0] for fault in faults if fault.draws[0].onset_s]
        if draw and draw.onset_s and all(abs(draw.onset_s[0] - time_s) > SAME_FAULT_S for time_s in began_s):
            faults.append(LoopFault(line, (near, far), (draw,)))
        elif faults and not draw and VOLTAGE_DIP in near.arrival.flags + far.arrival.flags:
            # The answer to a request: the same fault, while a converter disturbs it.
            last = faults[-1]
            standing = None if {near, far} & set(last.seen) else find_draw(grid, near, far, standing=True)
            if standing and standing.poles == last.draws[0].poles and not is_heavy(last.draws[0]):
                faults[-1] = replace(last, seen=(*last.seen, near, far), draws=(*last.draws, standing))
    paired = {one for pair in pairs for one in pair}
    return faults + [LoopFault(line, (one,)) for one in seen if one not in paired and _is_heavy_alone(one)]


def _is_heavy_alone(one: Observation) -> bool:
    rated_a = one.sensor.rated_a
    return bool(
        rated_a and one.first.polarity > 0 and (one.first.amplitude or 0) > ALONE_STEP_SHARE * rated_a
    )
