"""Screens a run's samples in plain form, or in compiled form once that pays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from processors.compiling import BreakEven
from processors.detection.plain_screen import BLOCK, LEAD, new_history, triggered_blocks

# A design choice, not fitted to data.
# In samples: a few triggered records would not win back the time that loading takes.
_COMPILING = BreakEven(2_000_000)


def load_compiled() -> None:
    """Load the compiled screen now, and use it from each run's first block on."""
    _COMPILING.is_reached_with(math.inf)
    for is_writable in (True, False):  # each is compiled apart
        samples = np.zeros((3, LEAD + BLOCK), np.int16)
        samples.flags.writeable = is_writable
        Screen(len(samples)).triggered_blocks([], samples, 0, LEAD + BLOCK)


class Screen:
    def __init__(self, channels: int) -> None:
        self._history = new_history(channels)

        self._fast: Any = None

    def triggered_blocks(
        self, earlier: Sequence[NDArray[Any]], latest: NDArray[Any], start: int, stop: int
    ) -> list[int]:
        """Of the samples `earlier`, followed by `latest[:, start:stop]`. The bulk is never copied."""
        if self._fast is None:
            if _COMPILING.is_reached_with(stop - start) and latest.dtype == np.int16:
                from processors.detection.fast_screen import FastScreen

                self._fast = FastScreen(self._history)
            else:
                return triggered_blocks(
                    np.concatenate([*earlier, latest[:, start:stop]], axis=1), self._history
                )
        blocks: list[int] = self._fast.triggered_blocks(earlier, latest, start, stop)
        return blocks
