"""Finds faults in the two ends' windows. What flows into a sound line at one end leaves at the other."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from processors.dc.fit import Alignment
from processors.dc.loop import Floats, Loop, LoopEnd
from processors.detection.wavelets import white_noise
from processors.grid import Grid, Line
from processors.model.observation import BOUND_TO_SIGMA, Observation
from processors.model.records import DC_CURRENTS, DC_REACTOR_VOLTAGES, DC_VOLTAGES
from processors.model.timebase import NS_PER_S, NS_PER_US

# The constants below are fitted to simulated records, unless marked with another source.

# A fault draws more than this share of rated current (300 Ω draws some 5 %), this many times the
# noise, and this share of any current passing through, which the ends' gains may differ by.
MIN_RATED_SHARE = 0.015
MIN_SNR = 6.0
THROUGH_SHARE = 0.03
# In samples: the moving mean, and how long the differential current must stay over its pickup.
SMOOTHING = 5
SUSTAINED_SAMPLES = 10

# Past this bound a clock is no guide, and the ends are lined up by their own starts.
MAX_CLOCK_BOUND_S = 0.002

# Both poles are faulted where the lesser draws this share of the greater.
BOTH_POLES_SHARE = 0.5

# An end's onset is its own to this share of a sample, where its bend stands this far above the noise.
ONSET_SIGMA_SAMPLES = 0.5
ONSET_SNR = 12.0

# Physics: how each kind of fault weighs the positive and the negative pole.
POLES = {"PG": (1.0, 0.0), "NG": (0.0, -1.0), "PN": (0.5, -0.5)}


@dataclass(frozen=True, slots=True, eq=False)
class LoopDifferential:
    """A current that leaves a line between two sensors. Times are seconds from the observations' base."""

    near: Observation
    far: Observation
    poles: str
    amperes: float
    loop: Loop | None  # None where the grid or the channels lack what the loop needs
    onset_s: tuple[float, float] | None  # brackets its start; None if it flowed before the window
    alignment: Alignment


@dataclass(frozen=True, slots=True, eq=False)
class LoopFault:
    """A fault on a DC line, as slow samples show it."""

    line: Line
    seen: tuple[Observation, ...]
    differentials: tuple[
        LoopDifferential, ...
    ] = ()  # its current, and the same again after a request; none with one end alone


def _signal(terminal: Observation, roles: tuple[str, ...], poles: str) -> Floats | None:
    assert terminal.arrival.window is not None
    values = terminal.arrival.window.values
    weights = [(role, weight) for role, weight in zip(roles, POLES[poles], strict=True) if weight]
    if any(role not in values for role, _ in weights):
        return None
    return np.asarray(sum(weight * np.array(values[role]) for role, weight in weights))


def _times_s(terminal: Observation) -> Floats:
    window = terminal.arrival.window
    assert window is not None
    start_ns = window.start_ns - terminal.base_ns - terminal.sensor.delay_us * NS_PER_US
    return (start_ns + window.step_ns * np.arange(len(next(iter(window.values.values()))))) / NS_PER_S


def _inward(grid: Grid, near: Observation, far: Observation, poles: str) -> tuple[Floats, Floats] | None:
    """Each end's current, positive toward the other end."""
    near_a, far_a = _signal(near, DC_CURRENTS, poles), _signal(far, DC_CURRENTS, poles)
    if near_a is None or far_a is None:
        return None
    return near_a * grid.current_direction(near.sensor), -far_a * grid.current_direction(far.sensor)


def find_differential(
    grid: Grid, near: Observation, far: Observation, standing: bool = False
) -> LoopDifferential | None:
    """A fault that starts within both windows, or with `standing`, one that flows all through them."""
    near_s, far_s = _times_s(near), _times_s(far)
    step_s = float(near_s[1] - near_s[0])
    bound_s = (near.clock_sigma_ns + far.clock_sigma_ns) / BOUND_TO_SIGMA / NS_PER_S
    ahead_s = 0.0
    if bound_s > MAX_CLOCK_BOUND_S:
        ahead_s, bound_s = (far.time_ns - near.time_ns) / NS_PER_S, MAX_CLOCK_BOUND_S / 2
    shared = (near_s + ahead_s >= far_s[0]) & (near_s + ahead_s <= far_s[-1])
    if shared.sum() < 3 * SUSTAINED_SAMPLES:
        return None
    found = {}
    for poles in ("PG", "NG"):
        if currents := _inward(grid, near, far, poles):
            pair = currents[0][shared], np.interp(near_s[shared] + ahead_s, far_s, currents[1])
            if sustained_sum := _sustained_sum(
                *pair, math.ceil(bound_s / step_s) + 1, near.sensor.rated_a or 0.0, standing
            ):
                found[poles] = sustained_sum
    if not found:
        return None
    poles = max(found, key=lambda name: found[name][1])
    index, amperes = found[poles]
    if len(found) == 2 and min(size for _, size in found.values()) > BOTH_POLES_SHARE * amperes:
        poles = "PN"
    currents = _inward(grid, near, far, poles)
    assert currents is not None
    onset_s, alignment = None, Alignment(ahead_s, max(bound_s * BOUND_TO_SIGMA / math.sqrt(2), 1e-9))
    if not standing:
        seen_s = float(near_s[shared][index])
        reach_s = 2 * bound_s + (SMOOTHING + 2) * step_s
        near_onset_s, far_onset_s = (
            _onset_s(near_s, currents[0], seen_s, reach_s),
            _onset_s(far_s, currents[1], seen_s + ahead_s, reach_s),
        )
        sigma_s = ONSET_SIGMA_SAMPLES * step_s
        if near_onset_s is not None and far_onset_s is not None and alignment.sigma_s > sigma_s:
            alignment, bound_s = Alignment(far_onset_s - near_onset_s, sigma_s), 0.0
        middle_s = (
            near_onset_s
            if near_onset_s is not None
            else far_onset_s - ahead_s
            if far_onset_s is not None
            else seen_s
        )
        doubt_s = bound_s + (
            0 if near_onset_s is not None or far_onset_s is not None else SMOOTHING * step_s / 2
        )
        onset_s = middle_s - doubt_s, middle_s + doubt_s
    return LoopDifferential(
        near, far, poles, amperes, _loop(grid, (near, far), currents, poles), onset_s, alignment
    )


def _sustained_sum(
    near_a: Floats, far_a: Floats, slack: int, rated_a: float, standing: bool
) -> tuple[int, float] | None:
    """Where a sustained differential current begins, and its size."""
    noise = math.hypot(*white_noise(np.stack([near_a, far_a])[:, : max(len(near_a) // 3, 16)]))
    least_a = max(MIN_RATED_SHARE * rated_a, MIN_SNR * noise / math.sqrt(SMOOTHING))
    excess = _excess(near_a, far_a, slack)
    if standing:
        return (0, float(np.median(near_a + far_a))) if (excess > least_a).mean() > 0.8 else None
    # Pre-fault levels taken during an earlier fault are wrong, so the sum must also pick up without them.
    if excess[:SUSTAINED_SAMPLES].max() > least_a:
        return None
    near_a, far_a = (
        near_a - np.median(near_a[:SUSTAINED_SAMPLES]),
        far_a - np.median(far_a[:SUSTAINED_SAMPLES]),
    )
    over = (_excess(near_a, far_a, slack) > least_a) & (excess > 0)
    sustained = np.flatnonzero(
        np.convolve(over, np.ones(SUSTAINED_SAMPLES), mode="valid") == SUSTAINED_SAMPLES
    )
    if not sustained.size or sustained[0] < SUSTAINED_SAMPLES:
        return None
    first = int(sustained[0])
    return first, float(np.median((near_a + far_a)[first : first + 3 * SUSTAINED_SAMPLES]))


def _excess(near_a: Floats, far_a: Floats, slack: int) -> Floats:
    """How much of the currents' sum no shift within `slack` samples and no difference of gains explains."""
    near_a, far_a = uniform_filter1d(near_a, SMOOTHING), uniform_filter1d(far_a, SMOOTHING)
    least, most = minimum_filter1d(far_a, 2 * slack + 1), maximum_filter1d(far_a, 2 * slack + 1)
    through = np.minimum(np.abs(near_a), np.maximum(np.abs(least), np.abs(most))) * (near_a * far_a < 0)
    return np.asarray(near_a + least - THROUGH_SHARE * through)


def _onset_s(time_s: Floats, amperes: Floats, near_s: float, reach_s: float) -> float | None:
    """The middle of the upward bend with which an end's current sets off, if it is clear."""
    bend = np.pad(np.diff(amperes, n=2), 1) * (np.abs(time_s - near_s) <= reach_s)
    top = int(bend.argmax())
    if top < 2 or bend[top] < ONSET_SNR * white_noise(amperes[None, : max(len(amperes) // 3, 16)])[0]:
        return None
    around = slice(top - 2, top + 3)
    return float(np.average(time_s[around], weights=np.maximum(bend[around], 0)))


def _loop(
    grid: Grid, ends: tuple[Observation, Observation], currents: tuple[Floats, Floats], poles: str
) -> Loop | None:
    line = grid.lines[ends[0].sensor.line]
    constants = {(section.ohm_per_km, section.mh_per_km) for section in line.sections}
    ohm_per_km, mh_per_km = next(iter(constants))
    if len(constants) > 1 or ohm_per_km is None or not mh_per_km:
        return None
    built = []
    for terminal, amperes in zip(ends, currents, strict=True):
        volts = _signal(terminal, DC_VOLTAGES, poles)
        reactor_volts = _signal(terminal, DC_REACTOR_VOLTAGES, poles)
        if (
            volts is None
            or terminal.arrival.window is None
            or (reactor_volts is not None and not terminal.sensor.reactor_mh)
        ):
            return None
        clipped = np.isin(np.arange(len(volts)), terminal.arrival.window.clipped)
        if reactor_volts is not None and not np.ptp(reactor_volts):
            reactor_volts = None  # a dead channel
        built.append(
            LoopEnd(
                _times_s(terminal),
                volts,
                amperes,
                reactor_volts,
                (terminal.sensor.reactor_mh or 0.0) / 1000,
                clipped,
            )
        )
    return Loop(built[0], built[1], ends[1].sensor.at_km - ends[0].sensor.at_km, ohm_per_km, mh_per_km / 1000)
