"""The archive file: topic messages in checked frames. docs/operations.md gives it byte by byte."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from streams.kafka.settings import ARRIVALS, CAPTURES, LOCATIONS, MAX_MESSAGE_BYTES, WAVEFORMS
from streams.problems import InputError, Problem
from streams.replay.selection import SOURCES, Message, Report, TimeRange
from streams.wire.documents import DocumentFormat, decode_document
from streams.wire.limits import BadMessage

MAGIC = b"FWAR"
VERSION = 1

_START = struct.Struct("<4sI")
_MARK = b"\xf7FWfr\x00\r\n"
_FRAME = struct.Struct("<8sIIII")  # mark, kind, bytes of key, bytes of value, CRC-32 of key and value
_CHECK = struct.Struct("<I")  # of the frame's head, so that a damaged length is never believed
_CONTENTS, _END = "contents", "end"
_KINDS = (_CONTENTS, _END, WAVEFORMS, CAPTURES, ARRIVALS, LOCATIONS)
_SEARCH_BYTES = 1 << 16


@dataclass(frozen=True, slots=True)
class Contents:
    source: str
    times: TimeRange


_CONTENTS_FORMAT = DocumentFormat("archive", Contents)


def write_archive(file: BinaryIO, contents: Contents, messages: Iterable[Message]) -> None:
    file.write(_START.pack(MAGIC, VERSION))
    _write_frame(file, Message(_CONTENTS, b"", _CONTENTS_FORMAT.encode(contents)))
    for message in messages:
        _write_frame(file, message)
    _write_frame(file, Message(_END, b"", b""))


def _write_frame(file: BinaryIO, message: Message) -> None:
    body = message.key + message.value
    head = _FRAME.pack(
        _MARK, _KINDS.index(message.topic), len(message.key), len(message.value), zlib.crc32(body)
    )
    file.writelines((head, _CHECK.pack(zlib.crc32(head)), body))


def read_contents(path: Path) -> Contents:
    """Raises `InputError` for a file that is no archive of a known version."""
    for message in _frames(path, lambda _: None):  # `read_archive` reports the damage
        if message.topic == _CONTENTS:
            try:
                contents: Contents = decode_document(message.value, _CONTENTS_FORMAT)
            except BadMessage as error:
                raise InputError(Problem(message.source, message.place, str(error))) from None
            if contents.source in SOURCES:
                return contents
        if message.topic in (WAVEFORMS, CAPTURES):
            return Contents(message.topic, TimeRange())
    return Contents(ARRIVALS, TimeRange())


def read_archive(path: Path, report: Report) -> Iterator[Message]:
    """Every message that is intact. Damage is reported, and reading goes on at the next frame."""
    last = None
    for message in _frames(path, report):
        last = message.topic
        if last not in (_CONTENTS, _END):
            yield message
    if last != _END:
        report(Problem(str(path), "", "its end is missing, so it may have been cut short"))


def _frames(path: Path, report: Report) -> Iterator[Message]:
    try:
        with path.open("rb") as file:
            _check_start(file.read(_START.size), path)
            while file.peek(1):
                at = file.tell()
                if frame := _read_frame(file):
                    yield frame._replace(source=str(path), place=f"byte {at}")
                else:
                    resume = _seek_mark(file, at + 1)
                    report(Problem(str(path), f"bytes {at} to {resume}", "damaged, and passed over"))
    except OSError as error:
        raise InputError(Problem(str(path), "", f"cannot be read: {error.strerror or error}")) from None


def _check_start(start: bytes, path: Path) -> None:
    if len(start) < _START.size or not start.startswith(MAGIC):
        cause = "not an archive from `faultwave archive`. For records, use `faultwave locate`."
    elif (version := _START.unpack(start)[1]) != VERSION:
        cause = f"unknown archive version {version}; this release reads version {VERSION}"
    else:
        return
    raise InputError(Problem(str(path), "", cause))


def _read_frame(file: BinaryIO) -> Message | None:
    head = file.read(_FRAME.size)
    if file.read(_CHECK.size) != _CHECK.pack(zlib.crc32(head)):
        return None
    mark, kind, key_bytes, value_bytes, checksum = _FRAME.unpack(head)
    if mark != _MARK or kind >= len(_KINDS) or key_bytes + value_bytes > MAX_MESSAGE_BYTES:
        return None
    body = file.read(key_bytes + value_bytes)
    return Message(_KINDS[kind], body[:key_bytes], body[key_bytes:]) if zlib.crc32(body) == checksum else None


def _seek_mark(file: BinaryIO, at: int) -> int:
    """Go to the next frame's mark, or to the end."""
    while True:
        file.seek(at)
        block = file.read(_SEARCH_BYTES)
        if (found := block.find(_MARK)) >= 0:
            return file.seek(at + found)
        if len(block) < _SEARCH_BYTES:
            return file.tell()
        at += _SEARCH_BYTES - len(_MARK)
