"""The Kafka clients' tunable settings. Each field is set by FAULTWAVE_CLIENT_ and its name in capitals."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

_FAMILY = "FAULTWAVE_CLIENT_"
_CODECS = ("none", "gzip", "snappy", "lz4", "zstd")
_MIB = 2**20
# A worker writes for half a session after a heartbeat, and one late heartbeat must not stop it.
_HEARTBEATS_A_SESSION = 4


class BadClientSetting(Exception):
    """The text is for users."""


def _setting(default: Any, wanted: str, parse: Callable[[str], Any]) -> Any:
    """`parse` gives None for text that it refuses."""
    return field(default=default, metadata={"wanted": wanted, "parse": parse})


def _number(default: float, least: float, most: float) -> Any:
    """Whole if its default is."""

    def parse(text: str) -> float | None:
        try:
            value = type(default)(text)
        except ValueError:
            value = math.nan
        return value if least <= value <= most else None

    return _setting(default, f"a {'whole ' * isinstance(default, int)}number from {least} to {most}", parse)


def _name(default: str | None) -> Any:
    pattern = re.compile(r"[\w.:/-]{1,200}", re.ASCII)
    wanted = "1 to 200 letters, digits, '.', ':', '/', '_' and '-'"
    return _setting(default, wanted, lambda text: text if pattern.fullmatch(text) else None)


def _choice(*choices: str) -> Any:
    wanted = f"one of {', '.join(choices)}"
    return _setting(choices[0], wanted, lambda text: text.lower() if text.lower() in choices else None)


@dataclass(frozen=True, slots=True)
class Tuning:
    id: str = _name("faultwave")
    rack: str | None = _name(None)
    connect_timeout_s: float = _number(10.0, 1, 300)
    # Longer than Kafka takes to fence a silent broker, even one that was the controller.
    request_timeout_s: float = _number(30.0, 1, 600)
    # Long enough to ride out a broker's restart.
    delivery_timeout_s: float = _number(60.0, 1, 86_400)
    metadata_max_age_s: float = _number(300.0, 1, 3600)
    max_idle_s: float = _number(540.0, 1, 86_400)
    retry_backoff_ms: int = _number(100, 10, 10_000)
    # How long a dead worker keeps its partitions. The range is a stock broker's.
    session_timeout_s: float = _number(10.0, 6, 1800)
    heartbeat_s: float = _number(1.0, 0.1, 60)
    rebalance_timeout_s: float = _number(60.0, 1, 1800)
    # Other requests queue behind an idle fetch, and a partition left out of one waits for its end.
    fetch_wait_ms: int = _number(100, 10, 500)
    # Of all partitions together. A fetch is copied several times, and aiokafka's own limit is 50 MiB.
    fetch_bytes: int = _number(4 * _MIB, 1024, 1024 * _MIB)
    partition_fetch_bytes: int = _number(_MIB, 1024, 1024 * _MIB)
    linger_ms: int = _number(0, 0, 1000)
    # At most what a stock broker takes in one batch.
    batch_bytes: int = _number(16_384, 1024, 1_000_000)
    compression: str = _choice(*_CODECS)

    def connection_options(self) -> dict[str, Any]:
        return {
            "client_id": self.id,
            "request_timeout_ms": milliseconds(self.request_timeout_s),
            "metadata_max_age_ms": milliseconds(self.metadata_max_age_s),
            "connections_max_idle_ms": milliseconds(self.max_idle_s),
            "retry_backoff_ms": self.retry_backoff_ms,
        }

    def producer_options(self) -> dict[str, Any]:
        return {
            "linger_ms": self.linger_ms,
            "max_batch_size": self.batch_bytes,
            "compression_type": None if self.compression == "none" else self.compression,
        }

    def consumer_options(self) -> dict[str, Any]:
        return {
            "client_rack": self.rack,
            "fetch_max_wait_ms": self.fetch_wait_ms,
            "fetch_max_bytes": self.fetch_bytes,
            "max_partition_fetch_bytes": self.partition_fetch_bytes,
        }

    def member_options(self) -> dict[str, Any]:
        return {
            "session_timeout_ms": milliseconds(self.session_timeout_s),
            "heartbeat_interval_ms": milliseconds(self.heartbeat_s),
            "rebalance_timeout_ms": milliseconds(self.rebalance_timeout_s),
            # The answer to a join comes only when the rebalance ends.
            "request_timeout_ms": milliseconds(self.rebalance_timeout_s + self.request_timeout_s),
        }


def milliseconds(span_s: float) -> int:
    return round(span_s * 1000)


def variable(name: str) -> str:
    return _FAMILY + name.upper()


def read_tuning(environment: Mapping[str, str]) -> Tuning:
    """A misspelt name is refused, or its default would stand unnoticed."""
    known = {variable(setting.name): setting for setting in fields(Tuning)}
    values = {}
    for name, text in environment.items():
        if not name.startswith(_FAMILY):
            continue
        if name not in known:
            raise BadClientSetting(f"{name} is not a setting. There are: {', '.join(known)}.")
        setting = known[name]
        values[setting.name] = setting.metadata["parse"](text.strip())
        if values[setting.name] is None:
            raise BadClientSetting(f"{name} must be {setting.metadata['wanted']}, not {text[:40]!r}.")
    tuning = Tuning(**values)
    if tuning.session_timeout_s < _HEARTBEATS_A_SESSION * tuning.heartbeat_s:
        raise BadClientSetting(
            f"{variable('session_timeout_s')} ({tuning.session_timeout_s:g}) must be at least "
            f"{_HEARTBEATS_A_SESSION} times {variable('heartbeat_s')} ({tuning.heartbeat_s:g})."
        )
    return tuning
