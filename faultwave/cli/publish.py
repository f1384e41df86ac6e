"""`faultwave publish`"""

from collections.abc import Iterable
from pathlib import Path

import click

from faultwave.cli.common import ProblemLog, grid_option, printable, read_grid, say
from faultwave.cli.inspect import encoding_option, time_zero_option
from faultwave.cli.kafka_options import kafka_options, refuse_nan
from processors.grid import Grid
from streams.drivers.edge import Edge, Outgoing
from streams.dropfolder import loop
from streams.dropfolder.screening import Screening
from streams.dropfolder.watcher import Read, Waits, Watcher
from streams.files.entries import Report
from streams.files.inputs import read_inputs
from streams.kafka import publisher
from streams.kafka.settings import KafkaSettings


@click.command()
@click.argument("paths", nargs=-1, required=True, type=click.Path(path_type=Path))
@grid_option
@click.option("--watch", is_flag=True, help="Keep sending what lands in these folders, until stopped.")
@click.option("--edge", is_flag=True, help="Detect here, and send only arrivals, captures and heartbeats.")
@click.option(
    "--settle",
    "settle_s",
    default=2.0,
    show_default=True,
    type=click.FloatRange(0, 86_400),
    callback=refuse_nan,
    metavar="SECONDS",
    help="With --watch: how long files must stay unchanged before they are read.",
)
@click.option(
    "--patience",
    "patience_s",
    default=60.0,
    show_default=True,
    type=click.FloatRange(1, 86_400),
    callback=refuse_nan,
    metavar="SECONDS",
    help="With --watch: how long to wait for the rest of a file that looks unfinished or bad.",
)
@encoding_option
@time_zero_option
@kafka_options()
def publish(
    paths: tuple[Path, ...],
    grid_path: Path,
    watch: bool,
    edge: bool,
    settle_s: float,
    patience_s: float,
    encoding: str | None,
    time_zero_ns: int | None,
    kafka: KafkaSettings,
) -> None:
    """Send records or arrival times to Kafka, from files or folders.

    It ends when the broker holds everything. Sending a record twice does no harm.
    """
    grid = read_grid(grid_path)
    if watch and time_zero_ns is not None:
        raise click.UsageError(
            "--time-zero would put every dropped file at one time; leave it out with --watch"
        )
    if watch:
        _watch(
            paths,
            Waits(settle_s, patience_s),
            lambda path, report: read_inputs([path], grid, report, encoding=encoding),
            grid,
            kafka,
            edge=edge,
        )
        return
    problems = ProblemLog()
    records = read_inputs(paths, grid, problems, encoding=encoding, time_zero_ns=time_zero_ns)
    if edge:
        screen = Edge(grid)
        count = publisher.publish(screen.screen(records, problems), grid, kafka, problems)
        arrivals = f"{count - screen.heartbeats} arrivals, {screen.captures} captures"
        say(f"Sent {arrivals} and {screen.heartbeats} heartbeats to {kafka.broker}.")
    else:
        count = publisher.publish(records, grid, kafka, problems)
        say(f"Sent {count} chunks and arrivals to {kafka.broker}.")
    problems.exit_if_input_was_lost()


def _watch(
    folders: tuple[Path, ...], waits: Waits, read: Read, grid: Grid, kafka: KafkaSettings, *, edge: bool
) -> None:
    stop = loop.Stop()

    def send(records: Iterable[Outgoing], report: Report) -> int:
        with stop.breaking_in():
            return publisher.publish(records, grid, kafka, report)

    screening = Screening(Edge(grid), send, waits.settle_s, ProblemLog()) if edge else None
    watchers, destination = [], f"{kafka.broker} {kafka.prefix}"
    for folder in {folder.resolve(): folder for folder in folders}.values():
        if not folder.is_dir():
            raise click.UsageError(printable(f"--watch takes folders, and {folder} is not one"))
        try:
            watchers.append(
                Watcher(
                    folder,
                    destination,
                    waits,
                    read=read,
                    send=screening.send if screening else send,
                    report=ProblemLog(),
                    say=say,
                    is_done_later=screening.is_done_later if screening else None,
                )
            )
        except OSError as error:
            raise click.UsageError(printable(f"--watch must write in {folder}: {error.strerror}")) from None
    say(f"Watching {', '.join(map(str, folders))} for {kafka.broker}.")
    loop.watch(watchers, stop, say, screening.attend if screening else None)
    say("Stopped.")
