"""The points over DNP3. py1815 gives the session; its own server could not turn peers away without TLS."""

import asyncio
import logging
from collections import deque
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from itertools import groupby

from py1815 import objects
from py1815.application import ObjectHeader, QualifierCode
from py1815.control import CommandStatus
from py1815.events import MAX_INDEX, EventBuffers, EventClass
from py1815.objects import AnalogPoint, AnalogQuality, AnalogVariation, BinaryPoint
from py1815.session import Control, ParameterError, Session, UnknownObject

from processors.model.timebase import NS_PER_MS
from streams.scada.board import Board
from streams.scada.listening import Listener
from streams.scada.outbox import Outbox, Parcel
from streams.scada.points import Reading

logger = logging.getLogger(__name__)

_PROTOCOL = "dnp3"
_CLASS = EventClass.CLASS_1
# The session's buffer is topped up to this from the stored queue. It is about ten fragments.
_BUFFERED_EVENTS = 1000
# A variation without flags would show an invalid value as good, so each is answered with flags.
_ANALOG_VARIATIONS = {0: 1, 1: 1, 2: 2, 3: 1, 4: 2, 5: 5}
_BINARY_VARIATIONS = (0, 1, 2)
_READ_BYTES = 4096
_SHORTEST_WAIT_S = 0.01


class _Refusal:
    def select(self, controls: Sequence[Control]) -> list[CommandStatus]:
        logger.warning("%s: refused a control: the points are read-only", _PROTOCOL)
        return [CommandStatus.NOT_SUPPORTED] * len(controls)

    operate = select


class Outstation:
    def __init__(self, board: Board, listener: Listener, address: int, master: int) -> None:
        self.listener = listener
        self._board = board
        # With room for a change of every point at once, so that it never overflows.
        self._events = EventBuffers(capacity=_BUFFERED_EVENTS + MAX_INDEX + 1)
        self._session = Session(
            self,
            control_provider=_Refusal(),
            events=self._events,
            outstation_address=address,
            master_address=master,
            unsolicited=True,
        )
        self._outbox: Outbox | None = None
        self._unconfirmed: deque[tuple[int, Parcel]] = deque()  # each with the order of its last event
        self._link: asyncio.Task[None] | None = None

    def __str__(self) -> str:
        facts = self._session.facts
        return f"with link address {facts.outstation_address}, for master {facts.master_address}"

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[int]:
        """Gives the port."""
        server = await asyncio.start_server(self._connected, self.listener.host, self.listener.port)
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            server.close()
            if self._link:
                self._link.cancel()
                await asyncio.wait([self._link])

    def _connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        if not (peer and self.listener.admits(_PROTOCOL, peer[0])):
            writer.close()
            return
        if self._link:  # a master that connects anew has given up its last link, perhaps without a word
            self._link.cancel()
        self._link = asyncio.create_task(self._converse(reader, writer))
        self._link.add_done_callback(lambda _: writer.close())

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._session.connection_reset()
        outbox = self._outbox = self._outbox or Outbox(self._board, _PROTOCOL)
        changed = asyncio.Event()
        self._board.watchers.add(changed)
        heard = asyncio.ensure_future(reader.read(_READ_BYTES))
        heard.add_done_callback(lambda _: changed.set())
        try:
            while True:
                changed.clear()
                self._top_up(outbox)
                if heard.done():
                    if not heard.result():
                        return
                    writer.write(self._session.receive(heard.result()))
                    self._release(outbox)
                    self._top_up(outbox)
                    heard = asyncio.ensure_future(reader.read(_READ_BYTES))
                    heard.add_done_callback(lambda _: changed.set())
                writer.write(self._session.initiate())
                await writer.drain()
                due_s = self._session.initiate_after()
                with suppress(TimeoutError):
                    async with asyncio.timeout(None if due_s is None else max(due_s, _SHORTEST_WAIT_S)):
                        await changed.wait()
        except OSError:
            pass  # the master connects again, and gets all that it has not confirmed
        except Exception as error:
            logger.error("%s: closing the link: %r", _PROTOCOL, error)
        finally:
            self._board.watchers.discard(changed)
            heard.cancel()
            await asyncio.gather(heard, return_exceptions=True)

    def _top_up(self, outbox: Outbox) -> None:
        while self._events.total < _BUFFERED_EVENTS and (parcel := outbox.next_parcel()):
            for reading in parcel.readings:
                self._record(reading)
            self._unconfirmed.append((self._events.recorded, parcel))

    def _record(self, reading: Reading) -> None:
        """py1815 makes no event of an unchanged value, but a second fault at one place needs its own time."""
        events, index, time_ms = self._events, reading.address, reading.time_ns // NS_PER_MS
        if reading.is_binary:
            binary = _binary(reading)
            events.prime_binary(index, replace(binary, state=not binary.state))
            events.record_binary(index, binary, event_class=_CLASS, timestamp_ms=time_ms)
        else:
            analog = _analog(reading)
            events.prime_analog(index, replace(analog, value=analog.value + 1))
            events.record_analog(index, analog, event_class=_CLASS, timestamp_ms=time_ms)

    def _release(self, outbox: Outbox) -> None:
        """The session drops an event from its buffer only when the master has confirmed it."""
        waiting, done = self._events.peek(_CLASS, 1), None
        while self._unconfirmed and not (waiting and waiting[0].order <= self._unconfirmed[0][0]):
            _, done = self._unconfirmed.popleft()
        if done:
            outbox.confirm(done)

    def read(self, headers: Sequence[ObjectHeader]) -> bytes:
        return b"".join(self.read_blocks(headers))

    def read_blocks(self, headers: Sequence[ObjectHeader]) -> list[bytes]:
        assert self._outbox
        present = sorted(self._outbox.answer())
        return [block for header in headers for block in _static(header, present)]


def _static(header: ObjectHeader, present: list[Reading]) -> Iterator[bytes]:
    variation = 0
    if header.event_class == 0:
        kinds = [True, False]
    elif header.group == objects.GROUP_BINARY_INPUT and header.variation in _BINARY_VARIATIONS:
        kinds = [True]
    elif header.group == objects.GROUP_ANALOG_INPUT and header.variation in _ANALOG_VARIATIONS:
        kinds, variation = [False], header.variation
    else:
        raise UnknownObject(f"group {header.group} variation {header.variation}")
    for is_binary in kinds:
        asked = _asked(header, [reading for reading in present if reading.is_binary == is_binary])
        for _, numbered in groupby(enumerate(asked), key=lambda pair: pair[1].address - pair[0]):
            run = [reading for _, reading in numbered]
            if is_binary:
                yield objects.binary_range(run[0].address, list(map(_binary, run)))
            else:
                chosen = AnalogVariation(_ANALOG_VARIATIONS[variation])
                yield objects.analog_range(run[0].address, list(map(_analog, run)), variation=chosen)


def _asked(header: ObjectHeader, readings: list[Reading]) -> list[Reading]:
    if header.qualifier is QualifierCode.ALL_OBJECTS:
        return readings
    wanted: range | set[int] = range(header.count or 0)
    if header.indices is not None:
        wanted = set(header.indices)
    elif header.start is not None and header.stop is not None:
        wanted = range(header.start, header.stop + 1)
    if not (found := [reading for reading in readings if reading.address in wanted]):
        raise ParameterError("no such points")
    return found


def _flags(reading: Reading) -> int:
    """These bits are the same for both kinds of point."""
    if reading.is_stale:
        return AnalogQuality.COMM_LOST
    return 0 if reading.value is None else AnalogQuality.ONLINE


def _analog(reading: Reading) -> AnalogPoint:
    return AnalogPoint(reading.value or 0, _flags(reading))


def _binary(reading: Reading) -> BinaryPoint:
    return BinaryPoint(bool(reading.value), _flags(reading))
