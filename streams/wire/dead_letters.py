"""What could not be used: where it is, why, and how it starts."""

from base64 import b64encode
from dataclasses import dataclass

from streams.wire.documents import DocumentFormat

# Enough to recognise a message. The whole of it stays at its origin.
_KEPT_BYTES = 256
_KEPT_REASON_CHARS = 2000


@dataclass(frozen=True, slots=True)
class DeadLetter:
    stage: str
    topic: str
    partition: int
    offset: int
    key: str | None
    reason: str
    size_bytes: int
    head_base64: str


_FORMAT = DocumentFormat("dead_letter", DeadLetter)


def encode_dead_letter(
    stage: str, origin: tuple[str, int, int], key: bytes | None, value: bytes, reason: str
) -> bytes:
    """`origin` is the topic, partition and offset."""
    key_text = None if key is None else key[:_KEPT_BYTES].decode(errors="backslashreplace")
    head = b64encode(value[:_KEPT_BYTES]).decode()
    return _FORMAT.encode(DeadLetter(stage, *origin, key_text, reason[:_KEPT_REASON_CHARS], len(value), head))
