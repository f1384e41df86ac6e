"""`faultwave serve`."""

import logging
import os
from functools import partial
from pathlib import Path

import click

from faultwave.cli.common import grid_option, read_grid, say
from faultwave.cli.console_options import LOOPBACK, data_dir_option, opened_store, port_option, show_console
from faultwave.cli.kafka_options import kafka_options, refuse_nan
from faultwave.console.feeds import follow_topics
from faultwave.console.guard import TOKEN_VARIABLE, is_loopback, read_token
from faultwave.console.routes import Console
from faultwave.console.server import prune_for_ever
from faultwave.console.sharing import share_acknowledgements
from streams.kafka.settings import KafkaSettings


@click.command()
@grid_option
@kafka_options(required=False)
@data_dir_option(True, "Where the console keeps its store.")
@port_option
@click.option(
    "--host", default=LOOPBACK, show_default=True, help=f"Any address but loopback needs {TOKEN_VARIABLE}."
)
@click.option(
    "--keep-waveform-days",
    type=click.FloatRange(1, 36_500),
    callback=refuse_nan,
    default=400,
    show_default=True,
    help="Events and notes are kept for good.",
)
def serve(
    grid_path: Path,
    kafka: KafkaSettings | None,
    data_dir: Path,
    port: int,
    host: str,
    keep_waveform_days: float,
) -> None:
    """Run the operators' web console, fed from the topics. With no broker it shows what its store holds."""
    try:
        token = read_token(os.environ)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if token is None and not is_loopback(host):
        raise click.UsageError(f"to listen beyond this machine, set {TOKEN_VARIABLE} to a long random secret")
    grid = read_grid(grid_path)
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    with opened_store(data_dir) as store:
        console = Console(grid, store, token, "Live" if kafka else "Stored events only")
        told: list[str | None] = [None]

        def tell(trouble: str | None) -> None:
            if trouble != told[0]:
                say(f"warning: {trouble}" if trouble else "Kafka answers again.")
            told[0] = trouble
            console.tell(trouble)

        def tell_unshared(why: str | None) -> None:
            say(
                f"warning: acknowledgements are not shared: {why}"
                if why
                else "Acknowledgements are shared again."
            )
            console.tell_unshared(why)

        feeds = []
        if kafka:
            feeds.append(partial(follow_topics, grid, store, kafka, console.changed, tell))
            feeds.append(partial(share_acknowledgements, console, kafka, tell_unshared))
        show_console(console, host, port, partial(prune_for_ever, console, keep_waveform_days), *feeds)
