"""Timings that no speed and no delay can explain, because the grid file is wrong in a larger way."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from processors.calibration.evidence import CONFIRMED_FAULT, Timing
from processors.grid import Line, Section

# Physics: overhead, from 5 % under light, for sag and earth, to 1 % over it, for a rough route length.
# In cable, from oil-filled paper to gas.
SPEED_RANGE_KM_PER_MS = {"overhead": (284.0, 303.0), "cable": (50.0, 303.0)}
# Design choice: two sensors' delays differ by less, as this is a kilometre of secondary cable.
LARGEST_DELAY_NS = 5_000.0
SLACK_SIGMAS = 4.0


@dataclass(frozen=True, slots=True)
class Mistake:
    line: str
    cause: str


def speed_range(section: Section) -> tuple[float, float]:
    """A stated speed is never called impossible."""
    low, high = SPEED_RANGE_KM_PER_MS[section.medium]
    return min(low, 0.99 * section.velocity_km_per_ms), max(high, section.velocity_km_per_ms)


def find_mistake(line: Line, timings: Sequence[Timing]) -> Mistake | None:
    """A few impossible timings among sound ones are wrong entries, which the fit leaves out."""
    impossible = [timing for timing in timings if not _is_possible(line, timing, timing.measured_ns)]
    confirmed = [timing for timing in timings if timing.kind == CONFIRMED_FAULT]
    # A surge from outside crosses in the same time either way, so only confirmed places show a swap.
    mirrored = [timing for timing in confirmed if _is_possible(line, timing, -timing.measured_ns)]
    telling = [timing for timing in mirrored if timing in impossible]
    if len(telling) > len(confirmed) - len(mirrored):
        return Mistake(
            line.id,
            f"its ends are swapped: the waves put confirmed faults at their mirror image. Swap the at_km of "
            f"{' and '.join(telling[0].sensors)}, or count the confirmed distances from {line.from_bus}",
        )
    if 2 * len(impossible) > len(timings):
        return wrong_length(line, impossible)
    # A delay that hastens crossings one way slows the others, so it cannot excuse both.
    crossings = [timing for timing in timings if timing.kind != CONFIRMED_FAULT]
    strained = [timing for timing in crossings if not _is_possible(line, timing, timing.measured_ns, 0.0)]
    is_both_ways = len({timing.measured_ns > 0 for timing in strained}) == 2
    is_one_sense = len({_extra_ns(timing) > 0 for timing in strained}) == 1
    if is_both_ways and is_one_sense and 2 * len(strained) > len(timings):
        return wrong_length(line, strained)
    return None


def wrong_length(line: Line, timings: Sequence[Timing]) -> Mistake:
    more_km = median(map(_extra_ns, timings)) * line.length_km / line.travel_ns
    cause = (
        f"its length is wrong: no real speed fits {line.length_km:g} km, and the waves measure about "
        f"{line.length_km + more_km:.1f} km. Correct length_km and the far sensor's at_km"
    )
    if all(timing.kind == CONFIRMED_FAULT for timing in timings):
        cause += ", unless a clock or the confirmed distances are wrong"
    return Mistake(line.id, cause)


def _is_possible(line: Line, timing: Timing, measured_ns: float, delay_ns: float = LARGEST_DELAY_NS) -> bool:
    bounds_ns = [
        sorted(spent_ns * section.velocity_km_per_ms / speed for speed in speed_range(section))
        for spent_ns, section in zip(timing.spent_ns, line.sections, strict=True)
    ]
    least_ns, most_ns = map(sum, zip(*bounds_ns, strict=True))
    slack_ns = delay_ns + SLACK_SIGMAS * timing.sigma_ns
    return bool(least_ns - slack_ns <= measured_ns <= most_ns + slack_ns)


def _extra_ns(timing: Timing) -> float:
    """How much longer than stated the line takes to cross."""
    if timing.kind == CONFIRMED_FAULT:  # its distance from the near end is known
        return sum(timing.spent_ns) - timing.measured_ns
    crossings = 2 if len(timing.sensors) == 1 else 1
    return (abs(timing.measured_ns) - abs(sum(timing.spent_ns))) / crossings
