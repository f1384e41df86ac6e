"""The binary format of waveforms and captures. docs/publishing.md gives it byte by byte.

A message is a header, a description and the samples. The description repeats in every message of a
sensor, so it is parsed once. Decoded samples are a read-only view of the message.
"""

import math
import struct
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from processors.model.records import ROLES, Channel, Chunk
from processors.model.timebase import NS_PER_S
from streams.wire.limits import MAX_SENSOR_BYTES, BadMessage, check_magnitude, check_time

MAGIC = b"FWCK"
VERSION = 1
MAX_BYTES = 16 * 1024 * 1024
MIN_RATE_HZ = 1
MAX_RATE_HZ = 10**9  # a faster rate has samples less than a nanosecond apart

_HEADER = struct.Struct("<4sHHqqIIQ")
_LAYOUT = struct.Struct("<QQBBH4x")
_CHANNEL = struct.Struct("<8sddqdd")
_ALIGNMENT = 8
_MAX_DESCRIPTION_BYTES = _LAYOUT.size + len(ROLES) * _CHANNEL.size + MAX_SENSOR_BYTES

_CLOCK_LOCKED = 1
_ENDS_RUN = 2
_SAMPLE_TYPES: dict[int, np.dtype[Any]] = {1: np.dtype("<i2"), 2: np.dtype("<i4"), 3: np.dtype("<f4")}
_SAMPLE_CODES = {dtype: code for code, dtype in _SAMPLE_TYPES.items()}

# More than one worker's sensors, and a bound on what a hostile producer can make us keep.
_CACHED_DESCRIPTIONS = 8192


class _Description(NamedTuple):
    sensor: str
    rate_hz: Fraction
    channels: tuple[Channel, ...]
    dtype: np.dtype[Any]
    period_ns: float


def encode_chunk(chunk: Chunk) -> bytes:
    """Raises `BadMessage` for a chunk that the format cannot hold."""
    dtype = chunk.samples.dtype.newbyteorder("<")
    if dtype not in _SAMPLE_CODES:
        raise BadMessage(f"samples must be int16, int32 or float32, not {chunk.samples.dtype}")
    flags = _CLOCK_LOCKED * bool(chunk.clock_locked) | _ENDS_RUN * bool(chunk.ends_run)
    try:
        description = _describe(chunk.sensor, chunk.rate_hz, chunk.channels, _SAMPLE_CODES[dtype])
        timing = (chunk.origin_ns, chunk.first_sample, chunk.count)
        header = _HEADER.pack(MAGIC, VERSION, flags, *timing, len(description), chunk.clock_error_ns)
    except struct.error as error:
        raise BadMessage(f"a time, rate or size does not fit the chunk format: {error}") from None
    return b"".join((header, description, chunk.samples.astype(dtype, copy=False).tobytes()))


def encode_in_pieces(chunk: Chunk, max_bytes: int) -> Iterator[bytes]:
    """The chunk as messages of at most `max_bytes`."""
    bytes_per_column = max(1, len(chunk.channels)) * chunk.samples.itemsize
    columns = (max_bytes - _HEADER.size - _MAX_DESCRIPTION_BYTES) // bytes_per_column
    return map(encode_chunk, chunk.pieces(columns))


def decode_chunk(message: bytes) -> Chunk:
    """Raises `BadMessage`, and nothing else, whatever the bytes."""
    size = len(message)
    if not message.startswith(MAGIC):
        raise BadMessage(f"not a chunk: it does not start with {MAGIC.decode()}")
    if not _HEADER.size <= size <= MAX_BYTES:
        raise BadMessage(f"a chunk has {_HEADER.size} to {MAX_BYTES} bytes, not {size}")
    _, version, flags, origin_ns, first_sample, count, length, clock_error_ns = _HEADER.unpack_from(message)
    if version != VERSION:
        raise BadMessage(f"unknown chunk version {version}; this release reads version {VERSION}")
    if flags & ~(_CLOCK_LOCKED | _ENDS_RUN):
        raise BadMessage(f"unknown flags {flags:#06x}")
    samples_at = _HEADER.size + length
    if not _LAYOUT.size <= length <= _MAX_DESCRIPTION_BYTES or samples_at > size:
        raise BadMessage(f"a description of {length} bytes is impossible in a message of {size}")
    sensor, rate_hz, channels, dtype, period_ns = _parse_description(message[_HEADER.size : samples_at])
    expected = samples_at + count * len(channels) * dtype.itemsize
    if size != expected:
        raise BadMessage(f"{count} samples of {len(channels)} channels make {expected} bytes, not {size}")
    check_time(origin_ns, "the origin")
    check_time(origin_ns + int(first_sample * period_ns), "the first sample")
    check_time(origin_ns + int((first_sample + count) * period_ns), "the last sample")
    samples = np.ndarray((len(channels), count), dtype, message, samples_at)
    if dtype.kind == "f" and count and not (math.isfinite(samples.max()) and math.isfinite(samples.min())):
        raise BadMessage("a sample is NaN or infinite")
    locked, ends_run = bool(flags & _CLOCK_LOCKED), bool(flags & _ENDS_RUN)
    return Chunk(
        sensor, origin_ns, rate_hz, channels, samples, first_sample, locked, clock_error_ns, ends_run
    )


@lru_cache(_CACHED_DESCRIPTIONS)
def _describe(sensor: str, rate_hz: Fraction, channels: tuple[Channel, ...], sample_code: int) -> bytes:
    name = sensor.encode()
    if rate_hz.numerator >= 2**64:
        rate_hz = rate_hz.limit_denominator(2**64 // MAX_RATE_HZ)
    parts = [_LAYOUT.pack(rate_hz.numerator, rate_hz.denominator, sample_code, len(channels), len(name))]
    for channel in channels:
        low = -math.inf if channel.raw_min is None else channel.raw_min
        high = math.inf if channel.raw_max is None else channel.raw_max
        role = channel.role.encode()
        parts.append(_CHANNEL.pack(role, channel.scale, channel.offset, channel.skew_ns, low, high))
    return b"".join(parts) + name + bytes(-len(name) % _ALIGNMENT)


@lru_cache(_CACHED_DESCRIPTIONS)
def _parse_description(block: bytes) -> _Description:
    numerator, denominator, sample_code, channel_count, name_bytes = _LAYOUT.unpack_from(block)
    if not denominator or not MIN_RATE_HZ <= Fraction(numerator, denominator) <= MAX_RATE_HZ:
        raise BadMessage(f"the rate {numerator}/{denominator} Hz is outside 1 Hz to 1 GHz")
    if sample_code not in _SAMPLE_TYPES:
        raise BadMessage(f"unknown sample type {sample_code}")
    if not channel_count:
        raise BadMessage("the chunk has no channels")
    if not 0 < name_bytes <= MAX_SENSOR_BYTES:
        raise BadMessage(f"a sensor id has 1 to {MAX_SENSOR_BYTES} bytes, not {name_bytes}")
    name_at = _LAYOUT.size + channel_count * _CHANNEL.size
    expected = name_at + name_bytes + -name_bytes % _ALIGNMENT
    if len(block) != expected:
        raise BadMessage(f"the description should have {expected} bytes, not {len(block)}")
    try:
        sensor = block[name_at : name_at + name_bytes].decode()
    except UnicodeDecodeError:
        raise BadMessage("the sensor id is not UTF-8") from None
    channels = tuple(_channel(*row) for row in _CHANNEL.iter_unpack(block[_LAYOUT.size : name_at]))
    if len({channel.role for channel in channels}) < channel_count:
        raise BadMessage("two channels have the same role")
    rate_hz = Fraction(numerator, denominator)
    return _Description(sensor, rate_hz, channels, _SAMPLE_TYPES[sample_code], float(NS_PER_S / rate_hz))


def _channel(name: bytes, scale: float, offset: float, skew_ns: int, low: float, high: float) -> Channel:
    role = name.rstrip(b"\0").decode("latin-1")
    if role not in ROLES:
        raise BadMessage(f"unknown role {role!r}")
    check_magnitude(scale, f"the scale of {role}")
    check_magnitude(offset, f"the offset of {role}")
    if abs(skew_ns) > NS_PER_S:
        raise BadMessage(f"the skew of {role} is over a second")
    if not low <= high or low == math.inf or high == -math.inf:
        raise BadMessage(f"the clipping levels of {role} are NaN or out of order")
    return Channel(
        role, scale, offset, skew_ns, None if low == -math.inf else low, None if high == math.inf else high
    )
