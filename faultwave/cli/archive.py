"""`faultwave archive`, and the options that it shares with `replay`."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import click

from faultwave.cli.common import ProblemLog, printable, say
from faultwave.cli.kafka_options import Command, kafka_options
from streams.files.times import parse_time
from streams.kafka.settings import WAVEFORMS, KafkaSettings
from streams.replay.archive import Contents, write_archive
from streams.replay.selection import SOURCES, Message, TimeRange, select
from streams.replay.topics import stored_messages

# A date alone is its midnight, and seconds may be left out.
_TIME_ENDINGS = {len("2026-03-01"): "T00:00:00", len("2026-03-01T12:30"): ":00"}


def _checked_time(_context: click.Context, _option: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    whole = text + _TIME_ENDINGS.get(len(text), "") if text[4:5] == "-" else text
    try:
        return parse_time(whole)
    except ValueError as error:
        raise click.BadParameter(printable(str(error))) from None


def history_options(command: Command) -> Command:
    for option in (
        click.option(
            "--source", type=click.Choice(SOURCES), help="The topic to start from.  [default: waveforms]"
        ),
        click.option(
            "--to",
            "stop_ns",
            metavar="TIME",
            callback=_checked_time,
            help="Faults that began before this.  [default: all]",
        ),
        click.option(
            "--from",
            "start_ns",
            metavar="TIME",
            callback=_checked_time,
            help="Faults that began at or after this: ISO 8601, UTC unless it has an offset.  [default: all]",
        ),
    ):
        command = option(command)
    return command


def time_range(start_ns: int | None, stop_ns: int | None) -> TimeRange:
    if start_ns is not None and stop_ns is not None and start_ns >= stop_ns:
        raise click.UsageError("--from must be before --to")
    return TimeRange(start_ns, stop_ns)


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """It appears once it is whole, and never replaces a file."""
    partial = path.parent / f"{path.name}.{os.getpid()}.partial"
    try:
        if path.exists():
            raise click.UsageError(printable(f"{path} exists already. Remove it, or choose another name."))
        file = partial.open("xb")
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise click.ClickException(printable(f"cannot write {path}: {error.strerror}")) from None


@click.command()
@click.argument("path", metavar="FILE", type=click.Path(dir_okay=False, path_type=Path))
@kafka_options()
@history_options
def archive(
    path: Path, kafka: KafkaSettings, start_ns: int | None, stop_ns: int | None, source: str | None
) -> None:
    """Copy a range of event time from Kafka into FILE, for `faultwave replay --archive`.

    It holds the samples, the arrivals and the original events.
    """
    contents = Contents(source or WAVEFORMS, time_range(start_ns, stop_ns))
    problems = ProblemLog()
    counts: Counter[str] = Counter()

    def messages() -> Iterator[Message]:
        for message, _ in select(stored_messages(kafka, contents.source, True), contents.times, problems):
            counts[message.topic] += 1
            yield message

    with new_file(path) as file:
        write_archive(file, contents, messages())
    held = ", ".join(f"{count} {topic}" for topic, count in counts.items()) or "none"
    say(f"Wrote {path}, {path.stat().st_size:,} bytes. Messages: {held}.")
    if not counts[contents.source]:
        say(f"warning: the {contents.source} topic holds nothing of this range")
