"""The power frequency's phase. It meets each fault at the point on wave that was asked for."""

import math
from dataclasses import dataclass

from processors.model.timebase import NS_PER_S
from streams.simulator.conditions import SimulationError
from streams.simulator.laplace import Signal
from streams.simulator.surge import Transient
from streams.simulator.waveform import smooth_step

# With less quiet time than this before a fault, the frequency would have to swing by over a tenth.
_LEAST_STEERING_CYCLES = 7.5


def check_apart(earlier: Transient, later: Transient, frequency_hz: float) -> None:
    """An open pole's current is zero only if the phase is right, and nothing else is added to it."""
    if earlier.is_dc or later.is_dc or not (earlier.fault.trip or later.fault.trip):
        return
    free_ns = earlier.end_ns + math.ceil(_LEAST_STEERING_CYCLES * NS_PER_S / frequency_hz)
    if later.fault.time_ns < free_ns:
        least_s = (free_ns - earlier.fault.time_ns) / NS_PER_S
        raise SimulationError(
            f"a trip cannot overlap another fault: leave {least_s:.2f} s or more after the fault on line "
            f"{earlier.fault.line!r}"
        )


@dataclass(frozen=True, slots=True)
class _Turn:
    start_ns: int
    stop_ns: int
    angle_rad: float


class Mains:
    """Between faults the frequency strays a little, as a real grid's does, so the phase never jumps."""

    def __init__(self, frequency_hz: float, time_ns: int, phase_rad: float) -> None:
        self._frequency_hz = frequency_hz
        self._anchor_ns = time_ns
        self._phase_rad = phase_rad
        self._turns: list[_Turn] = []

    def _unsteered_rad(self, time_ns: int) -> float:
        cycles = (time_ns - self._anchor_ns) * self._frequency_hz / NS_PER_S
        return self._phase_rad + 2 * math.pi * (cycles % 1)

    def steer_to(self, surge: Transient, quiet_from_ns: int) -> None:
        time_ns = surge.fault.time_ns
        if (time_ns - quiet_from_ns) * self._frequency_hz >= _LEAST_STEERING_CYCLES * NS_PER_S:
            due_rad = self._unsteered_rad(time_ns) + sum(turn.angle_rad for turn in self._turns)
            angle_rad = math.remainder(surge.system_phase_rad - due_rad, 2 * math.pi)
            self._turns.append(_Turn(quiet_from_ns, time_ns, angle_rad))

    def forget_before(self, time_ns: int) -> None:
        while self._turns and self._turns[0].stop_ns < time_ns:
            self._phase_rad = (self._phase_rad + self._turns.pop(0).angle_rad) % (2 * math.pi)

    def phase_rad(self, time_ns: int, later_s: Signal) -> Signal:
        phase = self._unsteered_rad(time_ns) + 2 * math.pi * self._frequency_hz * later_s
        for turn in self._turns:
            since_ns = time_ns - turn.start_ns + later_s * NS_PER_S
            phase += turn.angle_rad * smooth_step(since_ns / (turn.stop_ns - turn.start_ns))
        return phase
