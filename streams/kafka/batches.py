"""Unpacks what a fetch brought, in place of aiokafka's own code.

That code expands a batch without limit, raises at a damaged one for ever, and hides the offsets that
transactions use up. Here every offset is accounted for, by a message or by a `Skipped` batch.
"""

import struct
from collections.abc import Iterator
from typing import Any

import cramjam
import numpy as np
from aiokafka.consumer import fetcher
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.structs import ConsumerRecord

from streams.kafka.settings import MAX_MESSAGE_BYTES
from streams.kafka.skipped import Filler, Skipped, Unreadable

# A few kilobytes can expand to gigabytes. Producers' own defaults are 1 MB and 10,000 messages at most.
MAX_BATCH_BYTES = 4 * MAX_MESSAGE_BYTES
MAX_BATCH_MESSAGES = 100_000

_FRAME = struct.Struct(">qi")  # first offset, and bytes to follow
# First offset, format, attributes, last offset less first, latest time, producer, messages.
_HEADER = struct.Struct(">q8xb4xhi8xqq6xi")
_FORMAT = 2
_CODEC_AT = 22
_CODEC, _BROKER_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_SNAPPY = 2
_STREAM_CODECS: dict[int, Any] = {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}
# Java frames snappy in blocks, and librdkafka does not.
_JAVA_SNAPPY, _JAVA_SNAPPY_HEADER_BYTES = b"\x82SNAPPY\0", 16


class Fetched:
    """One partition's share of a fetch. The broker may have cut the last batch short."""

    def __init__(self, data: bytes) -> None:
        self._data = memoryview(data or b"")

    def size_in_bytes(self) -> int:
        return len(self._data)

    def has_next(self) -> bool:
        return next(iter(self), None) is not None

    def __iter__(self) -> Iterator[memoryview]:
        at = 0
        while at + _HEADER.size <= len(self._data):
            stop = at + max(_FRAME.size + _FRAME.unpack_from(self._data, at)[1], _HEADER.size)
            if stop > len(self._data):
                return
            yield self._data[at:stop]
            at = stop


class Rows(fetcher.PartitionRecords):  # type: ignore[misc]
    next_fetch_offset: int

    def _unpack_records(self) -> Iterator[Any]:
        self._expanded_bytes = messages = 0
        for batch in self._records:
            for row in self._rows(batch):
                if row.offset >= self.next_fetch_offset:
                    self.next_fetch_offset = row.offset + 1
                    messages += 1
                    yield row
            if self._expanded_bytes > MAX_MESSAGE_BYTES or messages > MAX_BATCH_MESSAGES:
                return  # the rest is fetched again

    def _rows(self, batch: memoryview) -> list[Any]:
        first, form, attributes, span, time_ms, producer, count = _HEADER.unpack_from(batch)
        place, time_type, last = self._tp, int(bool(attributes & _BROKER_TIME)), first + span

        def skipped(kind: type[Skipped], start: int, reason: str = "") -> list[Any]:
            value = kind(bytes(batch[: _HEADER.size]), start, reason)
            return [ConsumerRecord(*place, last, time_ms, time_type, None, value, None, -1, len(value), ())]

        self._consume_aborted_up_to(first)
        if attributes & _CONTROL:
            self._aborted_producers.discard(producer)
        try:
            if form != _FORMAT or not (parsed := DefaultRecordBatch(batch)).validate_crc():
                # The header may be what is damaged, and must not send us past good messages.
                last = max(first + min(span, count - 1), first, self.next_fetch_offset)
                raise ValueError("its checksum is wrong" if form == _FORMAT else f"its format is {form}")
            if attributes & _CONTROL or (attributes & _TRANSACTIONAL and producer in self._aborted_producers):
                return skipped(Filler, first)
            if count > MAX_BATCH_MESSAGES:
                raise ValueError(f"it holds over {MAX_BATCH_MESSAGES:,} messages")
            if attributes & _CODEC:
                plain = _expanded(batch, attributes & _CODEC)
                self._expanded_bytes += len(plain)
                parsed = DefaultRecordBatch(plain)
            rows = [self._consumer_record(place, record) for record in parsed]
        except (ValueError, CorruptRecordException) as error:
            reason = f"the batch of offsets {first} to {last} cannot be decoded: {error}"
            return skipped(Unreadable, first, reason)
        reached = rows[-1].offset + 1 if rows else first
        return rows + skipped(Filler, reached) if reached <= last else rows  # compaction took its end


def _expanded(batch: memoryview, codec: int) -> bytes:
    """The same batch without compression."""
    if codec != _SNAPPY and codec not in _STREAM_CODECS:
        raise ValueError(f"its codec, number {codec}, is unknown")
    room: Any = np.empty(MAX_BATCH_BYTES, np.uint8).data  # only the pages that are written cost memory
    packed: Any = batch[_HEADER.size :]
    try:
        if codec == _SNAPPY:
            size = 0
            for block in _snappy_blocks(packed):
                size += cramjam.snappy.decompress_raw_into(block, room[size:])
        else:
            size = _STREAM_CODECS[codec].decompress_into(packed, room)
    except cramjam.DecompressionError as error:
        raise ValueError(f"it is damaged, or expands to over {MAX_BATCH_BYTES >> 20} MiB ({error})") from None
    header = bytearray(batch[: _HEADER.size])
    header[_CODEC_AT] &= ~_CODEC
    return b"".join((header, room[:size]))


def _snappy_blocks(packed: memoryview) -> Iterator[Any]:
    if packed[: len(_JAVA_SNAPPY)] != _JAVA_SNAPPY:
        yield packed
        return
    at = _JAVA_SNAPPY_HEADER_BYTES
    while at < len(packed):
        start = at + 4
        at = start + int.from_bytes(packed[at:start])
        yield packed[start:at]


def take_over_unpacking() -> None:
    """For every consumer of this process: aiokafka has no setting for it."""
    fetcher.MemoryRecords, fetcher.PartitionRecords = Fetched, Rows
