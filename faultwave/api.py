"""The public Python API."""

from collections.abc import Callable, Iterable, Iterator
from os import PathLike
from pathlib import Path

from faultwave.arrays import Capture, Captures, Waveform
from processors.dc.loop import Loop, LoopEnd
from processors.dc.published import LoopWindow, published_loop
from processors.grid import Grid
from processors.model.events import Estimate, Event
from processors.model.records import Arrival, Chunk
from streams.drivers.runner import locate_all
from streams.files.grid import grid_file
from streams.files.inputs import read_inputs
from streams.problems import InputError, Problem
from streams.wire.events import event_to_dict

__all__ = [
    "Capture",
    "Captures",
    "Estimate",
    "Event",
    "Grid",
    "InputError",
    "Loop",
    "LoopEnd",
    "LoopWindow",
    "Problem",
    "Waveform",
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
    paths: str | Path | Waveform | Iterable[str | Path | Waveform],
    on_problem: Callable[[Problem], None] | None = None,
    *,
    encoding: str | None = None,
    time_zero_ns: int | None = None,
    captures: Captures | None = None,
) -> list[Event]:
    """The last revision of each event in some files, folders or waveforms, in time order.

    Unusable input goes to `on_problem`, and the rest is still read. Without one, it raises `InputError`.
    `encoding` and `time_zero_ns` are the command's `--encoding` and `--time-zero`.
    `captures` is filled with the samples and fronts of the events.
    """

    def refuse(problem: Problem) -> None:
        if not problem.is_warning:
            raise InputError(problem)

    report = on_problem or refuse
    given = [paths] if isinstance(paths, str | Path | Waveform) else list(paths)
    if not all(isinstance(source, str | PathLike | Waveform) for source in given):
        raise TypeError("locate takes paths, and arrays as Waveform(sensor, channels, rate_hz, start)")
    files = [Path(source) for source in given if not isinstance(source, Waveform)]

    def records() -> Iterator[Chunk | Arrival]:
        if files:
            yield from read_inputs(files, grid, report, encoding=encoding, time_zero_ns=time_zero_ns)
        for waveform in (source for source in given if isinstance(source, Waveform)):
            try:
                yield waveform.chunk(grid)
            except InputError as error:
                for problem in error.problems:
                    report(problem)

    return locate_all(grid, records(), report, captures.add if captures else None)
