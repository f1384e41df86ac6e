"""Tables and progress for people."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from faultwave.cli.common import printable
from faultwave.cli.spelling import as_printed
from processors.grid.towers import KM_PER_UNIT
from processors.model.advice import advice
from processors.model.events import Event
from processors.model.flags import Flag
from processors.model.timebase import NS_PER_MS, format_time

# Into a file or a pipe, a row stays on one line.
UNWRAPPED_WIDTH = 400
# A narrow terminal must fold whole rows rather than cut an id or squeeze out the doubts.
LEAST_LAST_WIDTH = 30

# What a flag's name does not say.
_MEANINGS = {
    "impedance_disagrees": "it puts the fault elsewhere than the waves do",
    "chosen_by_impedance": "among the places that one end's reflections allow",
    "ct_saturated": "the impedance is less sure",
}


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[str] = ()) -> None:
    """Only the last column wraps."""
    headers, numeric = [list(map(as_printed, names)) for names in (headers, numeric)]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        last = header == headers[-1]
        table.add_column(
            header, justify="right" if header in numeric else "left", no_wrap=not last, overflow="fold"
        )
    widths = [len(header) for header in headers]
    for row in rows:
        cells = [Text(as_printed(printable(cell))) for cell in row]
        table.add_row(*cells)
        widths = [max(width, cell.cell_len) for width, cell in zip(widths, cells, strict=True)]
    console = Console()
    least_width = sum(width + 2 for width in widths[:-1]) + min(widths[-1], LEAST_LAST_WIDTH)
    console.width = max(console.width if console.is_terminal else UNWRAPPED_WIDTH, least_width)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def incident_notes(
    fault_current_a: float | None, cleared_after_ms: float | None, reclose: str | None, follows: str | None
) -> list[str]:
    parts = ["permanent: closed onto the fault"] if follows else []
    if fault_current_a is not None:
        parts.append(f"{fault_current_a:g} A" if fault_current_a < 1000 else f"{fault_current_a / 1000:g} kA")
    parts += [] if cleared_after_ms is None else [f"cleared after {cleared_after_ms:.0f} ms"]
    return parts + ([f"reclose {reclose}"] if reclose else [])


def _impedance_notes(event: Event, units: str) -> list[str]:
    """A wide interval is a stretch to patrol, and the other estimates help to choose where to begin."""
    site = event.site
    parts = [f"patrol {site.first_tower} to {site.last_tower}"] if site and site.tower else []
    parts += [] if event.fault_ohm is None else [f"through {event.fault_ohm:g} ohm"]
    return parts + [
        f"{other.method} {_length(other.distance_km, units)} ± {_length(other.uncertainty_km, units)} {units}"
        for other in event.estimates
        if other.method != event.method and other.line == event.line and other.method.startswith("impedance")
    ]


def notes(event: Event, units: str = "km") -> str:
    parts = [event.reason] if event.reason else []
    parts += ["in cable"] if event.medium == "cable" else []
    parts += _impedance_notes(event, units) if event.answer_from == "impedance" else []
    parts += incident_notes(event.fault_current_a, event.cleared_after_ms, event.reclose, event.follows)
    parts += [f"or {other.line} {_length(other.distance_km, units)} {units}" for other in event.alternatives]
    for flag in map(Flag.parse, event.flags):
        name = str(replace(flag, name=flag.name.replace("_", " ")))
        remedy = advice(flag) or _MEANINGS.get(flag.name)
        parts.append(f"{name} ({remedy})" if remedy else name)
    parts += [f"silent: {', '.join(event.missing_sensors)}"] if event.missing_sensors else []
    return "; ".join(parts)


def to_the_ms(time_ns: int) -> str:
    return format_time(time_ns + NS_PER_MS // 2)[:23].replace("T", " ")


def _length(km: float | None, units: str) -> str:
    return "-" if km is None else f"{km / KM_PER_UNIT[units]:.3f}"


def print_events(events: Sequence[Event], units: str = "km") -> None:
    has_towers = any(event.site and event.site.tower for event in events)
    rows = [
        (
            to_the_ms(event.time_ns),
            event.kind,
            event.line or "-",
            _length(event.distance_km, units),
            _length(event.uncertainty_km, units),
            *([(event.site and event.site.tower) or "-"] * has_towers),
            event.phases or "-",
            event.method or "-",
            event.id,
            notes(event, units),
        )
        for event in events
    ]
    headers = (
        "Time (UTC)",
        "Kind",
        "Line",
        units,
        f"± {units}",
        *["Tower"] * has_towers,
        "Phases",
        "Method",
        "Id",
        "Notes",
    )
    print_table(headers, rows, headers[3:5])


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, where that is a terminal. Call it with the count done and the total."""
    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
