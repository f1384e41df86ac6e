"""One sensor's detector: it parts the sensor's chunks into unbroken runs, and follows each.

A gap is never filled: it ends the run, and the next starts afresh. The detector keeps no stored
state. Fed again from `needed_from_ns`, it gives the same arrivals.
"""

from collections import deque

from processors.detection.dc_detector import LoopDetector
from processors.detection.oscillograph import LOWEST_HZ
from processors.detection.resampler import Resampler
from processors.detection.run_buffer import RunBuffer, UnusableChunk
from processors.detection.slow_detector import SlowDetector
from processors.detection.wave_detector import WaveDetector
from processors.grid import Grid, Sensor
from processors.model.records import AC_ROLES, DC_CURRENTS, Chunk, Detection
from processors.model.timebase import NS_PER_S

# The constants below are design choices, not fitted to data, unless marked with another source.

# Physics: one sample is 1.5 km of line at this rate; slower records hold no usable fronts.
MIN_WAVE_RATE_HZ = 90_000

# The DC loop method needs a dozen samples in a fault's first 3 ms.
MIN_LOOP_RATE_HZ = 4_000

# Relay practice: the slowest relays take 12 samples a cycle, and may track the frequency this far down.
MIN_SAMPLES_A_CYCLE = 12
OFF_NOMINAL_SHARE = 0.95

# Arcing can keep a detector busy for good. A restart then goes back no further than this.
MAX_REPLAY_NS = 2 * NS_PER_S

# A chunk that starts this little before the run's end repeats it. An earlier one is another record.
MAX_REPEAT_S = 10.0


_Run = tuple[RunBuffer | Resampler, WaveDetector | LoopDetector | SlowDetector]


def is_slow_ac(grid: Grid, chunk: Chunk) -> bool:
    """Whether it is an ordinary relay's or fault recorder's, which shows no fronts."""
    samples, seconds = chunk.rate_hz.as_integer_ratio()  # comparing fractions is slow
    if samples >= MIN_WAVE_RATE_HZ * seconds:
        return False
    sensor = grid.sensors.get(chunk.sensor)
    return sensor is not None and grid.lines[sensor.line].system == "ac"


def least_ac_rate_hz(frequency_hz: float) -> float:
    return MIN_SAMPLES_A_CYCLE * frequency_hz * OFF_NOMINAL_SHARE


class Detector:
    """A relay may give a fast and a slow record of one moment, so each kind has runs of its own."""

    def __init__(self, grid: Grid, sensor_id: str) -> None:
        if sensor_id not in grid.sensors:
            raise UnusableChunk(f"sensor {sensor_id!r} is not in the grid")
        self._grid = grid
        self._fast, self._slow = (_Runs(grid, grid.sensors[sensor_id]) for _ in range(2))

    @property
    def capturing(self) -> bool:
        """Whether samples in hand may yet give an arrival."""
        return self._fast.capturing or self._slow.capturing

    @property
    def needed_from_ns(self) -> int | None:
        """After a restart, chunks that end after this time must be fed again."""
        times_ns = (self._fast.needed_from_ns, self._slow.needed_from_ns)
        return min((time_ns for time_ns in times_ns if time_ns is not None), default=None)

    @property
    def deferred_ns(self) -> int | None:
        """About when the signal began that waits for `resume`."""
        waves = self._fast.waves
        return waves.deferred_ns if waves else None

    def feed(self, chunk: Chunk, defer: bool = False) -> list[Detection]:
        """With `defer`, the wavelets' work in mid-run waits for `resume`, so the caller can set its order."""
        return (self._slow if is_slow_ac(self._grid, chunk) else self._fast).feed(chunk, defer)

    def resume(self) -> list[Detection]:
        waves = self._fast.waves
        return waves.advance(ended=False) if waves else []

    def flush(self) -> list[Detection]:
        """End the runs, and read whatever they still hold."""
        return self._fast.flush() + self._slow.flush()


class _Runs:
    def __init__(self, grid: Grid, sensor: Sensor) -> None:
        self._grid = grid
        self._sensor = sensor
        self._run: _Run | None = None
        self._restarts: deque[tuple[int, int]] = deque()  # (sample, time) of chunks to start again from

    @property
    def capturing(self) -> bool:
        return self._run is not None and self._run[1].capturing

    @property
    def needed_from_ns(self) -> int | None:
        return self._restarts[0][1] if self._restarts else None

    @property
    def waves(self) -> WaveDetector | None:
        return self._run[1] if self._run and isinstance(self._run[1], WaveDetector) else None

    def feed(self, chunk: Chunk, defer: bool) -> list[Detection]:
        ends_run = chunk.ends_run
        detections: list[Detection] = []
        if self._run and chunk.count:
            buffer = self._run[0]
            if isinstance(buffer, Resampler):
                self._follower_for(chunk)  # its run may change rate, but not to one too slow
            overlap = buffer.overlap(chunk)
            if overlap and 0 < overlap <= min(buffer.count, MAX_REPEAT_S * chunk.rate_hz):
                ends_run = ends_run and overlap <= chunk.count
                chunk = chunk.cut(overlap, chunk.count)
            elif overlap != 0:
                self._follower_for(chunk)  # an unusable chunk must not end a good run
                detections = self.flush()
        if chunk.count:
            detections += self._extend(chunk, defer)
        return detections + self.flush() if ends_run else detections

    def flush(self) -> list[Detection]:
        """End the run, and read whatever it still holds."""
        run, self._run = self._run, None
        self._restarts.clear()
        return run[1].advance(ended=True) if run else []

    def _follower_for(self, chunk: Chunk) -> type[WaveDetector | LoopDetector] | None:
        """None for slow AC."""
        line = self._grid.lines[self._sensor.line]
        has_currents = line.system == "dc" and any(channel.role in DC_CURRENTS for channel in chunk.channels)
        if chunk.rate_hz >= MIN_WAVE_RATE_HZ:
            return WaveDetector
        if has_currents and chunk.rate_hz >= MIN_LOOP_RATE_HZ:
            return LoopDetector
        rate = f"{float(chunk.rate_hz):g} Hz is too slow for travelling waves, which need 100 kHz"
        if line.system == "dc":
            other = f"the DC loop method needs pole currents at {MIN_LOOP_RATE_HZ} Hz or more"
        elif not any(channel.role in AC_ROLES for channel in chunk.channels):
            other = "it has no phase currents or voltages"
        elif self._grid.frequency_hz < LOWEST_HZ:
            other = f"phasors need a grid of {LOWEST_HZ:g} Hz or more"
        elif chunk.rate_hz < least_ac_rate_hz(self._grid.frequency_hz):
            other = f"phasors need {MIN_SAMPLES_A_CYCLE} samples a cycle"
        else:
            return None
        raise UnusableChunk(f"{rate}, and {other}")

    def _begin(self, chunk: Chunk) -> _Run:
        if follower := self._follower_for(chunk):
            buffer = RunBuffer(chunk)
            return buffer, follower(self._grid, self._sensor, buffer)
        resampler = Resampler(chunk, self._grid.frequency_hz)
        return resampler, SlowDetector(resampler, self._grid.frequency_hz)

    def _extend(self, chunk: Chunk, defer: bool) -> list[Detection]:
        if self._run is None:
            self._run = self._begin(chunk)
        buffer, follower = self._run
        restarts = self._restarts
        start_ns = chunk.start_ns
        restarts.append((buffer.stop, start_ns))
        buffer.append(chunk)
        detections = (
            follower.advance(False, defer) if isinstance(follower, WaveDetector) else follower.advance(False)
        )
        # A restart inside a surge, or too shortly before one, would read it differently.
        settled = follower.undecided_from - follower.warm_up_samples
        while len(restarts) > 1 and restarts[1][0] <= settled:
            overdue = restarts[1][1] < start_ns - MAX_REPLAY_NS
            if restarts[1][0] >= follower.busy_until or overdue:
                restarts.popleft()
            elif follower.busy_until <= settled:
                del restarts[1]
            else:
                break
        return detections
