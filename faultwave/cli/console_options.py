"""What the commands that open the console, or read its store, share."""

import os
import sqlite3
import sys
import threading
import webbrowser
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import click

from faultwave.cli.common import EXIT_USAGE, printable, say
from streams.problems import InputError

if TYPE_CHECKING:
    from faultwave.console.routes import Console
    from faultwave.console.store import Store

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 8470

port_option = click.option(
    "--port",
    type=click.IntRange(0, 65_535),
    default=DEFAULT_PORT,
    show_default=True,
    help="The console's port; 0 takes any that is free.",
)
units_option = click.option(
    "--units", type=click.Choice(["km", "mi"]), help="For distances shown.  [default: the grid file's, or km]"
)


def data_dir_option(required: bool, text: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        "--data-dir", required=required, type=click.Path(file_okay=False, path_type=Path), help=text
    )


@contextmanager
def opened_store(folder: Path | None, create: bool = True) -> Iterator["Store"]:
    """With no folder, a store that lasts as long as the command."""
    from faultwave.console.store import Store

    with TemporaryDirectory(prefix="faultwave-") as scratch:
        try:
            store = Store(folder or Path(scratch), create)
        except InputError as error:
            say(f"error: {error}")
            raise SystemExit(EXIT_USAGE) from None
        try:
            yield store
        except sqlite3.Error as error:  # such as a full disk; what was not stored is read again next time
            raise click.ClickException(printable(f"{store.path}: {error}")) from None


def show_console(
    console: "Console", host: str, port: int, *jobs: Callable[[], Awaitable[None]], page: str | None = None
) -> None:
    """Until Ctrl-C. With a `page`, a person at a terminal gets it in their browser."""
    import asyncio

    from faultwave.console.server import run_console

    def ready(address: str) -> None:
        say(f"The console is at {address}{page or ''} (Ctrl-C stops it)")
        has_desktop = sys.platform != "linux" or "DISPLAY" in os.environ or "WAYLAND_DISPLAY" in os.environ
        if page is not None and has_desktop and sys.stderr.isatty():
            threading.Thread(target=webbrowser.open, args=(address + page,), daemon=True).start()

    try:
        asyncio.run(run_console(console, host, port, ready, *jobs))
    except OSError as error:
        raise click.ClickException(
            printable(f"cannot serve on {host} port {port}: {error.strerror or error}")
        ) from None
