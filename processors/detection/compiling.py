"""Switches the screen and the capture reader to their compiled twins, once that pays."""

import math
from functools import cache

from processors.compiling import BreakEven

# Design choices. A few dozen triggered records would not win back the time that loading takes. Work is
# counted in a sensor's samples screened in plain form. A search, with its share of captures, is worth many.
_COMPILING = BreakEven(20_000_000)
_SEARCH_SAMPLES = 100_000


def count_work(samples: float = 0, searches: int = 0) -> None:
    if _COMPILING.is_reached_with(samples + searches * _SEARCH_SAMPLES):
        _load()


def use_compiled() -> None:
    count_work(math.inf)


@cache
def _load() -> None:
    from processors.detection import loops

    loops.load()
