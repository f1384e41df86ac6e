"""The README and the tutorial, typed into one shell each.

A `text` block shows what the `sh` block before it prints.
"""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from itertools import pairwise
from pathlib import Path

import pytest

from tests.console.conftest import Served
from tests.manual.pages import FENCED, README, ROOT

TUTORIAL = ROOT / "docs" / "tutorial.md"
INSTALLING = re.compile(r"^(make |\. \.venv/).*\n", re.MULTILINE)
NEXT_BLOCK = "<next block>"
FAILED = "<a command failed>"

# Noise may be drawn differently on another NumPy. This is 20 m, or 20 ms.
DECIMAL = r"(\d+\.\d+)"
TOLERANCE = 0.02


def steps(page):
    """Each block of commands, with the output shown for it."""
    blocks = [*FENCED.findall(page.read_text()), ("", "")]
    return [
        (INSTALLING.sub("", commands), shown if after == "text" else "")
        for (language, commands), (after, shown) in pairwise(blocks)
        if language == "sh"
    ]


def line_fits(shown, printed):
    parts = re.split(DECIMAL, " ".join(shown.split()))
    pattern = DECIMAL.join(re.escape(text).replace("…", ".*") for text in parts[::2])
    found = re.fullmatch(pattern, " ".join(printed.split()))
    return bool(found) and list(map(float, found.groups())) == pytest.approx(
        list(map(float, parts[1::2])), abs=TOLERANCE
    )


def is_shown(shown, printed):
    """Whether the lines shown were all printed, in that order."""
    rest = iter(printed.splitlines())
    wanted = [line for line in shown.splitlines() if line.strip("… ")]
    return all(any(line_fits(line, candidate) for candidate in rest) for line in wanted)


def follow(steps, home):
    """Type the steps in a stand-in for the checkout. Only those that show an error may fail."""
    checkout = home / "checkout"
    checkout.mkdir()
    for folder in ("docs", "faultwave"):
        (checkout / folder).symlink_to(ROOT / folder)
    script = f"echo '{NEXT_BLOCK}'\n".join(commands for commands, _ in steps).replace("/tmp/", '"$HOME"/')
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    output = subprocess.run(
        ["bash", "-c", f"trap \"echo '{FAILED}'\" ERR\n{script}"],
        cwd=checkout,
        env=os.environ | {"HOME": str(home), "PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
    ).stdout
    for (commands, shown), printed in zip(steps, output.split(NEXT_BLOCK), strict=True):
        told = f"{commands}\nprinted:\n{printed}\nbut the page shows:\n{shown}"
        assert printed.count(FAILED) == shown.startswith("error:"), told
        assert is_shown(shown, printed), told


def test_the_readme_as_typed(tmp_path):
    assert any("fault  North-Central" in shown for _, shown in steps(README))
    follow(steps(README), tmp_path)


def test_nothing_follows_a_command_that_waits_for_ctrl_c():
    for page in (README, TUTORIAL):
        for _, commands in FENCED.findall(page.read_text()):
            assert not re.search(r"(make console|--serve).*\n.", commands, re.DOTALL), commands


def test_the_tutorial_as_typed(tmp_path, monkeypatch):
    *before, (serve, _) = steps(TUTORIAL)
    follow(before, tmp_path)
    monkeypatch.chdir(tmp_path / "faultwave-tutorial")
    (report,) = Path("reports").iterdir()
    assert "AB-049" in report.read_text()
    assert ",AB-049," in Path("events.csv").read_text()

    console = Served(*shlex.split(serve)[1:])
    try:
        status, table = console.ask("api/events.csv")
    finally:
        assert console.stop() == 0
    assert (status, table.count(",AB-049,")) == (200, 1)
    assert console.first_page.startswith("#/event/")

    # The file to paste must be the one that a reader gets by editing the draft.
    draft = subprocess.check_output(
        [Path(sys.executable).parent / "faultwave", "draft", "records"], text=True
    )
    drafted, finished = tomllib.loads(draft), tomllib.loads(Path("grid.toml").read_text())
    for table in ("bus", "line", "sensor"):
        for guessed, row in zip(drafted[table], finished[table], strict=True):
            assert {
                key: value for key, value in guessed.items() if "?" not in str(value)
            }.items() <= row.items()


@pytest.mark.parametrize(
    "step",
    [
        ("echo L1 20.2 AB-049\n", "L1 20.1 AB-049"),
        ("echo L1 20.1 AB-048\n", "L1 20.1 AB-049"),
        ("echo b; echo a\n", "a\nb"),
        ("false; echo a\n", "a"),
        ("echo error: a\n", "error: a"),
    ],
)
def test_a_page_that_is_wrong_fails(tmp_path, step):
    with pytest.raises(AssertionError, match="but the page shows"):
        follow([step], tmp_path)
