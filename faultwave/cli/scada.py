"""`faultwave scada`."""

import asyncio
import hashlib
import ipaddress
import logging
import os
import re
import signal
import sqlite3
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from faultwave.cli.common import EXIT_USAGE, grid_option, printable, read_grid, say, write_file
from faultwave.cli.console_options import LOOPBACK, data_dir_option
from faultwave.cli.kafka_options import kafka_options
from streams.kafka.settings import KafkaSettings
from streams.problems import InputError
from streams.scada.addresses import MAP_FILE, map_as_csv, settle
from streams.scada.board import Board
from streams.scada.listening import Listener, Network
from streams.scada.store import Store

# Each key names an option, an extra and a module.
_TITLES = {"iec104": "IEC 60870-5-104", "dnp3": "DNP3"}
_USUAL_PORTS = {"iec104": 2404, "dnp3": 20000}
_ADDRESS = re.compile(r"(?:(?P<host>\[.*\]|[^:]*):)?(?P<port>\d{1,5})", re.ASCII)
_LAST_DNP3_ADDRESS = 0xFFEF


def _listener(_context: click.Context, _option: click.Parameter, text: str | None) -> Listener | None:
    if text is None:
        return None
    match = _ADDRESS.fullmatch(text)
    if not match or int(match["port"]) >= 2**16:
        raise click.BadParameter(f"{text!r} is not HOST:PORT, such as {LOOPBACK}:2404")
    host = LOOPBACK if match["host"] in (None, "", "localhost") else match["host"].strip("[]")
    try:
        return Listener(str(ipaddress.ip_address(host)), int(match["port"]))
    except ValueError:
        raise click.BadParameter(f"the host must be an IP address of this machine, not {host!r}") from None


def _peers(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> tuple[Network, ...]:
    try:
        networks = tuple(map(ipaddress.ip_network, texts))
    except ValueError as error:
        raise click.BadParameter(printable(f"{error}. Give one such as 10.1.2.3 or 10.1.2.0/28")) from None
    if any(network.prefixlen == 0 for network in networks):
        raise click.BadParameter("that would let everyone in: list the masters")
    return networks


def _protocol_option(name: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        f"--{name}", metavar="HOST:PORT", callback=_listener, help=f"Serve {_TITLES[name]} here."
    )


@click.command()
@grid_option
@kafka_options()
@_protocol_option("iec104")
@_protocol_option("dnp3")
@click.option(
    "--allow-peer",
    "peers",
    multiple=True,
    metavar="IP[/BITS]",
    callback=_peers,
    help="Let in only these masters. Any host but loopback needs it. May be repeated.",
)
@data_dir_option(False, "Where the queue and the map are kept.  [default: under ~/.local/state/faultwave]")
@click.option(
    "--map",
    "pinned",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Take the lines' blocks of addresses from this CSV file, such as an exported map.",
)
@click.option(
    "--export-map",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the point map as CSV, and stop.",
)
@click.option(
    "--common-address",
    type=click.IntRange(1, 65_534),
    default=1,
    show_default=True,
    help="This station's address in IEC 104.",
)
@click.option(
    "--timed-interrogation/--untimed-interrogation",
    default=True,
    help="Whether IEC 104 answers a general interrogation with time tags (default), or strictly without.",
)
@click.option(
    "--dnp3-address",
    type=click.IntRange(0, _LAST_DNP3_ADDRESS),
    default=1024,
    show_default=True,
    help="This outstation's link address.",
)
@click.option(
    "--dnp3-master",
    type=click.IntRange(0, _LAST_DNP3_ADDRESS),
    default=1,
    show_default=True,
    help="The master's link address.",
)
def scada(
    grid_path: Path,
    kafka: KafkaSettings,
    iec104: Listener | None,
    dnp3: Listener | None,
    peers: tuple[Network, ...],
    data_dir: Path | None,
    pinned: Path | None,
    export_map: Path | None,
    common_address: int,
    timed_interrogation: bool,
    dnp3_address: int,
    dnp3_master: int,
) -> None:
    """Serve each line's last fault to a control centre, as read-only points.

    With neither --iec104 nor --dnp3 it serves both on loopback, on ports 2404 and 20000.
    """
    listeners = {name: at for name, at in (("iec104", iec104), ("dnp3", dnp3)) if at} or {
        name: Listener(LOOPBACK, port) for name, port in _USUAL_PORTS.items()
    }
    for listener in listeners.values():
        if not (peers or ipaddress.ip_address(listener.host).is_loopback):
            raise click.UsageError(f"to listen on {listener}, list each master with --allow-peer")
    if dnp3_address == dnp3_master:
        raise click.UsageError("--dnp3-address and --dnp3-master must differ")
    kinds = {} if export_map else {name: _outstation_kind(name) for name in listeners}
    grid, folder = read_grid(grid_path), data_dir or _usual_folder(kafka)
    try:
        blocks = settle(grid, folder, pinned, lambda text: say(f"warning: {text}"))
        if export_map:
            write_file(export_map, [map_as_csv(grid, blocks)])
            return
        store = Store(folder)
    except InputError as error:
        for problem in error.problems:
            say(f"error: {problem}")
        raise SystemExit(EXIT_USAGE) from None
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("streams.scada").setLevel(logging.INFO)
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    say(f"The point map is {folder / MAP_FILE}")
    details = {"iec104": (common_address, timed_interrogation), "dnp3": (dnp3_address, dnp3_master)}
    try:
        with closing(store):
            board = Board(grid, blocks, store)
            outstations = {
                name: kind(board, replace(listeners[name], peers=peers), *details[name])
                for name, kind in kinds.items()
            }
            asyncio.run(_serve(board, kafka, outstations))
    except sqlite3.Error as error:  # such as a full disk; what was not stored is read again next time
        raise click.ClickException(printable(f"{store.path}: {error}")) from None


def _outstation_kind(name: str) -> Any:
    try:
        return import_module(f"streams.scada.{name}").Outstation
    except ImportError as error:
        raise click.UsageError(
            f"{_TITLES[name]} needs an optional library ({error}). "
            f"Install faultwave with the extra `{name}`; in a checkout: pip install '.[{name}]'"
        ) from None


def _usual_folder(kafka: KafkaSettings) -> Path:
    """One for each cluster and prefix, so that a trial's faults never show in service."""
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111 (no raise)
    cluster = hashlib.sha256(",".join(sorted(kafka.servers)).encode()).hexdigest()[:8]
    return Path(home) / "faultwave" / f"scada-{kafka.prefix}{cluster}"


async def _serve(board: Board, kafka: KafkaSettings, outstations: dict[str, Any]) -> None:
    """Until a signal. A failed feed ends the gateway: dead points must not look current."""
    from streams.scada.feed import Feed, let_trouble_expire

    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with AsyncExitStack() as stack:
        for name, outstation in outstations.items():
            try:
                port = await stack.enter_async_context(outstation.listening())
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno else error
                raise click.ClickException(f"cannot listen on {outstation.listener}: {cause}") from None
            say(f"{_TITLES[name]} is served on {replace(outstation.listener, port=port)}, {outstation}")
        jobs = stop.wait(), Feed(board, kafka).run(), let_trouble_expire(board)
        tasks: list[asyncio.Task[Any]] = [asyncio.create_task(job) for job in jobs]
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for task in done:
            task.result()
