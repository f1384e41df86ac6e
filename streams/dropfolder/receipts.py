"""Remembers which files are done: a small file for each, as databases' locks fail on network shares."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from streams.dropfolder.drops import Drop, Stamp

VERSION = 1
STATE_FOLDER = ".faultwave"


@dataclass(frozen=True, slots=True)
class Receipt:
    stamps: tuple[Stamp, ...]
    was_whole: bool


def decode_receipt(data: bytes) -> Receipt | None:
    """None if it is damaged or of another version. The record is then sent again, which loses nothing."""
    try:
        stored = json.loads(data)
        if stored["version"] == VERSION:
            return Receipt(tuple(Stamp(*stamp) for stamp in stored["files"]), stored["whole"])
    except (ValueError, KeyError, TypeError):
        pass
    return None


class Receipts:
    def __init__(self, root: Path, destination: str) -> None:
        """What one destination holds, another does not. Raises `OSError` if `root` cannot be written."""
        self._root = root
        self._folder = root / STATE_FOLDER / _digest(destination)
        self._write("probe", "").unlink()

    def get(self, drop: Drop) -> Receipt | None:
        try:
            return decode_receipt((self._folder / self._name(drop.path)).read_bytes())
        except FileNotFoundError:
            return None

    def put(self, drop: Drop, *, is_whole: bool) -> None:
        self._write(
            self._name(drop.path), json.dumps({"version": VERSION, "files": drop.stamps, "whole": is_whole})
        )

    def keep_only(self, paths: Iterable[Path]) -> None:
        wanted = set(map(self._name, paths))
        for path in self._folder.glob("*.json"):
            if path.name not in wanted:
                path.unlink(missing_ok=True)

    def _write(self, name: str, text: str) -> Path:
        # Never the root itself, which may be a share that has gone away.
        self._folder.parent.mkdir(exist_ok=True)
        self._folder.mkdir(exist_ok=True)
        draft = self._folder / f"draft-{os.getpid()}.json"
        draft.write_text(text)
        return draft.replace(self._folder / name)

    def _name(self, path: Path) -> str:
        return _digest(path.relative_to(self._root).as_posix()) + ".json"


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:32]
