"""`faultwave run`"""

import asyncio
import logging
from pathlib import Path

import click

from faultwave.cli.common import grid_option, printable, read_grid, say
from faultwave.cli.kafka_options import kafka_options, refuse_nan
from streams.kafka.settings import DEFAULT_WAIT_S, STAGES, KafkaSettings


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


@click.command()
@click.argument("stage", type=click.Choice(STAGES), required=False)
@grid_option
@kafka_options()
@click.option(
    "--wait",
    "wait_s",
    type=click.FloatRange(0, 3600),
    callback=refuse_nan,
    default=DEFAULT_WAIT_S,
    show_default=True,
    help="Seconds to wait for a silent sensor before a first answer.",
)
@click.option("-v", "--verbose", is_flag=True, help="Also log what Faust and the Kafka client do.")
def run(stage: str | None, grid_path: Path, kafka: KafkaSettings, wait_s: float, verbose: bool) -> None:
    """Run one stage's worker on Kafka, or all stages, until Ctrl-C or SIGTERM.

    Missing topics are created. Workers of the same stage share its work.
    """
    from streams.kafka.workers import (
        run_workers,
    )  # Faust takes a second to load, which --help need not wait for

    grid = read_grid(grid_path)
    _log_to_stderr(verbose)
    asyncio.run(run_workers([stage] if stage else STAGES, grid, kafka, wait_s))
    say("Stopped.")


def _log_to_stderr(verbose: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(message)s"))
    logging.basicConfig(level=logging.INFO if verbose else logging.ERROR, handlers=[handler])
    logging.getLogger("streams").setLevel(logging.DEBUG if verbose else logging.INFO)
    if not verbose:
        # It logs an error for each attempt to reconnect, many times a second.
        logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
