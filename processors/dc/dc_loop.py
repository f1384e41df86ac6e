"""Short DC lines, from both ends' voltages and currents: see `processors.dc.published`."""

import math

from processors.dc.answer import is_heavy, onset_s
from processors.dc.differential import LoopFault
from processors.dc.published import HIGH_RESISTANCE, LOW_RESISTANCE, published_loop
from processors.grid import Line
from processors.model.events import Declined, Estimate
from processors.model.observation import SIGMAS_95

NAME = "dc_loop"

# The constants below are fitted to simulated records, unless marked with another source.

# Assumed of the equipment: the formula takes every channel's gain as exact; this is how far they differ.
GAIN_SIGMA = 0.003
# Pre-fault samples that show how far the channels disagree.
QUIET_SAMPLES = 60


def without_windows(line: Line) -> Declined:
    if line.system != "dc":
        return Declined(NAME, f"{line.id} is not a DC line")
    return Declined(NAME, f"needs voltages and currents at some 10 kHz from both ends of {line.id}")


def dc_loop(fault: LoopFault) -> Estimate | Declined:
    if not fault.differentials:
        return without_windows(fault.line)
    differential = fault.differentials[0]
    if differential.loop is None:
        return Declined(
            NAME,
            "needs one ohm_per_km and mh_per_km for the line, both ends' voltages, "
            "and reactor_mh where there is a reactor channel",
        )
    heavy = is_heavy(differential)
    # A requested disturbance stands where the paper's own does, 8 ms after its time zero.
    differential, start_s = (
        (fault.differentials[-1], onset_s(fault.differentials[-1]) - 0.008)
        if len(fault.differentials) > 1
        else (differential, onset_s(differential))
    )
    answer = differential.loop and published_loop(
        differential.loop, start_s, LOW_RESISTANCE if heavy else HIGH_RESISTANCE
    )
    if not answer or not differential.loop:
        return Declined(NAME, "the records end before the method's window does")
    sigma_km = math.hypot(answer.scatter_km, answer.shift_km, GAIN_SIGMA * differential.loop.length_km)
    if not heavy:
        # The formula keeps whatever the channels disagreed by before, against a drop of a few volts a km.
        loop = fault.differentials[0].loop or differential.loop
        near, far = loop.near, loop.far
        quiet = slice(0, QUIET_SAMPLES)
        volts = (
            near.bus_volts[quiet].mean()
            - far.bus_volts[quiet].mean()
            + loop.ohm_per_km * loop.length_km * far.amperes[quiet].mean()
        )
        sigma_km = math.hypot(sigma_km, volts / (loop.ohm_per_km * differential.amperes + 1e-9))
    return Estimate(
        NAME,
        fault.line.id,
        differential.near.sensor.at_km + answer.distance_km,
        SIGMAS_95 * sigma_km,
        (differential.near.sensor.id, differential.far.sensor.id),
        details={
            "window": "low resistance" if heavy else "high resistance",
            "clock_offset_us": answer.far_clock_ahead_s * 1e6,
        },
    )
