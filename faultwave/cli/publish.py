"""`faultwave publish`"""

from pathlib import Path

import click

from faultwave.cli.common import ProblemLog, grid_option, read_grid, say
from faultwave.cli.kafka_options import kafka_options
from streams.files.inputs import read_inputs
from streams.kafka import publisher
from streams.kafka.settings import KafkaSettings


@click.command()
@click.argument("paths", nargs=-1, required=True, type=click.Path(path_type=Path))
@grid_option
@kafka_options()
def publish(paths: tuple[Path, ...], grid_path: Path, kafka: KafkaSettings) -> None:
    """Send records or arrival times to Kafka, from files or folders.

    It ends when the broker holds everything. Sending a record twice does no harm.
    """
    grid = read_grid(grid_path)
    problems = ProblemLog()
    count = publisher.publish(read_inputs(paths, grid, problems), grid, kafka, problems)
    say(f"Sent {count} chunks and arrivals to {kafka.broker}.")
    problems.exit_if_input_was_lost()
