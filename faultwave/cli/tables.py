"""Tables and progress for people."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from faultwave.cli.common import printable
from processors.events import Event
from processors.timebase import format_time

# Into a file or a pipe, a row stays on one line.
UNWRAPPED_WIDTH = 400


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[str] = ()) -> None:
    """Only the last column wraps."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        last = header == headers[-1]
        table.add_column(
            header, justify="right" if header in numeric else "left", no_wrap=not last, overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = UNWRAPPED_WIDTH
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def notes(event: Event) -> str:
    parts = [event.reason] if event.reason else []
    parts += ["in cable"] if event.medium == "cable" else []
    parts += [f"or {other.line} {other.distance_km:.3f} km" for other in event.alternatives]
    parts += [flag.replace("_", " ") for flag in event.flags]
    parts += [f"silent: {', '.join(event.missing_sensors)}"] if event.missing_sensors else []
    return "; ".join(parts)


def print_events(events: Sequence[Event]) -> None:
    rows = [
        (
            format_time(event.time_ns)[:23].replace("T", " "),
            event.kind,
            event.line or "-",
            "-" if event.distance_km is None else f"{event.distance_km:.3f}",
            "-" if event.uncertainty_km is None else f"{event.uncertainty_km:.3f}",
            event.phases or "-",
            event.method or "-",
            notes(event),
        )
        for event in events
    ]
    print_table(
        ("Time (UTC)", "Kind", "Line", "km", "± km", "Phases", "Method", "Notes"), rows, ("km", "± km")
    )


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, where that is a terminal. Call it with the count done and the total."""
    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
