"""Follows one unbroken run of a relay's or fault recorder's AC samples, which are too slow to show fronts."""

from dataclasses import replace

from processors.detection.oscillograph import BEFORE_CYCLES, STEPS_A_CYCLE, Oscillograph
from processors.detection.pickup import WARM_UP_LOOKS
from processors.detection.resampler import MARGIN_STEPS, Resampler
from processors.detection.run_buffer import RunBuffer
from processors.model.records import SLOW_RECORD, Detection


class SlowDetector:
    """Positions are the resampler's steps."""

    # The resampler's first cycle and margin come before the oscillograph's own warm-up.
    warm_up_samples = WARM_UP_LOOKS + round((BEFORE_CYCLES + 1) * STEPS_A_CYCLE) + MARGIN_STEPS

    def __init__(self, resampler: Resampler, frequency_hz: float) -> None:
        self._resampler, self._frequency_hz = resampler, frequency_hz
        self._steps: tuple[RunBuffer, Oscillograph] | None = None
        self.undecided_from = self.busy_until = resampler.start

    @property
    def capturing(self) -> bool:
        return self._steps is not None and self._steps[1].is_recording

    def advance(self, ended: bool) -> list[Detection]:
        parts = []
        for cycle in self._resampler.cycles(ended):
            if self._steps is None:
                buffer = RunBuffer(cycle)
                self._steps = buffer, Oscillograph(buffer, self._frequency_hz, begins_quietly=True)
            self._steps[0].append(cycle)
            parts += self._read(*self._steps, ended=False)
        if ended and self._steps:
            parts += self._read(*self._steps, ended=True)
        return [
            replace(part, arrival=replace(part.arrival, flags=(*part.arrival.flags, SLOW_RECORD)))
            for part in parts
        ]

    def _read(self, buffer: RunBuffer, oscillograph: Oscillograph, ended: bool) -> list[Detection]:
        # A step is kept back, so that the run's end always leaves a part to be marked as the last.
        parts = oscillograph.advance(buffer.stop - (not ended), ended, at_once=True)
        self.undecided_from, self.busy_until = oscillograph.needed_from, oscillograph.busy_until
        buffer.forget_before(self.undecided_from)
        return parts
