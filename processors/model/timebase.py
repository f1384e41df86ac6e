"""Absolute time is an integer count of nanoseconds since 1970 UTC.

A float64 Unix time is 35 m of line coarse and a `datetime` 150 m, so neither ever holds one.
"""

from datetime import datetime, timedelta
from fractions import Fraction

NS_PER_US = 1_000
NS_PER_MS = 1_000_000
NS_PER_S = 1_000_000_000

_EPOCH = datetime(1970, 1, 1)


def format_time(time_ns: int) -> str:
    """ISO 8601 in UTC, to the nanosecond."""
    seconds, fraction_ns = divmod(time_ns, NS_PER_S)
    return f"{(_EPOCH + timedelta(seconds=seconds)).isoformat()}.{fraction_ns:09d}Z"


def whole_seconds_to_ns(moment: datetime) -> int:
    """The time of `moment` without its fraction of a second. A naive `moment` is UTC."""
    naive = moment.replace(tzinfo=None, microsecond=0) - (moment.utcoffset() or timedelta())
    return (naive - _EPOCH) // timedelta(seconds=1) * NS_PER_S


def samples_to_ns(count: int, rate_hz: Fraction) -> int:
    """How long `count` sample periods last, to the nearest nanosecond."""
    numerator, denominator = rate_hz.as_integer_ratio()
    return (2 * count * NS_PER_S * denominator + numerator) // (2 * numerator)
