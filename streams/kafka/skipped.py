"""What a reader gets in place of a batch that gives it no messages."""

from typing import Self

from streams.wire.limits import BadMessage


class Skipped(bytes):
    """The value of a record that stands at a batch's last offset. It holds the batch's first bytes."""

    first_offset: int
    reason: str

    def __new__(cls, head: bytes, first_offset: int, reason: str = "") -> Self:
        self = super().__new__(cls, head)
        self.first_offset, self.reason = first_offset, reason
        return self


class Filler(Skipped):
    """A transaction's marker, or a batch that was aborted. Nothing is lost."""


class Unreadable(Skipped):
    """Messages are lost, and `reason` says which and why."""


def require_readable(value: bytes) -> None:
    if isinstance(value, Unreadable):
        raise BadMessage(value.reason)
