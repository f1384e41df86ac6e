"""The released commit as a baseline: its code is taken from git and runs in a process of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

RELEASED_COMMIT = "a2f967e"
CURRENT = Path(__file__).parents[2]


@contextmanager
def released_tree() -> Iterator[Path]:
    words = ["git", "-C", str(CURRENT), "archive", RELEASED_COMMIT, "faultwave", "processors", "streams"]
    try:
        archive = subprocess.run(words, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise click.ClickException(
            f"this part needs git, and a clone whose history has commit {RELEASED_COMMIT}"
        ) from None
    with TemporaryDirectory(prefix="faultwave-released-") as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def run_on(tree: Path, script: Path, *words: str | Path) -> Any:
    """What `script` prints as JSON, with the packages of `tree`. It must import only what both trees have."""
    environment = os.environ | {"PYTHONPATH": str(tree)}
    command = [sys.executable, "-P", script, *words]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)
