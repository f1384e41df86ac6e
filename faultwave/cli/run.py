"""`faultwave run`"""

import asyncio
import logging
import socket
from contextlib import nullcontext
from pathlib import Path

import click

from faultwave.cli.common import grid_option, printable, read_grid, say
from faultwave.cli.kafka_options import kafka_options, refuse_nan
from streams.kafka.settings import ALARM, DEFAULT_WAIT_S, METRICS_PORTS, STAGES, KafkaSettings
from streams.kafka.webhook_settings import (
    DEFAULT_PER_MINUTE,
    DEFAULT_TIMEOUT_S,
    BadWebhook,
    webhook_from_environment,
)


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
@click.option(
    "--webhook-timeout",
    "webhook_timeout_s",
    type=click.FloatRange(0.1, 120),
    callback=refuse_nan,
    default=DEFAULT_TIMEOUT_S,
    show_default=True,
    help="Seconds to wait for the webhook's answer.",
)
@click.option(
    "--webhook-rate",
    "webhook_per_minute",
    type=click.IntRange(1, 600),
    default=DEFAULT_PER_MINUTE,
    show_default=True,
    help="Most posts a minute. Further alarms wait.",
)
@click.option("--metrics/--no-metrics", default=True, help="Serve /metrics, /livez and /readyz (default).")
@click.option(
    "--metrics-host",
    default="127.0.0.1",
    show_default=True,
    envvar="FAULTWAVE_METRICS_HOST",
    show_envvar=True,
    help="The address to serve them on.",
)
@click.option(
    "--metrics-port",
    type=click.IntRange(0, 65535),
    envvar="FAULTWAVE_METRICS_PORT",
    show_envvar=True,
    help=f"Their port; 0 for any. By default the first free one from {METRICS_PORTS[0]}.",
)
@click.option("-v", "--verbose", is_flag=True, help="Also log what Faust and the Kafka client do.")
def run(
    stage: str | None,
    grid_path: Path,
    kafka: KafkaSettings,
    wait_s: float,
    webhook_timeout_s: float,
    webhook_per_minute: int,
    metrics: bool,
    metrics_host: str,
    metrics_port: int | None,
    verbose: bool,
) -> None:
    """Run one stage's worker on Kafka, or all stages, until Ctrl-C or SIGTERM.

    Missing topics are created. Workers of the same stage share its work.

    The alarm stage also posts alarms to FAULTWAVE_WEBHOOK_URL, with FAULTWAVE_WEBHOOK_TOKEN if that is
    set. Add _FILE to either name to read its value from a file.
    """
    from streams.kafka.workers import (
        run_workers,
    )  # Faust takes a second to load, which --help need not wait for

    grid = read_grid(grid_path)
    stages = [stage] if stage else STAGES
    try:
        webhook = webhook_from_environment(webhook_timeout_s, webhook_per_minute) if ALARM in stages else None
    except BadWebhook as error:
        raise click.UsageError(str(error)) from None
    _log_to_stderr(verbose)
    with _listener(metrics_host, metrics_port) if metrics else nullcontext() as listener:
        asyncio.run(run_workers(stages, grid, kafka, wait_s, webhook, listener))
    say("Stopped.")


def _listener(host: str, port: int | None) -> socket.socket:
    from streams.kafka.metrics_server import listen

    if not host.strip():  # an unset shell variable must not open every interface
        raise click.UsageError("--metrics-host is empty")
    try:
        return listen(host, port)
    except (OSError, TypeError, UnicodeError) as error:
        advice = "Choose another --metrics-host or --metrics-port, or pass --no-metrics."
        raise click.UsageError(printable(f"cannot serve metrics on {host}: {error}. {advice}")) from None


def _log_to_stderr(verbose: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(message)s"))
    logging.basicConfig(level=logging.INFO if verbose else logging.ERROR, handlers=[handler])
    logging.getLogger("streams").setLevel(logging.DEBUG if verbose else logging.INFO)
    if not verbose:
        # It logs an error for each attempt to reconnect, many times a second.
        logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
