"""Which of the detector's functions are compiled."""

from inspect import getmembers, isfunction

from processors.compiling.whole import compile_whole
from processors.detection import (
    front_shape,
    fronts,
    later_fronts,
    modes,
    onset,
    pickup,
    reader_loops,
    screen,
    screen_loops,
    trace,
    wavelets,
)

ENTRIES = (
    screen.screen,
    modes.summarise,
    wavelets.correlated,
    wavelets.running_medians,
    wavelets.raise_to_coloured_noise,
    onset.rising_fronts,
    later_fronts.maxima_from,
    front_shape.lead,
    front_shape.mixed_share,
    front_shape.kept_share,
    trace.fit_waves,
    pickup.watch,
)


def load() -> None:
    """Each is compiled at its first call, or read from numba's cache."""
    callees = [
        function
        for module in (screen, wavelets, fronts, front_shape, later_fronts)
        for _, function in getmembers(module, isfunction)
        if function.__module__ == module.__name__
    ]
    compile_whole(ENTRIES, callees, screen_loops.LOOPS | reader_loops.LOOPS)
