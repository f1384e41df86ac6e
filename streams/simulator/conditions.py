"""How good the recorders and the grid file are."""

import hashlib
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from processors.grid import Grid

LOWEST_RATE_HZ = 100_000
HIGHEST_RATE_HZ = 10_000_000
_USUAL_RATE_HZ = 1_000_000
# The echoes of a shorter line lie under seven samples apart at the usual rate.
_SHORT_LINE_KM = 1.0


class SimulationError(ValueError):
    """What was asked cannot be simulated. The message is fit for a user."""


@dataclass(frozen=True, slots=True)
class Conditions:
    """The defaults are those of good field equipment."""

    rate_hz: Fraction | None = None  # None: suited to the grid
    noise_counts: float = 2.0  # standard deviation, in steps of the 16-bit converter
    bandwidth_hz: float | None = None  # the transducer's; None: 0.4 of the rate; may be infinite
    transformer_nf: float = 0.3  # capacitance of the transformer that ends a line
    quantise: bool = True  # False gives float32 samples that never clip
    clock_errors: bool = True
    velocity_errors: bool = True
    silent: frozenset[str] = frozenset()  # sensors that send nothing
    after_ns: int | None = None  # how long a record runs past its first front; None: suited to the lines
    seed: int = 0

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not LOWEST_RATE_HZ <= self.rate_hz <= HIGHEST_RATE_HZ:
            raise SimulationError("the sample rate must lie between 100 kHz and 10 MHz")
        for name in ("noise_counts", "transformer_nf"):
            if not 0 <= getattr(self, name) < math.inf:
                raise SimulationError(f"{name} must be a finite number, zero or more")
        for name in ("bandwidth_hz", "after_ns"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise SimulationError(f"{name} must be more than zero")

    def rate_on(self, grid: Grid) -> Fraction:
        if self.rate_hz is not None:
            return Fraction(self.rate_hz)
        is_feeder = any(
            line.system == "ac" and line.length_km < _SHORT_LINE_KM for line in grid.lines.values()
        )
        return Fraction(HIGHEST_RATE_HZ if is_feeder else _USUAL_RATE_HZ)


IDEAL = Conditions(
    noise_counts=0.5, bandwidth_hz=math.inf, transformer_nf=0.0, clock_errors=False, velocity_errors=False
)


def draws(seed: int, *topic: str | int) -> np.random.Generator:
    """Random numbers fixed by the seed and by what they are for, whatever else has been drawn."""
    digest = hashlib.blake2b(repr((seed, *topic)).encode(), digest_size=16).digest()
    return np.random.default_rng(int.from_bytes(digest))
