"""Finds the files in a drop folder, and groups those that make one record."""

import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

SET_ASIDE = "set-aside"
PROBLEMS_SUFFIX = ".problems.log"
_PAIR = (".cfg", ".dat")
_SINGLE = (".cff", ".zip", ".zic", ".csv", ".tsv", ".txt")
_NOTES = (".hdr", ".inf")
_TEMPORARY = (".part", ".partial", ".filepart", ".tmp", ".temp", ".crdownload", "~")
_NOT_INPUT = (PROBLEMS_SUFFIX, ".toml", ".json", "thumbs.db", "desktop.ini", "__macosx")


class Stamp(NamedTuple):
    """Tells one content of a file from the next, without reading it."""

    name: str
    size: int
    modified_ns: int
    changed_ns: int  # a copy can keep the size and the modification time, but not this


@dataclass(frozen=True, slots=True)
class Drop:
    """A .cfg with its .dat, as far as they have come, or any other single file."""

    folder: Path
    stamps: tuple[Stamp, ...]
    notes: tuple[str, ...] = ()  # its .hdr and .inf

    @property
    def paths(self) -> list[Path]:
        return [self.folder / stamp.name for stamp in self.stamps]

    @property
    def path(self) -> Path:
        return self.folder / self.stamps[0].name

    @property
    def is_input(self) -> bool:
        return self.path.suffix.lower() in _PAIR + _SINGLE

    def has_changed(self) -> bool:
        return any(
            _stamp(path, path.stat()) != was for path, was in zip(self.paths, self.stamps, strict=True)
        )

    @contextmanager
    def alone(self) -> Iterator[Path]:
        """A folder of links to these files only: readers list a record's whole folder, however full."""
        with tempfile.TemporaryDirectory(prefix="faultwave-") as folder:
            # The real folder's names are kept, as a sensor's `file_pattern` may go by them.
            inner = Path(folder, *self.path.resolve().parent.parts[1:])
            inner.mkdir(parents=True, exist_ok=True)
            for path in (*self.paths, *(self.folder / name for name in self.notes)):
                (inner / path.name).symlink_to(path.absolute())
            yield inner


def find_drops(root: Path, on_error: Callable[[Path, OSError], None]) -> Iterator[Drop]:
    folders, seen = [root], set()
    while folders:
        folder = folders.pop()
        if (real_path := os.path.realpath(folder)) in seen:  # ends a loop of links
            continue
        seen.add(real_path)
        try:
            names = sorted(path.name for path in folder.iterdir())
        except OSError as error:
            on_error(folder, error)
            continue
        stamps = []
        for path in (folder / name for name in names if not _is_ignored(name)):
            try:
                status = path.stat()
            except FileNotFoundError:  # renamed since the listing
                continue
            except OSError as error:
                on_error(path, error)
                continue
            if stat.S_ISREG(status.st_mode):
                stamps.append(_stamp(path, status))
            elif stat.S_ISDIR(status.st_mode) and path.name != SET_ASIDE:
                folders.append(path)
        yield from _grouped(folder, stamps)


def _grouped(folder: Path, stamps: list[Stamp]) -> Iterator[Drop]:
    pairs: dict[str, list[Stamp]] = {}
    notes: dict[str, list[str]] = {}
    for stamp in stamps:
        name = Path(stamp.name.lower())
        stem, suffix = name.stem, name.suffix
        if suffix in _PAIR:
            pairs.setdefault(stem, []).append(stamp)
        elif suffix in _NOTES:
            notes.setdefault(stem, []).append(stamp.name)
        else:
            yield Drop(folder, (stamp,))
    for stem, files in pairs.items():
        files.sort(key=lambda stamp: stamp.name.lower())
        yield Drop(folder, tuple(files), tuple(notes.get(stem, ())))


def _stamp(path: Path, status: os.stat_result) -> Stamp:
    return Stamp(path.name, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _is_ignored(name: str) -> bool:
    return name.startswith((".", "~")) or name.lower().endswith(_TEMPORARY + _NOT_INPUT)
