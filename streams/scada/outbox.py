"""What one master has yet to be told: the queued faults in order, and then whatever else has changed."""

import logging
import time
from typing import NamedTuple

from streams.scada.board import Board
from streams.scada.points import GATEWAY, QUEUE_OVERFLOWED, Reading

logger = logging.getLogger(__name__)


class Parcel(NamedTuple):
    readings: list[Reading]
    number: int  # of the last queued change that it completes


class Outbox:
    def __init__(self, board: Board, protocol: str) -> None:
        self._board, self._protocol = board, protocol
        self._sent = board.store.confirmed(protocol)
        self._gap_before = 0  # the first change after those that were dropped, until it is confirmed
        self._gap_changed_ns = time.time_ns()
        # A master begins by asking for everything.
        self._told = {reading.address: reading for reading in self._present()}

    def answer(self) -> list[Reading]:
        """Every point, for a master that asks."""
        present = self._present()
        for now in present:
            if self._is_news(now):  # the master may now hold either, so it is sent even if it changes back
                self._told.pop(now.address, None)
        return present

    def next_parcel(self) -> Parcel | None:
        if queued := self._board.store.queued_after(self._sent):
            number, change = queued
            readings = self._board.readings(change.line, change.values, change.time_ns)
            if dropped := number - self._sent - 1:
                logger.warning(
                    "%s: the queue was full, and lost its %d oldest changes", self._protocol, dropped
                )
                self._gap_before, self._gap_changed_ns = number, time.time_ns()
                readings = self._overflow() + readings
            self._sent = number
        else:
            readings = list(filter(self._is_news, self._present()))
        self._told.update((reading.address, reading) for reading in readings)
        return Parcel(readings, self._sent) if queued or readings else None

    def confirm(self, parcel: Parcel) -> None:
        """The master has it, and all before it."""
        self._board.store.confirm(self._protocol, parcel.number)
        if 0 < self._gap_before <= parcel.number:
            self._gap_before, self._gap_changed_ns = 0, time.time_ns()

    def _overflow(self) -> list[Reading]:
        values = {QUEUE_OVERFLOWED: int(self._gap_before > 0)}
        return self._board.readings(GATEWAY, values, self._gap_changed_ns)

    def _present(self) -> list[Reading]:
        return self._overflow() + self._board.present()

    def _is_news(self, now: Reading) -> bool:
        told = self._told.get(now.address)
        return told is None or (now.value, now.is_stale) != (told.value, told.is_stale)
