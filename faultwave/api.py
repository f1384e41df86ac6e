"""The public Python API."""

from collections.abc import Callable, Iterable
from pathlib import Path

from processors.dc.loop import Loop, LoopEnd
from processors.dc.published import LoopWindow, published_loop
from processors.grid import Grid
from processors.model.events import Estimate, Event
from streams.drivers.runner import locate_all
from streams.files.grid import grid_file
from streams.files.inputs import read_inputs
from streams.problems import InputError, Problem
from streams.wire.events import event_to_dict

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


def load_grid(path: str | Path) -> Grid:
    """Raises `InputError` with every problem in the file."""
    return grid_file.load_grid(Path(path))


def locate(
    grid: Grid,
    paths: str | Path | Iterable[str | Path],
    on_problem: Callable[[Problem], None] | None = None,
    *,
    encoding: str | None = None,
    time_zero_ns: int | None = None,
) -> list[Event]:
    """The last revision of each event in some files or folders, in time order.

    Unusable input goes to `on_problem`, and the rest is still read. Without one, it raises `InputError`.
    `encoding` and `time_zero_ns` are the command's `--encoding` and `--time-zero`.

    """

    def refuse(problem: Problem) -> None:
        if not problem.is_warning:
            raise InputError(problem)

    report = on_problem or refuse
    listed = [Path(paths)] if isinstance(paths, str | Path) else [Path(path) for path in paths]
    return locate_all(
        grid, read_inputs(listed, grid, report, encoding=encoding, time_zero_ns=time_zero_ns), report
    )
