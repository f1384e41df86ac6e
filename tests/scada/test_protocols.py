"""Each outstation against an independent master."""

import ipaddress
import socket
from dataclasses import replace

import c104
import opendnp3 as dnp
import pytest
from py1815 import link

from processors.monitoring.health import Health
from streams.scada import store
from tests.scada.conftest import AT, GRID, START_MS, START_NS, Gateway, fault
from tests.scada.masters import MASTERS, Dnp3Master, Iec104Master, until

each_protocol = pytest.mark.parametrize("protocol", MASTERS)
STARTDT = bytes.fromhex("680407000000")


def connect(gateway, protocol):
    return MASTERS[protocol](gateway.ports[protocol])


def plain_link(gateway, protocol):
    return socket.create_connection(("127.0.0.1", gateway.ports[protocol]), timeout=30)


def dnp3_request(text):
    return link.build(0xC4, destination=1024, source=1, payload=bytes.fromhex("c0" + text))


def read_until(peer, wanted):
    received = b""
    while not wanted(received):
        more = peer.recv(4096)
        assert more
        received += more
    return received


def dnp3_payloads(received):
    return [frame.payload for frame in link.FrameReader().feed(received)]


@each_protocol
def test_a_fault_its_revision_a_repeat_and_a_withdrawal_come_unasked(gateway, protocol):
    with connect(gateway, protocol) as master:
        master.shows(AT["fault_count"], 0)
        master.shows(AT["distance_from"], 0, "invalid")
        gateway.take(fault("a", 40.1, flags=("preliminary",)))
        master.shows(AT["fault_count"], 1)
        expected = [40_100, 59_900, 150, 10, 0, 0, 0, 1, 1, 1]
        assert [master.last(address)[1:3] for address in AT.values()] == [(one, "good") for one in expected]
        gateway.take(fault("a", 40.0, revision=2), fault("b", 40.0, 60, reclose="failed", medium="cable"))
        master.shows(AT["fault_count"], 2)
        times = [START_MS, START_MS, START_MS + 60_000]
        assert master.changes(AT["distance_from"]) == list(zip([40_100, 40_000, 40_000], times, strict=True))
        assert master.changes(AT["fault_count"]) == list(zip([1, 1, 2], times, strict=True))
        assert master.changes(AT["permanent"])[-1] == master.changes(AT["in_cable"])[-1] == (1, times[-1])
        gateway.take(fault("b", None, 60, revision=2, kind="retracted"))
        assert master.shows(AT["distance_to"], 0, "invalid").unasked


@each_protocol
def test_health_and_the_loss_of_kafka_come_unasked_and_in_answers(gateway, protocol):
    gateway.take(fault("a", 40.0))
    with connect(gateway, protocol) as master:
        gateway.take(Health("W", "silent", "begins", START_NS, ""))
        assert master.shows(AT["sensors_healthy"], 0).time_ms == START_MS
        gateway.call(gateway.board.set_live, False)
        assert master.shows(AT["distance_from"], 40_000, "stale").unasked
        master.shows(AT["fault_count"], 1, "stale")
        master.ask()
        until(lambda: not master.last(AT["fault_count"]).unasked)
        assert {master.last(address).quality for address in AT.values()} == {"stale"}
        master.shows(1, 0)
        gateway.call(gateway.board.set_live, True)
        assert master.shows(AT["distance_from"], 40_000).time_ms == START_MS


@each_protocol
def test_faults_wait_for_a_master_that_is_away_and_are_released_once_confirmed(tmp_path, protocol):
    count = 150  # more than the DNP3 session's buffer holds
    with Gateway(tmp_path) as gateway:
        gateway.take(*(fault(f"f{n}", n / 2, n) for n in range(count)))
    with Gateway(tmp_path) as gateway, connect(gateway, protocol) as master:
        until(lambda: gateway.confirmed(protocol) == count)
        until(lambda: len(master.changes(AT["fault_count"])) == count)
        assert master.changes(AT["distance_from"]) == [(500 * n, START_MS + 1000 * n) for n in range(count)]
    with Gateway(tmp_path) as gateway, connect(gateway, protocol) as master:
        master.shows(AT["fault_count"], count)
        assert master.changes(AT["distance_from"]) == []


@each_protocol
def test_what_was_sent_on_a_link_that_dropped_is_sent_again(gateway, protocol):
    gateway.take(fault("a", 40.0))
    with plain_link(gateway, protocol) as peer:
        if protocol == "iec104":
            peer.sendall(STARTDT)
            read_until(peer, lambda received: AT["fault_count"].to_bytes(3, "little") in received)
        else:
            peer.sendall(
                dnp3_request("d000") + dnp3_request("c1013c0206")
            )  # confirm the restart; read class 1
            metres = (40_000).to_bytes(4, "little")
            read_until(peer, lambda received: metres in b"".join(dnp3_payloads(received)))
    gateway.take(fault("b", 70.0, 5))
    assert gateway.confirmed(protocol) == 0
    with connect(gateway, protocol) as master:
        until(lambda: len(master.changes(AT["distance_from"])) == 2)
        assert master.changes(AT["distance_from"]) == [(40_000, START_MS), (70_000, START_MS + 5000)]


def test_a_stopped_iec104_link_keeps_its_faults(gateway):
    with connect(gateway, "iec104") as master:
        master.link.mute()
        until(lambda: not gateway.board.watchers)
        gateway.take(fault("a", 40.0))
        assert gateway.confirmed("iec104") == 0
        master.link.unmute()
        assert master.shows(AT["distance_from"], 40_000).unasked


@each_protocol
def test_a_full_queue_drops_its_oldest_and_says_so(gateway, protocol, monkeypatch):
    monkeypatch.setattr(store, "MAX_QUEUED", 2)
    gateway.take(*(fault(f"f{n}", n, n) for n in range(5)))
    with connect(gateway, protocol) as master:
        until(lambda: [value for value, _ in master.changes(2)] == [1, 0])
        assert [value for value, _ in master.changes(AT["fault_count"])] == [4, 5]


@each_protocol
def test_a_large_grid_is_answered_whole(tmp_path, protocol):
    lines = {f"L{n}": replace(GRID.lines["L1"], id=f"L{n}") for n in range(60)}
    with Gateway(tmp_path, replace(GRID, lines=lines)) as gateway, connect(gateway, protocol) as master:
        until(lambda: len({heard.address for heard in master.heard}) == 603)


def test_iec104_refuses_controls_set_points_and_the_clock(gateway):
    with Iec104Master(gateway.ports["iec104"]) as master:
        replies = []

        def note(connection: c104.Connection, data: bytes) -> None:
            replies.append(data)

        master.link.on_receive_raw(callable=note)
        kinds = ("C_SC_NA_1", "C_DC_TA_1", "C_RC_NA_1", "C_SE_NC_1", "C_SE_TA_1", "C_BO_NA_1")
        for address, kind in enumerate(kinds, 100):
            point = master.station.add_point(io_address=address, type=getattr(c104.Type, kind))
            assert not point.transmit(cause=c104.Cot.ACTIVATION)
        assert not master.link.clock_sync(common_address=1)
        assert not master.link.interrogation(common_address=2)
        refused = until(
            lambda: len(found := [r for r in replies if len(r) > 6 and r[8] & 0x40]) == 8 and found
        )
        assert [reply[6] for reply in refused] == [45, 59, 47, 50, 61, 51, 103, 100]
        master.ask()


def test_iec104_can_answer_without_time_tags(tmp_path):
    with Gateway(tmp_path, is_answer_timed=False) as gateway, connect(gateway, "iec104") as master:
        assert master.shows(AT["fault_count"], 0).time_ms is None
        assert master.station.get_point(AT["fault_count"]).type == c104.Type.M_ME_NC_1


def test_dnp3_refuses_controls_and_set_points(gateway):
    with Dnp3Master(gateway.ports["dnp3"]) as master:
        statuses = []
        for operate in (master.master.DirectOperate, master.master.SelectAndOperate):
            for command in (
                dnp.ControlRelayOutputBlock(dnp.OperationType.LATCH_ON),
                dnp.AnalogOutputInt32(7),
            ):
                operate(
                    command, AT["fault_count"], lambda result: statuses.append(result.to_list()[0].status)
                )
        until(lambda: len(statuses) == 4)
        assert set(statuses) == {dnp.CommandStatus.NOT_SUPPORTED}


@pytest.mark.parametrize(
    "request_",
    ["0232010701010203040506", "18", "0d", "0e", "09140006"],
    ids=["time", "lan", "cold", "warm", "clear"],
)
def test_dnp3_refuses_the_clock_restarts_and_freezes(gateway, request_):
    with plain_link(gateway, "dnp3") as peer:
        peer.sendall(dnp3_request("c1" + request_))
        received = read_until(peer, lambda received: any(one[2] == 0x81 for one in dnp3_payloads(received)))
    (response,) = [payload for payload in dnp3_payloads(received) if payload[2] == 0x81]
    assert response[4] & 0b11  # function not supported, or object unknown


def test_dnp3_answers_a_range(gateway):
    gateway.take(fault("a", 40.0))
    with connect(gateway, "dnp3") as master:
        until(lambda: not master.last(AT["fault_count"]).unasked)
        master.heard.clear()
        master.master.ScanRange(
            dnp.GroupVariationID(30, 0), AT["distance_to"], AT["uncertainty"], master.values
        )
        until(lambda: len(master.heard) >= 2)
        assert [heard.value for heard in master.heard] == [60_000, 150]


@each_protocol
@pytest.mark.parametrize(("peers", "is_admitted"), [("127.0.0.2", False), ("127.0.0.0/30", True)])
def test_only_listed_peers_are_let_in(tmp_path, protocol, peers, is_admitted):
    with Gateway(tmp_path, peers=(ipaddress.ip_network(peers),)) as gateway:
        gateway.take(fault("a", 40.0))
        with plain_link(gateway, protocol) as peer:
            try:
                peer.sendall(STARTDT if protocol == "iec104" else dnp3_request("c1013c0106"))
                received = peer.recv(4096)
            except ConnectionError:
                received = b""
        assert bool(received) == is_admitted
