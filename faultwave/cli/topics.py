"""`faultwave topics`"""

import asyncio
from dataclasses import asdict
from pathlib import Path

import click
import orjson

from faultwave.cli.common import grid_option, json_option, read_grid, say
from faultwave.cli.kafka_options import kafka_options, refuse_nan
from streams.kafka.rights import UNSHARED
from streams.kafka.settings import (
    ACKNOWLEDGEMENTS,
    MAX_MESSAGE_BYTES,
    MIN_MESSAGE_BYTES,
    KafkaSettings,
    TopicLayout,
)
from streams.kafka.topics import ensure_topics

_USUAL = TopicLayout()
_HOURS = click.FloatRange(0.01, 1e6)


@click.command()
@grid_option
@kafka_options()
@click.option(
    "--partitions",
    type=click.IntRange(1, 10_000),
    help="Of waveforms, captures and arrivals: the most workers a stage can use.  [default: by grid size]",
)
@click.option(
    "--replication",
    type=click.IntRange(1, 100),
    help="Copies of each message.  [default: 3, or every broker]",
)
@click.option(
    "--waveform-retention-hours",
    type=_HOURS,
    callback=refuse_nan,
    default=_USUAL.waveform_retention_h,
    show_default=True,
    help="How long raw samples are kept.",
)
@click.option(
    "--retention-hours",
    type=_HOURS,
    callback=refuse_nan,
    default=_USUAL.retention_h,
    show_default=True,
    help="How long everything else is kept.",
)
@click.option(
    "--max-message-bytes",
    type=click.IntRange(MIN_MESSAGE_BYTES, MAX_MESSAGE_BYTES),
    default=MAX_MESSAGE_BYTES,
    show_default=True,
    help="The largest message. Lower it where the cluster allows less.",
)
@json_option
def topics(
    grid_path: Path,
    kafka: KafkaSettings,
    partitions: int | None,
    replication: int | None,
    waveform_retention_hours: float,
    retention_hours: float,
    max_message_bytes: int,
    as_json: bool,
) -> None:
    """Create the Kafka topics. Safe to repeat: a topic that exists stays as it is."""
    layout = TopicLayout(
        partitions, replication, waveform_retention_hours, retention_hours, max_message_bytes
    )
    statuses = asyncio.run(ensure_topics(read_grid(grid_path), kafka, layout))
    width = max(len(status.name) for status in statuses)
    for status in statuses:
        text = (
            f"{status.name:{width}}  {'created' if status.created else 'exists '}  "
            f"partitions {status.partitions}, replication {status.replication}"
        )
        click.echo(orjson.dumps(asdict(status)) if as_json else text)
    if (optional := kafka.topic(ACKNOWLEDGEMENTS)) not in (status.name for status in statuses):
        say(f"warning: this login may not see or create {optional}. Without it {UNSHARED}.")
    if layout != _USUAL and not all(status.created for status in statuses):
        say("warning: the options were not applied to topics that already existed")
