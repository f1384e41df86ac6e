"""Keeps a record's problems beside it, and moves unusable ones out of the way. Overwrites nothing."""

import itertools
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from streams.dropfolder.drops import PROBLEMS_SUFFIX, SET_ASIDE, Drop
from streams.problems import Problem

_LONGEST_NAME_BYTES = 255


def note_problems(record: Path, problems: Sequence[Problem]) -> None:
    name = os.fsencode(record.name)[: _LONGEST_NAME_BYTES - len(PROBLEMS_SUFFIX)]
    now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
    path = record.with_name(os.fsdecode(name) + PROBLEMS_SUFFIX)
    with open(path, "a", encoding="utf-8", opener=_not_through_a_link) as file:
        for problem in problems:
            text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(problem))
            file.write(f"{now} {'warning' if problem.is_warning else 'error'}: {text}\n")


def set_aside(drop: Drop, problems: Sequence[Problem]) -> Path:
    """Gives the new folder. The reason is written first, so that no crash leaves files without one."""
    folder = _new_folder(drop.folder / SET_ASIDE)
    note_problems(folder / drop.path.name, problems)
    for path in (*drop.paths, *(drop.folder / name for name in drop.notes)):
        path.rename(folder / path.name)
    return folder


def _new_folder(parent: Path) -> Path:
    parent.mkdir(exist_ok=True)
    now, numbers = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}", itertools.count(1)
    while True:
        folder = parent / f"{now}-{next(numbers)}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder


def _not_through_a_link(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o666)
