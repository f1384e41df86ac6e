"""`faultwave replay`"""

import math
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import click
import orjson

from faultwave.cli.archive import history_options, new_file, time_range
from faultwave.cli.common import ProblemLog, grid_option, json_option, printable, read_grid, say
from faultwave.cli.kafka_options import checked_prefix, kafka_options
from faultwave.cli.tables import notes, print_events, print_table, to_the_ms
from processors.model.events import Event
from processors.model.timebase import format_time
from streams.kafka.history import prefix_is_in_use
from streams.kafka.settings import WAVEFORMS, KafkaSettings
from streams.problems import InputError
from streams.replay.archive import read_archive, read_contents
from streams.replay.changes import Change, Summary, compare, read_summary
from streams.replay.rerun import Rerun, paced
from streams.replay.selection import TimeRange, select
from streams.replay.spool import Spool
from streams.replay.topics import sent, stored_messages
from streams.wire.events import encode_event

_SLOWEST_SPEED = 0.01


@click.command()
@grid_option
@kafka_options(required=False)
@history_options
@click.option(
    "--archive",
    "archive_path",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Read this file from `faultwave archive` instead of Kafka.",
)
@click.option("--speed", type=float, help="Pace the events: 1 is real time.  [default: full speed]")
@click.option("--compare", "comparing", is_flag=True, help="List what differs from the original events.")
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="Write the events to a new file, as JSON."
)
@click.option("--out-prefix", callback=checked_prefix, help="Send the events to new topics with this prefix.")
@json_option
def replay(
    grid_path: Path,
    kafka: KafkaSettings | None,
    start_ns: int | None,
    stop_ns: int | None,
    source: str | None,
    archive_path: Path | None,
    speed: float | None,
    comparing: bool,
    out: Path | None,
    out_prefix: str | None,
    as_json: bool,
) -> None:
    """Locate the faults of a past range of event time again, under any grid file.

    It changes no live topic, joins no consumer group, raises no alarm and asks no converter.
    """
    times = time_range(start_ns, stop_ns)
    if speed is not None and not _SLOWEST_SPEED <= speed < math.inf:
        raise click.UsageError(f"--speed must be a number from {_SLOWEST_SPEED} up")
    grid = read_grid(grid_path)
    problems = ProblemLog()
    with ExitStack() as stack:
        try:
            if archive_path:
                source, times = _within_archive(archive_path, source, times)
                messages = read_archive(archive_path, problems)
            elif kafka:
                source = source or WAVEFORMS
                messages = stored_messages(kafka, source, comparing)
            else:
                raise click.UsageError("give --broker HOST:PORT or --archive FILE")
            target = None if out_prefix is None else _target(kafka, out_prefix)
            file = stack.enter_context(new_file(out)) if out else None
            spool = stack.enter_context(closing(Spool()))
            rerun = Rerun(grid, source, times, spool, problems)
            with_margin = rerun.events(select(messages, times, problems))
        except InputError as error:
            raise click.ClickException(printable(str(error))) from None
        events = [event for event in with_margin if times.holds(event.time_ns)]
        flow = sent(paced(events, speed), spool, grid, target) if target else paced(events, speed)
        printing = not (comparing or file or target) or (as_json and not comparing)
        _write(flow, file, as_json and printing, speed is not None and printing and not as_json)
    if printing and events and not as_json and speed is None:
        print_events(events)
    say(f"Replayed from {source}: {_counted(event.kind for event in events)}.")
    if comparing:
        changes = compare(rerun.originals, [read_summary(encode_event(event)) for event in with_margin])
        _print_changes([c for c in changes if any(times.holds(side.time_ns) for side in c.sides)], as_json)
    problems.exit_if_input_was_lost()


def _within_archive(path: Path, source: str | None, asked: TimeRange) -> tuple[str, TimeRange]:
    contents = read_contents(path)
    if source not in (None, contents.source, "arrivals"):
        raise click.UsageError(printable(f"{path} holds {contents.source}, not {source}"))
    held = contents.times
    starts = [time_ns for time_ns in (asked.start_ns, held.start_ns) if time_ns is not None]
    stops = [time_ns for time_ns in (asked.stop_ns, held.stop_ns) if time_ns is not None]
    times = TimeRange(max(starts, default=None), min(stops, default=None))
    is_empty = starts and stops and max(starts) >= min(stops)
    if is_empty or asked.start_ns not in (None, times.start_ns) or asked.stop_ns not in (None, times.stop_ns):
        edges = (("from", held.start_ns), ("before", held.stop_ns))
        span = " and ".join(f"{word} {format_time(at_ns)}" for word, at_ns in edges if at_ns is not None)
        say(f"warning: {path} holds only the faults {span}")
    return source or contents.source, times


def _target(live: KafkaSettings | None, prefix: str) -> KafkaSettings:
    """New topics only: existing ones may be live, and a second replay would reuse ids and revisions."""
    if live is None:
        raise click.UsageError("--out-prefix needs --broker")
    if prefix == live.prefix:
        raise click.UsageError(f"--out-prefix {prefix!r} is the live prefix. Choose another.")
    target = replace(live, prefix=prefix)
    if prefix_is_in_use(target):
        raise click.UsageError(f"topics with the prefix {prefix!r} exist already. Choose a new --out-prefix.")
    return target


def _write(events: Iterable[Event], file: BinaryIO | None, as_json: bool, as_lines: bool) -> None:
    for event in events:
        if file:
            file.write(encode_event(event) + b"\n")
        if as_json:
            click.echo(encode_event(event))
        elif as_lines:
            summary = read_summary(encode_event(event))
            click.echo(printable(f"{format_time(event.time_ns)}  {_place(summary)}  {notes(event)}".rstrip()))


def _counted(names: Iterable[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in Counter(names).items()) or "no events"


def _print_changes(changes: list[Change], as_json: bool) -> None:
    listed = [change for change in changes if change.change != "same"]
    if as_json:
        for change in listed:
            sides = {"before": _as_object(change.before), "after": _as_object(change.after)}
            click.echo(orjson.dumps({"schema": 1, "change": change.change, "fields": change.fields, **sides}))
    elif listed:
        print_table(("Time (UTC)", "Change", "Original", "Replayed", "Differences"), map(_row, listed))
    say(f"Against the original events: {_counted(change.change for change in changes)}.")


def _as_object(side: Summary | None) -> dict[str, Any] | None:
    return {"id": side.id, **side.answer} if side else None


def _row(change: Change) -> tuple[str, ...]:
    time = to_the_ms(change.sides[0].time_ns)
    differences = (_difference(name, *change.sides) for name in change.fields)
    return time, change.change, _place(change.before), _place(change.after), "; ".join(differences)


def _difference(name: str, before: Summary, after: Summary) -> str:
    old, new = before.answer[name], after.answer[name]
    if name == "time":
        return f"time {after.time_ns - before.time_ns:+,} ns"
    if name.endswith("_km") and None not in (old, new):
        return f"{name.removesuffix('_km')} {new - old:+.4g} km"
    return name if name == "alternatives" else f"{name} {old} to {new}"


def _place(side: Summary | None) -> str:
    if side is None:
        return "-"
    placed = None not in (side.answer["distance_km"], side.answer["uncertainty_km"])
    form = "{kind} {line} {distance_km:.3f} ± {uncertainty_km:.3f} km" if placed else "{kind}"
    return form.format_map(side.answer)
