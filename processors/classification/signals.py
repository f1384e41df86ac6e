"""All the power-frequency signal of an episode, to be asked by sensor or line and time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from processors.classification.differential import Differential, differentials_of, one_ended
from processors.classification.waveforms import Waveform, waveforms_of
from processors.grid import Grid
from processors.model.observation import Observation


@dataclass(frozen=True, slots=True, eq=False)
class Signals:
    grid: Grid
    waveforms: dict[str, list[Waveform]]  # by sensor
    differentials: dict[str, list[Differential]]  # by line

    def awaits_part(self, terminal: Observation) -> bool:
        """Whether it came amid a recording whose part for that moment has yet to come."""
        own = self.waveforms.get(terminal.sensor.id, ())
        return terminal.arrival.amid_recording and not any(
            waveform.parts and waveform.holds(terminal.time_ns) for waveform in own
        )

    def waveform_at(self, sensor: str, time_ns: float) -> Waveform | None:
        holding = [waveform for waveform in self.waveforms.get(sensor, ()) if waveform.holds(time_ns)]
        return max(holding, key=lambda waveform: _merit((waveform,), time_ns), default=None)

    def differential_at(self, line: str, time_ns: float) -> Differential | None:
        holding = [pair for pair in self.differentials.get(line, ()) if pair.holds(time_ns)]
        return max(holding, key=lambda pair: _merit(pair.ends, time_ns), default=None)

    def current_into(self, line: str, time_ns: float) -> Differential | None:
        """The differential current or, failing that, one end's."""
        ends = [
            end
            for sensor in self.grid.sensors_on[line]
            if (end := self.waveform_at(sensor.id, time_ns)) and end.currents
        ]
        recorded = [end for end in ends if end.parts]
        differential = self.differential_at(line, time_ns)
        if differential and len(recorded) != 1:
            return differential
        return one_ended(self.grid, (recorded or ends)[0]) if ends else None


def _merit(ends: Sequence[Waveform], time_ns: float) -> tuple[int, float]:
    """Oscillograms first, and then the traces that began nearest the time."""
    return sum(bool(end.parts) for end in ends), -sum(abs(end.trigger_ns - time_ns) for end in ends)


def signals_of(grid: Grid, observations: Sequence[Observation]) -> Signals:
    waveforms = waveforms_of(grid, observations)
    differentials = defaultdict(list)
    for differential in differentials_of(grid, waveforms):
        differentials[differential.line.id].append(differential)
    return Signals(grid, waveforms, dict(differentials))
