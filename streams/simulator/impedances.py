"""Makes a simulated line's impedance at power frequency the one that the grid file states."""

import cmath
from dataclasses import replace

from processors.grid import Section
from streams.simulator.lines import Mode, Span
from streams.simulator.towers import opposed, shared


def series_ohm_per_km(span: Span, mode: Mode, omega: float) -> complex:
    lossless = 1j * omega * span.delay_s_per_km[mode]
    per_km = lossless + span.loss_sqrt_s_per_km[mode] * cmath.sqrt(1j * omega)
    return span.surge_ohm[mode] * per_km**2 / lossless + span.ohm_per_km[mode]


def with_impedances(span: Span, section: Section, omega: float, is_coupled: bool) -> Span:
    """The surge impedance is chosen to give the reactance, and a plain resistance makes up the rest."""
    surge_ohm, ohm_per_km = list(span.surge_ohm), list(span.ohm_per_km)
    # A current on one of two coupled circuits is half of each kind of wave.
    kinds = [shared(span), opposed(shared(span))] if is_coupled else [span]
    for mode, stated in zip(Mode, (section.z1_ohm_per_km, section.z0_ohm_per_km), strict=True):
        if stated:
            own = sum(series_ohm_per_km(kind, mode, omega) for kind in kinds) / len(kinds)
            scale = stated.imag / own.imag
            surge_ohm[mode] *= scale
            ohm_per_km[mode] = max(stated.real - scale * own.real, 0.0)
    return replace(span, surge_ohm=(surge_ohm[0], surge_ohm[1]), ohm_per_km=(ohm_per_km[0], ohm_per_km[1]))
