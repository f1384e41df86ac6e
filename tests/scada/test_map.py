"""Addresses, the exported map and the command's options."""

import csv
import socket
import subprocess
import sys
from dataclasses import replace

import pytest
from click.testing import CliRunner

from faultwave.cli import main
from streams.scada.addresses import assign, own_block, read_map, settle
from tests.kafka.conftest import GRID_PATH
from tests.scada.conftest import GRID


def with_lines(*names):
    return replace(GRID, lines={name: replace(GRID.lines["L1"], id=name) for name in names})


def blocks(folder, *names, pinned=None, warn=lambda _: None):
    return settle(with_lines(*names), folder, pinned, warn)


def rivals():
    """Two ids that ask for one block, in sorted order."""
    seen = {}
    for name in (f"L{number}" for number in range(1000)):
        if (other := seen.setdefault(own_block(name), name)) != name:
            return sorted((other, name))
    raise AssertionError


@pytest.fixture
def scada():
    """No command here gets as far as Kafka. The broker is a port of ours on which nothing listens."""
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        common = ["scada", "--grid", str(GRID_PATH), "--broker", f"127.0.0.1:{unused.getsockname()[1]}"]

        def run(*args):
            return CliRunner().invoke(main, [*common, *map(str, args)])

        run.common = common
        yield run


def test_a_block_follows_from_the_id_alone(tmp_path):
    assert blocks(tmp_path / "one", "L1") == {"L1": 6271}
    assert blocks(tmp_path / "state lost", "Z", "L1", "A")["L1"] == 6271


def test_a_new_rival_moves_nobody_and_a_removed_line_keeps_its_block(tmp_path):
    new, old = rivals()
    warnings = []
    first = blocks(tmp_path, old)
    both = blocks(tmp_path, new, warn=warnings.append)
    assert both[old] == first[old] != both[new]
    assert "--map" in warnings[0]
    assert blocks(tmp_path, old, new) == both
    assert blocks(tmp_path / "second gateway", new, old, pinned=tmp_path / "points.csv") == both


def test_a_pinned_block_displaces_a_stored_one_aloud():
    warnings = []
    found = assign(["A", "B"], {"A": 5}, {"B": 5}, warnings.append)
    assert found == {"A": own_block("A"), "B": 5}
    assert "moves line A from block 5" in warnings[0]


def test_users_text_stays_text_and_is_read_back(tmp_path):
    names = ["=1+1", " @x", "'quoted", 'a,"b"\nc', "Øst {from_bus}", "-7"]
    written = blocks(tmp_path, *names)
    with (tmp_path / "points.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert not [cell for cell in cells if cell.strip().startswith(("=", "+", "-", "@"))]
    assert read_map(tmp_path / "points.csv") == written


def test_a_map_is_read_as_a_spreadsheet_saves_it_and_a_stranger_in_it_is_named(tmp_path):
    (tmp_path / "own.csv").write_bytes("Our points\r\nLine;Block\r\nMühle;3\r\nLL1;4\r\n".encode("cp1252"))
    warnings = []
    found = blocks(tmp_path, "Mühle", "L1", pinned=tmp_path / "own.csv", warn=warnings.append)
    assert found == {"Mühle": 3, "LL1": 4, "L1": own_block("L1")}
    (warning,) = warnings
    assert "'LL1', which is not in the grid file" in warning


def test_an_id_with_spaces_around_it_keeps_its_block(tmp_path):
    assert blocks(tmp_path, " L1 ") == blocks(tmp_path, " L1 ") == {" L1 ": own_block(" L1 ")}


def test_the_export_lists_every_point_at_the_pinned_block(scada, tmp_path):
    (tmp_path / "own.csv").write_text("line,block\nL1,3\n")
    assert scada("--map", tmp_path / "own.csv", "--export-map", tmp_path / "map.csv").exit_code == 0
    rows = list(csv.DictReader((tmp_path / "map.csv").read_text("utf-8-sig").splitlines()))
    assert [int(row["address"]) for row in rows] == [1, 2, 9, *range(30, 40)]
    assert rows[4]["meaning"] == "Distance of the last fault from East"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,block\nL1,3\n", "needs the columns"),
        ("line,block\nL1,0\n", "row 2: the block must be"),
        ("line,block\nL1\n", "row 2: the block must be"),
        ("line,block\nL1,3\nL2,3\n", "row 3: block 3 already belongs to line L1"),
        ("line,block\nL1,3\nL1,4\n", "row 3: line L1 already has block 3"),
    ],
)
def test_a_bad_map_is_named(scada, tmp_path, text, message):
    (tmp_path / "own.csv").write_text(text)
    result = scada("--map", tmp_path / "own.csv", "--export-map", tmp_path / "map.csv")
    assert result.exit_code == 2
    assert f"own.csv: {message}" in result.output


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--iec104", "0.0.0.0:2404"], "list each master with --allow-peer"),
        (["--dnp3", "[::]:20000"], "list each master with --allow-peer"),
        (["--allow-peer", "0.0.0.0/0"], "would let everyone in"),
        (["--allow-peer", "control-room"], "such as 10.1.2.3"),
        (["--dnp3", "127.0.0.1"], "is not HOST:PORT"),
        (["--dnp3", "127.0.0.1:70000"], "is not HOST:PORT"),
        (["--dnp3-address", "1"], "must differ"),
    ],
)
def test_bad_options_are_refused(scada, tmp_path, args, message):
    result = scada(*args, "--export-map", tmp_path / "map.csv")  # so that a broken guard opens no port
    assert (result.exit_code, message in result.output) == (2, True), result.output


def test_a_port_in_use_is_named(scada):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for option in ("--iec104", "--dnp3"):
            result = scada(option, taken.getsockname()[1])
            assert result.exit_code == 1
            assert f"cannot listen on 127.0.0.1:{taken.getsockname()[1]}" in result.output


def test_without_the_extras_only_serving_fails(scada):
    script = (
        "import sys; sys.modules.update(hat=None, py1815=None)\n"
        "from faultwave.cli import COMMANDS, main\n"
        "[main.get_command(None, name) for name in COMMANDS]; main()"
    )
    argv = [sys.executable, "-c", script, *scada.common, "--dnp3", "0"]
    result = subprocess.run(argv, capture_output=True, text=True, timeout=60)
    assert result.returncode == 2
    assert "pip install '.[dnp3]'" in result.stderr
