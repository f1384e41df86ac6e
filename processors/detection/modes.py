"""Which channels to look for fronts on, and how to combine them.

Fronts are timed on the aerial modes, because the ground mode is slower and smeared.
"""

from dataclasses import dataclass

import numpy as np

from processors.detection.wavelets import Floats, white_noise
from processors.model.records import (
    AC_CURRENTS,
    AC_VOLTAGES,
    DC_CURRENTS,
    DC_VOLTAGES,
    FRONT_ONLY,
    Chunk,
    Quantity,
)

# Statistics: rounding to whole counts alone leaves this much noise.
QUANTISATION_NOISE = 12**-0.5

# Assumed of the equipment: floating-point samples are no better than a 16-bit converter. A simulator's
# export has no noise, and its last digits must not pass for signal or for a noisy channel.
FLOAT_RESOLUTION = 2.0**-15

FAMILIES: tuple[tuple[tuple[str, ...], Quantity], ...] = (
    (AC_CURRENTS, "current"),
    (DC_CURRENTS, "current"),
    (AC_VOLTAGES, "voltage"),
    (DC_VOLTAGES, "voltage"),
    (FRONT_ONLY, "unknown"),
)

# Clarke's alpha and beta, and the pole mode, each scaled to unit length.
_AERIAL = {
    3: np.array([[2.0, -1.0, -1.0], [0.0, 3**0.5, -(3**0.5)]]) / 6**0.5,
    2: np.array([[1.0, -1.0]]) / 2**0.5,
}


@dataclass(frozen=True, slots=True)
class Family:
    """Channels of one kind, ready for the search."""

    quantity: Quantity
    roles: tuple[str, ...]
    rows: tuple[int, ...]  # in the chunk

    to_modes: Floats  # (modes, roles)
    modes: Floats  # (modes, samples)
    noise: float  # of one sample of a mode
    resolution: float  # one step of the converter

    def is_kind_of(self, role: str) -> bool:
        return any(role in roles and self.roles[0] in roles for roles, _ in FAMILIES)


def physical(chunk: Chunk) -> Floats:
    scales = np.array([[channel.scale] for channel in chunk.channels])
    offsets = np.array([[channel.offset] for channel in chunk.channels])
    return np.asarray(chunk.samples * scales + offsets)


def quiet_noise(chunk: Chunk, quiet_samples: int) -> Floats:
    """Each channel's noise over the chunk's first samples, and never less than its rounding leaves."""
    noise = white_noise(physical(chunk.cut(0, quiet_samples)))
    return np.asarray(np.maximum(noise, _resolution(chunk) * QUANTISATION_NOISE))


def families(chunk: Chunk, quiet_samples: int) -> list[Family]:
    """Every kind of channel in the chunk. Noise is measured on its first `quiet_samples`."""
    values = physical(chunk)
    row_of = {channel.role: row for row, channel in enumerate(chunk.channels)}
    noise = quiet_noise(chunk, quiet_samples)
    found = []
    for all_roles, quantity in FAMILIES:
        roles = tuple(role for role in all_roles if role in row_of)
        if not roles:
            continue
        rows = [row_of[role] for role in roles]
        if all_roles == FRONT_ONLY:
            # Units are unknown, so noise is the only common measure.
            to_modes = np.diag(noise[rows].min() / noise[rows])
        else:
            to_modes = _AERIAL[len(roles)] if roles == all_roles else np.eye(len(roles))
        mode_noise = float(np.sqrt(np.mean(to_modes**2 @ noise[rows] ** 2)))

        own, step = values[rows], max(abs(chunk.channels[row].scale) for row in rows)
        found.append(Family(quantity, roles, tuple(rows), to_modes, to_modes @ own, mode_noise, step))
    return found


def _resolution(chunk: Chunk) -> Floats:
    """One step of each channel's converter, or of the one that its kind's largest value would need."""
    steps = np.abs([channel.scale for channel in chunk.channels])
    if chunk.samples.dtype == np.int16:
        return np.asarray(steps)
    peaks, finest = np.abs(physical(chunk)).max(axis=1), np.zeros(len(steps))
    for roles, _ in FAMILIES:
        rows = [row for row, channel in enumerate(chunk.channels) if channel.role in roles]
        # Channels that show only fronts have unknown units, so each stands alone.
        finest[rows] = FLOAT_RESOLUTION * (
            peaks[rows] if roles == FRONT_ONLY else peaks[rows].max(initial=0.0)
        )
    return np.asarray(finest if chunk.samples.dtype.kind == "f" else np.maximum(finest, steps))
