import asyncio
import threading
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest

from processors.model.events import Event
from streams.files.grid.grid_file import load_grid
from streams.files.times import parse_time
from streams.scada import dnp3, iec104
from streams.scada.addresses import own_block, settle
from streams.scada.board import Board
from streams.scada.listening import Listener
from streams.scada.points import BLOCK_SIZE, LINE_POINTS
from streams.scada.store import Store
from tests.kafka.conftest import GRID_PATH, site  # noqa: F401

GRID = load_grid(GRID_PATH)
START_NS = parse_time("2026-07-14T08:15:41.123456789Z")
START_MS = START_NS // 10**6
AT = {name: own_block("L1") * BLOCK_SIZE + point.offset for name, point in LINE_POINTS.items()}


def fault(name, km, after_s=0, revision=1, **more):
    event = Event(name, revision, "fault", START_NS + round(after_s * 1e9), "L1", km, 0.15, phases="BG")
    return replace(event, **more)


def open_board(folder, grid=GRID):
    blocks = settle(grid, folder, None, lambda _: None)
    return Board(grid, blocks, Store(folder))


def take(board, *messages):
    board.take([(message, START_NS + 10**15) for message in messages], {})


class Gateway:
    """Both outstations on a thread of their own, fed by the test in Kafka's place."""

    def __init__(self, folder, grid=GRID, peers=(), is_answer_timed=True):
        self._loop, self._stack, self.ports = asyncio.new_event_loop(), AsyncExitStack(), {}
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

        async def start():
            self.board = open_board(folder, grid)
            self._stack.callback(self.board.store.close)
            self.board.set_live(True)
            listener = Listener("127.0.0.1", 0, peers)
            for name, outstation in (
                ("iec104", iec104.Outstation(self.board, listener, 1, is_answer_timed)),
                ("dnp3", dnp3.Outstation(self.board, listener, 1024, 1)),
            ):
                self.ports[name] = await self._stack.enter_async_context(outstation.listening())

        self._run(start())

    def _run(self, job):
        return asyncio.run_coroutine_threadsafe(job, self._loop).result(60)

    def call(self, function, *args):
        async def job():
            return function(*args)

        return self._run(job())

    def take(self, *messages):
        self.call(take, self.board, *messages)

    def confirmed(self, protocol):
        return self.call(self.board.store.confirmed, protocol)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._run(self._stack.aclose())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


@pytest.fixture
def gateway(tmp_path):
    with Gateway(tmp_path) as gateway:
        yield gateway


@pytest.fixture(autouse=True)
def _state_in_the_tests_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
