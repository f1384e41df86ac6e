"""One pole of a DC line as both ends sampled it, and the line's constants."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class LoopEnd:
    """Samples at one end, on that end's own clock. Current is positive into the line."""

    time_s: Floats
    bus_volts: Floats
    amperes: Floats
    reactor_volts: Floats | None = None
    reactor_h: float = 0.0
    clipped: NDArray[np.bool_] | None = None


@dataclass(frozen=True, slots=True)
class Loop:
    """`near` is the end that distances count from."""

    near: LoopEnd
    far: LoopEnd
    length_km: float
    ohm_per_km: float
    h_per_km: float
