"""A console, started as a user starts it, over the records of two simulated faults."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from faultwave.examples import REGION

FAULTWAVE = Path(sys.executable).parent / "faultwave"

# In place of the tower nearest to the first fault.
HOSTILE = "=1+1</script><img src=x onerror=document.body.remove()>"


def faultwave(*args):
    return subprocess.run([FAULTWAVE, *map(str, args)], capture_output=True, text=True, timeout=120)


class Served:
    def __init__(self, *args, **environment):
        self.process = subprocess.Popen(
            [FAULTWAVE, *map(str, args), "--port", "0"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | environment,
        )
        said = ""
        while not (found := re.search(r"console is at (http://[^/]+/)(\S*)", said)):
            line = self.process.stderr.readline()
            assert line, said
            said += line
        self.url, self.first_page = found.groups()

    def ask(self, route, body=None, **headers):
        """The status and the text."""
        data = None if body is None else json.dumps(body).encode()
        request = Request(self.url + route, data, {"Content-Type": "application/json"} | headers)
        try:
            with build_opener(ProxyHandler({})).open(request, timeout=60) as response:
                return response.status, response.read().decode("utf-8-sig")
        except HTTPError as error:
            return error.code, error.read().decode()

    def get(self, route):
        status, text = self.ask(route)
        assert status == 200, text
        return json.loads(text)

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)


@pytest.fixture
def served():
    started = []

    def start(*args, **environment):
        started.append(Served(*args, **environment))
        return started[-1]

    yield start
    for one in started:
        one.process.kill()
        one.process.communicate()


@pytest.fixture(scope="session")
def located(tmp_path_factory):
    """A folder with the grid, the records, and all that `locate` writes from them."""
    folder = shutil.copytree(REGION.parent, tmp_path_factory.mktemp("console") / "region")
    towers, grid = folder / "Alder-Birch.csv", folder / "grid.toml"
    towers.write_text(towers.read_text().replace("AB-049", HOSTILE))
    faults = ("--fault", "Alder-Birch:20.1:BG", "--fault", "Cedar-Eyot:40:AG")
    assert faultwave("simulate", "--grid", grid, *faults, "--out", folder / "records").returncode == 0
    result = faultwave(
        *("locate", "--grid", grid, folder / "records", "--units", "mi", "--data-dir", folder / "store"),
        *(
            "--csv",
            folder / "events.csv",
            "--geojson",
            folder / "events.geojson",
            "--report",
            folder / "reports",
        ),
    )
    assert result.returncode == 0, result.stderr
    (folder / "table.txt").write_text(result.stdout)
    return folder


@pytest.fixture
def stored(located, tmp_path):
    """The options that open a copy of that store."""
    return (
        "--grid",
        located / "grid.toml",
        "--data-dir",
        shutil.copytree(located / "store", tmp_path / "store"),
    )
