"""Follows one unbroken run of a relay's or fault recorder's AC samples, which are too slow to show fronts."""

from dataclasses import replace

from processors.detection.oscillograph import Oscillograph
from processors.detection.run_buffer import RunBuffer
from processors.grid import Grid, Sensor
from processors.model.records import SLOW_RECORD, Detection


class SlowDetector:
    def __init__(self, grid: Grid, sensor: Sensor, buffer: RunBuffer) -> None:
        self._buffer = buffer
        self._oscillograph = Oscillograph(buffer, grid.frequency_hz)
        self.warm_up_samples = self._oscillograph.warm_up_samples
        self.undecided_from = self.busy_until = buffer.start

    @property
    def capturing(self) -> bool:
        return self._oscillograph.is_recording

    def advance(self, ended: bool) -> list[Detection]:
        parts = self._oscillograph.advance(self._buffer.stop, ended, at_once=True)
        self.undecided_from = self._oscillograph.needed_from
        self.busy_until = self._oscillograph.busy_until
        self._buffer.forget_before(self.undecided_from)
        return [
            replace(part, arrival=replace(part.arrival, flags=(*part.arrival.flags, SLOW_RECORD)))
            for part in parts
        ]
