"""Keeps a worker from writing once the group may have given its partitions to another.

A worker that was frozen or cut off still believes that it owns them. So it writes only while the broker
has lately answered its heartbeat. What it had already handed to its producer is beyond this check.
"""

import asyncio
import math
import time

_POLL_S = 0.02


class Evicted(Exception):
    """The partitions were taken away while a write waited. Nothing of that write was sent."""


class Lease:
    def __init__(self, length_s: float) -> None:
        self._length_s = length_s
        self._until_s = -math.inf
        self.revoked = False

    def renew(self, asked_s: float) -> None:
        """Counted from when the heartbeat left: its answer may have lain unread. Any thread may call this."""
        self._until_s = asked_s + self._length_s

    async def hold(self) -> None:
        """Return once it is safe to write."""
        while time.monotonic() >= self._until_s:
            if self.revoked:
                raise Evicted
            await asyncio.sleep(_POLL_S)
