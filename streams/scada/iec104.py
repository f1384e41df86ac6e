"""The points over IEC 60870-5-104. hat-drivers gives the link and the encoding."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import Any

from hat.drivers import iec104, net
from hat.drivers.iec104.encoder import Encoder
from hat.drivers.iec60870 import apci

from processors.model.timebase import NS_PER_MS
from streams.scada.board import Board
from streams.scada.listening import Listener
from streams.scada.outbox import Outbox, Parcel
from streams.scada.points import Reading

logger = logging.getLogger(__name__)

_PROTOCOL = "iec104"
# From IEC 60870-5-101 and -104: type identifiers, causes of transmission, and an ASDU's layout.
_INTERROGATION, _COUNTER_INTERROGATION, _READ, _CLOCK, _TEST = 100, 101, 102, 103, 107
_SPONTANEOUS, _REQUEST, _ACTIVATION, _CONFIRMATION, _TERMINATION, _WHOLE_STATION = 3, 5, 6, 7, 10, 20
_UNKNOWN_TYPE, _UNKNOWN_CAUSE, _UNKNOWN_STATION, _UNKNOWN_POINT = 44, 45, 46, 47
_COMMANDS = frozenset((*range(45, 52), *range(58, 65), _COUNTER_INTERROGATION, _CLOCK))
_CAUSE_BITS, _NEGATIVE, _TEST_BIT = 0x3F, 0x40, 0x80
_EVERY_STATION = 0xFFFF
_HEADER_BYTES, _ADDRESS_BYTES, _MAX_ASDU_BYTES = 6, 3, 249

_EPOCH = datetime.fromtimestamp(0, UTC)
_ENCODER = Encoder()


class Outstation:
    def __init__(self, board: Board, listener: Listener, station: int, is_answer_timed: bool) -> None:
        self.listener = listener
        self._board, self._station, self._is_answer_timed = board, station, is_answer_timed

    def __str__(self) -> str:
        return f"with common address {self._station}"

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[int]:
        """Gives the port."""
        server = await apci.listen(self._connected, net.TcpAddress(self.listener.host, self.listener.port))
        try:
            yield server.info.addresses[0].port
        finally:
            await server.async_close()

    def _connected(self, link: Any) -> None:
        peer = link.info.remote_addr.host
        if not self.listener.admits(_PROTOCOL, peer):
            link.close()
            return
        transfer: asyncio.Task[None] | None = None

        def switch(is_started: bool) -> None:
            nonlocal transfer
            if is_started and transfer is None:
                transfer = asyncio.create_task(self._transfer(link))  # it ends with the link
            elif transfer and not is_started:
                transfer.cancel()
                transfer = None

        link.register_enabled_cb(switch)
        switch(link.is_enabled)

    async def _transfer(self, link: Any) -> None:
        """From STARTDT to STOPDT. One task sends all, so that an answer never overtakes an older change."""
        outbox, changed = Outbox(self._board, _PROTOCOL), asyncio.Event()
        sent: asyncio.Queue[Parcel] = asyncio.Queue()
        self._board.watchers.add(changed)
        request = asyncio.ensure_future(link.receive())
        confirming = asyncio.ensure_future(_confirm(link, outbox, sent, changed))
        for task in (request, confirming):
            task.add_done_callback(lambda _: changed.set())
        try:
            while not confirming.done():
                changed.clear()
                if parcel := outbox.next_parcel():
                    for reading in parcel.readings:
                        await link.send(self._asdu(reading, _SPONTANEOUS))
                    sent.put_nowait(parcel)
                elif request.done():
                    for asdu in self._answer(bytes(request.result()), outbox):
                        await link.send(asdu)
                    request = asyncio.ensure_future(link.receive())
                    request.add_done_callback(lambda _: changed.set())
                else:
                    await changed.wait()
            confirming.result()
        except ConnectionError:
            link.close()
        except Exception as error:  # the master connects again, and gets all that it has not confirmed
            logger.error("%s: closing the link: %r", _PROTOCOL, error)
            link.close()
        finally:
            self._board.watchers.discard(changed)
            for task in (request, confirming):
                task.cancel()
            await asyncio.gather(request, confirming, return_exceptions=True)

    def _answer(self, request: bytes, outbox: Outbox) -> list[bytes]:
        if len(request) < _HEADER_BYTES + _ADDRESS_BYTES:
            logger.warning("%s: passing over a request that is cut short", _PROTOCOL)
            return []
        kind, cause, originator = request[0], request[2] & _CAUSE_BITS, request[3]
        station = int.from_bytes(request[4:6], "little")
        address, rest = int.from_bytes(request[6:9], "little"), request[9:]

        def mirrored(reply: int, station: int = self._station) -> bytes:
            header = bytes((*request[:2], request[2] & _TEST_BIT | reply, originator))
            return header + station.to_bytes(2, "little") + request[_HEADER_BYTES:]

        if station not in (self._station, _EVERY_STATION):
            logger.warning("%s: refused a request for common address %d", _PROTOCOL, station)
            return [mirrored(_UNKNOWN_STATION | _NEGATIVE, station)]
        if kind not in (_INTERROGATION, _READ, _TEST):
            logger.warning("%s: refused a command of type %d: the points are read-only", _PROTOCOL, kind)
            is_known = kind in _COMMANDS and cause == _ACTIVATION
            return [mirrored((_CONFIRMATION if is_known else _UNKNOWN_TYPE) | _NEGATIVE)]
        if cause != (_REQUEST if kind == _READ else _ACTIVATION):
            return [mirrored(_UNKNOWN_CAUSE | _NEGATIVE)]
        if kind == _TEST:
            return [mirrored(_CONFIRMATION)]
        if kind == _READ:
            found = [
                self._asdu(now, _REQUEST, originator) for now in outbox.answer() if now.address == address
            ]
            return found or [mirrored(_UNKNOWN_POINT | _NEGATIVE)]
        if rest != bytes([_WHOLE_STATION]):  # there are no groups
            return [mirrored(_CONFIRMATION | _NEGATIVE)]
        readings = sorted(outbox.answer(), key=lambda now: (not now.is_binary, now.address))
        asdus = _packed(self._asdu(now, _WHOLE_STATION, originator) for now in readings)
        return [mirrored(_CONFIRMATION), *asdus, mirrored(_TERMINATION)]

    def _asdu(self, reading: Reading, cause: int, originator: int = 0) -> bytes:
        quality = reading.value is None or reading.is_stale, reading.is_stale, False, False
        if reading.is_binary:
            data = iec104.SingleData(
                iec104.SingleValue(reading.value or 0), iec104.IndicationQuality(*quality)
            )
        else:
            value = iec104.FloatingValue(reading.value or 0)
            data = iec104.FloatingData(value, iec104.MeasurementQuality(*quality, False))
        time = _time(reading.time_ns) if cause != _WHOLE_STATION or self._is_answer_timed else None
        message = iec104.DataMsg(False, originator, self._station, reading.address, data, time, cause)
        return b"".join(_ENCODER.encode([message]))


async def _confirm(link: Any, outbox: Outbox, sent: asyncio.Queue[Parcel], changed: asyncio.Event) -> None:
    with suppress(ConnectionError):
        while True:
            parcel = await sent.get()
            while not sent.empty():
                parcel = sent.get_nowait()
            await link.drain(wait_ack=True)
            # A link that is stopped or closing drops frames, and then has none left to wait for.
            if link.is_enabled and link.is_open:
                outbox.confirm(parcel)
                changed.set()  # an overflow may have ended


def _packed(asdus: Iterable[bytes]) -> Iterator[bytes]:
    """hat-drivers gives each point a frame of its own, which is too slow for a large grid."""
    for header, alike in groupby(asdus, key=lambda asdu: asdu[:_HEADER_BYTES]):
        objects = [asdu[_HEADER_BYTES:] for asdu in alike]
        most = (_MAX_ASDU_BYTES - _HEADER_BYTES) // len(objects[0])
        for first in range(0, len(objects), most):
            some = objects[first : first + most]
            yield bytes((header[0], len(some))) + header[2:] + b"".join(some)


def _time(time_ns: int) -> Any:
    """In UTC. The library's own conversion writes the host's local time."""
    at = _EPOCH + timedelta(milliseconds=time_ns // NS_PER_MS)
    return iec104.Time(
        size=iec104.TimeSize.SEVEN,
        milliseconds=at.second * 1000 + at.microsecond // 1000,
        invalid=at.year // 100 != 20,  # the year has two digits
        substituted=False,
        minutes=at.minute,
        summer_time=False,
        hours=at.hour,
        day_of_week=at.isoweekday(),
        day_of_month=at.day,
        months=at.month,
        years=at.year % 100,
    )
