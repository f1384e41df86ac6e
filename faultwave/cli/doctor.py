"""`faultwave doctor`"""

import asyncio
from pathlib import Path

import click
import orjson

from faultwave.cli.common import grid_option, json_option, printable, read_grid, say
from faultwave.cli.kafka_options import kafka_options
from streams.kafka.doctor import examine
from streams.kafka.rights import ROLES
from streams.kafka.settings import KafkaSettings
from streams.kafka.topic_checks import ERROR

_JSON_FIELDS = ("level", "check", "subjects", "problem", "advice")


@click.command()
@grid_option
@kafka_options()
@click.option(
    "--role",
    "roles",
    type=click.Choice(list(ROLES)),
    multiple=True,
    metavar="ROLE",
    help=f"Check only this role's rights and topics: {', '.join(ROLES)}. May be repeated.  [default: all]",
)
@json_option
def doctor(grid_path: Path, kafka: KafkaSettings, roles: tuple[str, ...], as_json: bool) -> None:
    """Check the brokers, the topics' settings and this login's rights. It changes nothing.

    The exit status is 1 if something would lose or stop faults.
    """
    report = asyncio.run(examine(read_grid(grid_path), kafka, roles or list(ROLES)))
    for finding in report.findings:
        if as_json:
            click.echo(orjson.dumps({field: getattr(finding, field) for field in _JSON_FIELDS}))
        else:
            click.echo(printable(f"{finding.level}: {', '.join(finding.subjects)}"))
            click.echo(f"  {printable(finding.problem)}\n  {finding.advice}")
    errors = sum(finding.level == ERROR for finding in report.findings)
    say(
        f"Brokers alive: {len(report.brokers)}. Topics whose settings were checked: {len(report.configs)}. "
        f"Roles: {', '.join(roles) or 'all'}. Errors: {errors}. Warnings: {len(report.findings) - errors}."
    )
    if errors:
        raise SystemExit(1)
