"""The samples that follow one sudden change: solved at the full rate while fronts last, then at a low one."""

import cmath
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from streams.simulator.laplace import Response, Signal, Spectrum, Transform, steepest_point_s
from streams.simulator.world import World

# The filters are centred on a front's steepest point, so they begin this many of their widths before it.
_LEAD_WIDTHS = 12
_HANDOVER_SHARE = 0.15
_SLOW_RATE_HZ = 40_000.0
_SLOW_RESPONSE = Response(anti_alias_hz=4000.0)

# From the points `s` and the filters' gain at them, to what gives a sensor's spectra by its id.
Solver = Callable[[Spectrum, Spectrum], Callable[[str], Spectrum]]


def smooth_step(share: Signal) -> Signal:
    """From 0 to 1 as `share` does, with no corner."""
    share = np.clip(share, 0, 1)
    return share * share * (3 - 2 * share)


class Timing:
    """How long fronts are followed. They may set out `early_s` before the change."""

    def __init__(self, world: World, last_arrival_s: float, after_s: float, early_s: float = 0.0) -> None:
        self.rate_hz, self.response = float(world.rate_hz), world.response
        self.is_slow, self.omega = world.is_slow, 2 * math.pi * world.grid.frequency_hz
        self.lead_s = _LEAD_WIDTHS * world.response.width_s + early_s
        self.handover_s = last_arrival_s + after_s + self.lead_s
        self.fast_until_s = self.handover_s + _HANDOVER_SHARE * after_s
        self.fast_count = math.ceil((self.fast_until_s + self.lead_s) * self.rate_hz) + 2


class Waveform:
    def __init__(self, timing: Timing, solver: Solver, length_s: float) -> None:
        self._timing, self._solver, self._length_s = timing, solver, length_s
        self._sampled: dict[str, tuple[float, Signal]] = {}
        self._splines: dict[str, CubicSpline] = {}

    def _solve(self, transform: Transform, response: Response) -> Callable[[str], Spectrum]:
        s, omega = transform.s, self._timing.omega
        if self._timing.is_slow:
            # A relay is calibrated at power frequency, where its filter would otherwise take a share.
            size, angle = cmath.polar(response.gain(np.array([1j * omega]))[0])
            return self._solver(s, response.gain(s) * np.exp(-s * angle / omega) / size)
        return self._solver(s, response.gain(s) * np.exp(s * steepest_point_s(response, 0.0)))

    @cached_property
    def _fast(self) -> tuple[Transform, Callable[[str], Spectrum]]:
        timing = self._timing
        transform = Transform(timing.rate_hz, timing.fast_count, timing.response.highest_hz)
        return transform, self._solve(transform, timing.response)

    @cached_property
    def _slow(self) -> tuple[Signal, Transform, Callable[[str], Spectrum]]:
        response = self._timing.response if self._timing.is_slow else _SLOW_RESPONSE
        start_s = -_LEAD_WIDTHS * response.width_s
        times_s = np.arange(start_s, self._length_s - start_s, 1 / _SLOW_RATE_HZ)
        transform = Transform(_SLOW_RATE_HZ, len(times_s), response.highest_hz)
        return times_s, transform, self._solve(transform, response)

    def _spline(self, sensor: str) -> CubicSpline:
        if sensor not in self._splines:
            times_s, transform, spectra = self._slow
            samples = transform.samples(spectra(sensor), times_s[0])
            self._splines[sensor] = CubicSpline(times_s, samples, axis=1)
        return self._splines[sensor]

    def _fast_samples(self, sensor: str, start_s: float) -> Signal:
        transform, spectra = self._fast
        known = self._sampled.get(sensor)
        # A stream asks again for each chunk, at the same instants but for rounding.
        if known is None or not math.isclose(known[0], start_s, rel_tol=0, abs_tol=1e-13):
            known = self._sampled[sensor] = start_s, transform.samples(spectra(sensor), start_s)
        return known[1]

    def window(self, start_s: float, count: int, until_s: float) -> slice:
        """Of `count` samples from `start_s` after the change, those that it touches before `until_s`."""
        low, high = (self._column(start_s, time_s) for time_s in (-self._timing.lead_s, until_s))
        return slice(max(low, 0), max(min(high, count), low, 0))

    def _column(self, start_s: float, time_s: float) -> int:
        return math.ceil((time_s - start_s) * self._timing.rate_hz)

    def samples(self, sensor: str, rows: int, start_s: float, window: slice) -> Signal:
        timing, low, high = self._timing, window.start, window.stop
        if timing.is_slow:
            return np.asarray(self._spline(sensor)(start_s + np.arange(low, high) / timing.rate_hz))
        first = self._column(start_s, -timing.lead_s)
        added = np.zeros((rows, high - low))
        if first + timing.fast_count > low:
            fast = self._fast_samples(sensor, start_s + first / timing.rate_hz)[:, low - first : high - first]
            added[:, : fast.shape[1]] = fast
        late = max(self._column(start_s, timing.handover_s), low)
        if late < high:
            times_s = start_s + np.arange(late, high) / timing.rate_hz
            tail = added[:, late - low :]
            handed = smooth_step((times_s - timing.handover_s) / (timing.fast_until_s - timing.handover_s))
            tail += handed * (self._spline(sensor)(times_s) - tail)
        return added
