"""The cheap first step: which pages of raw samples are livelier than the pages before them.

The screen only saves work. It passes a page on the slightest doubt, and wavelets decide.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

PAGE = 1024

# A page is held against the quietest of this many before it, so that one burst hides nothing.
HISTORY_PAGES = 3

# Second differences of sums of this many samples: blind to load current, and to most white noise.
SHARP_SUM = 4
SLOW_SUM = 32
LEAD = 2 * SLOW_SUM

# A page's range on noise alone scatters by 8 % (sharp) and 17 % (slow). These pass a step of
# about six times the noise, and under one quiet page in a hundred.
LIVELY_RATIOS = np.array([1.5, 2.6])[:, None, None]


def page_activity(samples: NDArray[Any]) -> NDArray[np.float64]:
    """The range of both filters on each page, as (filter, channel, page).

    `samples` is `LEAD` samples followed by whole pages.
    """
    channels = samples.shape[0]
    sums = np.zeros((channels, samples.shape[1] + 1))
    np.cumsum(samples, axis=1, dtype=np.float64, out=sums[:, 1:])
    sharp = sums[:, LEAD + 1 - 3 * SHARP_SUM :]
    for _ in range(3):
        sharp = sharp[:, SHARP_SUM:] - sharp[:, :-SHARP_SUM]
    slow = np.diff(sums[:, ::SLOW_SUM], n=3, axis=1)
    return np.stack(
        [
            np.ptp(sharp.reshape(channels, -1, PAGE), axis=2),
            np.ptp(slow.reshape(channels, -1, PAGE // SLOW_SUM), axis=2),
        ]
    )


class Screen:
    """Holds each page against the ones before. The first pages of a run always pass."""

    def __init__(self, channels: int) -> None:
        self._history = np.full((2, channels, HISTORY_PAGES), -1.0)

    def lively_pages(self, samples: NDArray[Any]) -> list[int]:
        activity = np.concatenate([self._history, page_activity(samples)], axis=2)
        self._history = activity[:, :, -HISTORY_PAGES:]
        quietest = activity[:, :, :-HISTORY_PAGES]
        for back in range(1, HISTORY_PAGES):
            quietest = np.minimum(quietest, activity[:, :, back : back - HISTORY_PAGES])
        lively = activity[:, :, HISTORY_PAGES:] > LIVELY_RATIOS * quietest
        return [int(page) for page in np.flatnonzero(lively.any(axis=(0, 1)))]
