"""The options of every command that talks to Kafka. No Kafka client is imported here."""

import functools
import math
import os
import re
from collections.abc import Callable
from typing import Any

import click

from faultwave.cli.common import printable
from streams.kafka.security import PASSWORD, USERNAME, BadSecuritySetting, read_security
from streams.kafka.settings import DEFAULT_PREFIX, BrokerError, KafkaSettings
from streams.kafka.tuning import BadClientSetting, read_tuning

Command = Callable[..., Any]

_DEFAULT_PORT = 9092
_SERVER = re.compile(r"(?:kafka://)?(?P<host>[\w.-]+|\[[0-9a-fA-F:]+\])(?::(?P<port>\d{1,5}))?", re.ASCII)
_PREFIX = re.compile(r"[\w.-]{0,200}", re.ASCII)


def kafka_options(required: bool = True) -> Callable[[Command], Command]:
    """Pass `kafka: KafkaSettings | None` to a command, and turn a `BrokerError` into a message."""

    def decorate(command: Command) -> Command:
        @click.option(
            "--broker",
            required=required,
            envvar="FAULTWAVE_BROKER",
            show_envvar=True,
            metavar="HOST:PORT",
            callback=_checked_broker,
            help="The Kafka broker, or several with commas. FAULTWAVE_TLS* and FAULTWAVE_SASL* secure it.",
        )
        @click.option(
            "--prefix",
            default=DEFAULT_PREFIX,
            show_default=True,
            envvar="FAULTWAVE_PREFIX",
            show_envvar=True,
            callback=checked_prefix,
            help="What the names of topics and consumer groups start with.",
        )
        @functools.wraps(command)
        def with_settings(*args: Any, broker: str | None, prefix: str, **kwargs: Any) -> Any:
            try:
                kafka = (
                    KafkaSettings(broker, prefix, read_security(os.environ), read_tuning(os.environ))
                    if broker
                    else None
                )
                return command(*args, kafka=kafka, **kwargs)
            except (BadSecuritySetting, BadClientSetting) as error:
                raise click.UsageError(printable(str(error))) from None
            except BrokerError as error:
                raise click.ClickException(printable(str(error))) from None

        return with_settings

    return decorate


def _checked_broker(_context: click.Context, _option: click.Parameter, text: str | None) -> str | None:
    if text is None:
        return None
    if "@" in text:  # not quoted back: it may hold a password
        raise click.BadParameter(f"give HOST:PORT alone, and a login in {USERNAME} and {PASSWORD}")
    servers = []
    for part in text.split(","):
        match = _SERVER.fullmatch(part.strip())
        if not match or not 0 < (port := int(match["port"] or _DEFAULT_PORT)) < 2**16:
            raise click.BadParameter(f"{part!r} is not HOST:PORT, such as 127.0.0.1:9092")
        servers.append(f"{match['host']}:{port}")
    return ",".join(servers)


def checked_prefix(_context: click.Context, _option: click.Parameter, text: str | None) -> str | None:
    if text is None:
        return None
    if not _PREFIX.fullmatch(text):
        raise click.BadParameter("use at most 200 letters, digits, '.', '_' and '-'")
    return text + "." if text[-1:].isalnum() else text


def refuse_nan(_context: click.Context, _option: click.Parameter, value: float) -> float:
    """An option's callback: `click.FloatRange` lets NaN through."""
    if math.isnan(value):
        raise click.BadParameter("it must be a number")
    return value
