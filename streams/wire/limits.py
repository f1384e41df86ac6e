"""What every format refuses."""

from datetime import datetime

from processors.model.timebase import whole_seconds_to_ns

# Wide enough for a recorder whose clock was never set, and inside 64 bits with room for sums.
EARLIEST_NS = whole_seconds_to_ns(datetime(1900, 1, 1))
LATEST_NS = whole_seconds_to_ns(datetime(2200, 1, 1))
# Beyond any real measurement, yet its square is far from overflowing.
MAX_MAGNITUDE = 1e30
MAX_SENSOR_BYTES = 1024


class BadMessage(ValueError):
    """A message that cannot be used. The text says why."""


def check_time(time_ns: int, name: str) -> None:
    if not EARLIEST_NS <= time_ns < LATEST_NS:
        raise BadMessage(f"{name} is outside the years 1900 to 2199")


def check_magnitude(value: float, name: str) -> None:
    if not abs(value) <= MAX_MAGNITUDE:
        raise BadMessage(f"{name} is NaN or beyond {MAX_MAGNITUDE:g}")
