"""Three brokers on this machine, each of which can be signalled and restarted alone."""

import os
import socket
import subprocess
from pathlib import Path

from benchmarks.resilience.cluster import KAFKA_SCRIPT

BROKERS = 3
# Below the ports that systems hand out to clients, one of which could take that of a broker that is out.
_FIRST_PORTS = range(31500, 31600, 10)


class Brokers:
    def __init__(self, folder: Path) -> None:
        port = next(first for first in _FIRST_PORTS if all(map(_is_free, range(first, first + BROKERS))))
        self.address = ",".join(f"127.0.0.1:{port + index}" for index in range(BROKERS))
        self._folder = folder
        self._options = ["--brokers", str(BROKERS), "--port", str(port), "--dir", str(folder)]

    def start(self, *options: str) -> None:
        self._script("start", *options)

    def stop(self, *options: str) -> None:
        self._script("stop", *options)

    def signal(self, node: int, number: int) -> None:
        os.kill(int((self._folder / f"broker-{node}" / "pid").read_text()), number)

    def restart(self, node: int) -> None:
        self.stop("--only", str(node))  # waits until a killed broker has gone
        self.start("--only", str(node))

    def _script(self, action: str, *options: str) -> None:
        done = subprocess.run(
            [KAFKA_SCRIPT, action, *self._options, *options], capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(done.stderr)


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0
