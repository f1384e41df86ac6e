"""One sensor's channels: what each measures, and in what steps."""

import math

import numpy as np

from processors.grid import Line, Sensor
from processors.model.records import AC_CURRENTS, AC_VOLTAGES, DC_CURRENTS, DC_VOLTAGES, FRONT_ONLY, Channel
from streams.simulator.conditions import draws
from streams.simulator.laplace import Spectrum
from streams.simulator.lines import SURGE_OHM, Mode
from streams.simulator.network import Network

FULL_SCALE_COUNTS = 32767
_FULL_SCALE_INFEEDS = 12.0  # room for a fully offset fault current
_FULL_SCALE_PEAKS = 3.0
_COUPLER_HZ = 3000.0  # each of a coupler's two high-pass stages
_COUPLER_COUNTS = 6000.0  # for a front as large as the peak voltage
_FAMILIES = {"ac": (AC_CURRENTS, AC_VOLTAGES, FRONT_ONLY), "dc": (DC_CURRENTS, DC_VOLTAGES, FRONT_ONLY)}
_CURRENTS, _VOLTAGES = AC_CURRENTS + DC_CURRENTS, AC_VOLTAGES + DC_VOLTAGES
_PHASE_OF = {
    role: phase for families in _FAMILIES.values() for roles in families for phase, role in enumerate(roles)
}


def roles_of(sensor: Sensor, line: Line) -> tuple[str, ...]:
    """A sensor that names no channels is given the currents."""
    families = _FAMILIES[line.system]
    named = tuple(role for roles in families for role in roles if role in sensor.channels)
    return named if sensor.channels else families[0]


class Probe:
    def __init__(self, network: Network, sensor: Sensor, seed: int) -> None:
        self.sensor = sensor
        line = network.grid.lines[sensor.line]
        self.is_dc = line.system == "dc"
        self._direction = network.grid.current_direction(sensor)
        steps = {
            **dict.fromkeys(_CURRENTS, _FULL_SCALE_INFEEDS * network.infeed_a / FULL_SCALE_COUNTS),
            **dict.fromkeys(_VOLTAGES, _FULL_SCALE_PEAKS * network.peak_volts / FULL_SCALE_COUNTS),
        }
        self.channels = tuple(
            Channel(role, float(f"{steps.get(role, 1):.3g}")) for role in roles_of(sensor, line)
        )

        self.conductors = [_PHASE_OF[channel.role] for channel in self.channels]

        bus = line.bus_at(sensor.at_km)
        # Hardly any current flows where a line ends, so a coupler there senses the voltage.
        self._couples_voltage = bus is not None and network.grid.line_count(bus) == 1
        ohm = 1.0 if self._couples_voltage else SURGE_OHM[line.section_at(sensor.at_km).medium][Mode.AERIAL]
        sign = 1 if draws(seed, "coupler", sensor.id).random() < 0.5 else -1
        self._coupler_gain = sign * _COUPLER_COUNTS * ohm / network.peak_volts

        volts, amperes = network.steady_phasors(sensor.line, sensor.at_km)
        self.steady_counts = self.counts(volts[:, None], amperes[:, None], np.array([1j * network.omega]))[
            :, 0
        ]

    def counts(self, volts: Spectrum, amperes: Spectrum, s: Spectrum) -> Spectrum:
        """Each channel's spectrum, from the three phases' voltages and currents toward `to`.

        A DC line has two poles and, for a third coupler, what they have in common.
        """
        if self.is_dc:
            volts, amperes = (np.vstack([poles, poles.mean(axis=0)]) for poles in (volts, amperes))
        rows = np.empty((len(self.channels), len(s)), np.complex128)
        for row, channel in zip(rows, self.channels, strict=True):
            phase = _PHASE_OF[channel.role]
            if channel.role in _CURRENTS:
                row[:] = amperes[phase] * (self._direction / channel.scale)
            elif channel.role in _VOLTAGES:
                row[:] = volts[phase] * (1 / channel.scale)
            else:
                sensed = volts if self._couples_voltage else amperes
                row[:] = sensed[phase] * self._coupler_gain * (s / (s + 2 * math.pi * _COUPLER_HZ)) ** 2
        return rows
