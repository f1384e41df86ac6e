"""An open, grid-wide travelling-wave fault locator for power lines.

    grid = faultwave.load_grid("grid.toml")
    for event in faultwave.locate(grid, ["records"]):
        print(event.line, event.distance_km, event.uncertainty_km)

Names load on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from faultwave.api import (
        Estimate,
        Event,
        Grid,
        InputError,
        Loop,
        LoopEnd,
        LoopWindow,
        Problem,
        event_to_dict,
        load_grid,
        locate,
        published_loop,
    )

__all__ = [
    "Estimate",
    "Event",
    "Grid",
    "InputError",
    "Loop",
    "LoopEnd",
    "LoopWindow",
    "Problem",
    "event_to_dict",
    "load_grid",
    "locate",
    "published_loop",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'faultwave' has no attribute {name!r}")
    return getattr(import_module("faultwave.api"), name)
