"""Two masters that share no code with the outstations: lib60870 through c104, and opendnp3."""

import time
from datetime import UTC
from typing import NamedTuple

import c104
import opendnp3 as dnp

PATIENCE_S = 60


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


class Heard(NamedTuple):
    address: int
    value: float
    quality: str  # good, invalid or stale
    time_ms: int | None
    unasked: bool


class Master:
    def __init__(self):
        self.heard = []

    def last(self, address):
        return next((heard for heard in reversed(self.heard) if heard.address == address), None)

    def shows(self, address, value, quality="good"):
        return until(lambda: (heard := self.last(address)) and heard[1:3] == (value, quality) and heard)

    def changes(self, address):
        """The good values that came as events, each with its time."""
        found = (heard for heard in self.heard if heard.address == address and heard.unasked)
        return [(heard.value, heard.time_ms) for heard in found if heard.quality == "good"]

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()  # or its thread would crash the interpreter at exit
            raise
        return self

    def __exit__(self, *_):
        self.close()


class Iec104Master(Master):
    def __init__(self, port):
        super().__init__()
        self.client = c104.Client(tick_rate_ms=50, command_timeout_ms=5000)
        self.link = self.client.add_connection(ip="127.0.0.1", port=port, init=c104.Init.MUTED)
        self.link.protocol_parameters.confirm_interval = 1
        self.station = self.link.add_station(common_address=1)

        def receive(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            quality = "good" if point.quality.is_good() else "invalid"
            if point.quality.value & c104.Quality.NonTopical.value:
                quality = "stale"
            # c104 gives the fields as they were sent, with no zone.
            at = point.recorded_at
            time_ms = at and round(at.replace(tzinfo=UTC).timestamp() * 1000)
            unasked = message.cot == c104.Cot.SPONTANEOUS
            self.heard.append(Heard(point.io_address, float(point.value), quality, time_ms, unasked))
            return c104.ResponseState.NONE

        def add(client: c104.Client, station: c104.Station, io_address: int, point_type: c104.Type) -> None:
            station.add_point(io_address=io_address, type=point_type).on_receive(callable=receive)

        self.client.on_new_point(callable=add)

    def start(self):
        self.client.start()
        # Left to itself, c104 now and then forgets to send STARTDT.
        until(lambda: self.link.state == c104.ConnectionState.OPEN_MUTED)
        self.link.unmute()
        until(lambda: self.link.state == c104.ConnectionState.OPEN)
        self.ask()

    def ask(self):
        before = len(self.heard)
        assert self.link.interrogation(common_address=1)
        until(lambda: any(not heard.unasked for heard in self.heard[before:]))

    def close(self):
        self.client.stop()


class _Values(dnp.ISOEHandler):
    def __init__(self, heard):
        super().__init__()
        self._heard = heard

    def BeginFragment(self, info):
        pass

    def EndFragment(self, info):
        pass

    def Process(self, info, values):
        for item in values:
            flags, is_event = item.value.flags.value, info.isEventVariation
            quality = "good" if flags & 1 else "stale" if flags & 4 else "invalid"
            time_ms = item.value.time.value if is_event else None
            self._heard.append(Heard(item.index, float(item.value.value), quality, time_ms, is_event))


class _Application(dnp.IMasterApplication):
    def __init__(self):
        super().__init__()
        self.results = []

    def OnTaskComplete(self, info):
        self.results.append((info.type, info.result))


class Dnp3Master(Master):
    """It polls once, at the start. All else must come unsolicited."""

    def __init__(self, port):
        super().__init__()
        self.values, self.application = _Values(self.heard), _Application()
        self.manager = dnp.DNP3Manager(1)
        hosts = [dnp.IPEndpoint("127.0.0.1", port)]
        self.channel = self.manager.AddTCPClient(
            "link", dnp.LogLevels(0), dnp.ChannelRetry.Default(), hosts, "127.0.0.1", None
        )
        settings = dnp.MasterStackConfig()
        settings.link.LocalAddr, settings.link.RemoteAddr = 1, 1024
        self.master = self.channel.AddMaster("master", self.values, self.application, settings)

    def start(self):
        self.master.Enable()
        until(lambda: any(not heard.unasked for heard in self.heard))

    def ask(self):
        before = len(self.heard)
        self.master.ScanClasses(dnp.ClassField.AllClasses(), self.values)
        until(lambda: any(not heard.unasked for heard in self.heard[before:]))

    def close(self):
        self.manager.Shutdown()


MASTERS = {"iec104": Iec104Master, "dnp3": Dnp3Master}
