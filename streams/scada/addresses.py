"""Each line's block of addresses, and the map as CSV.

A block comes from the line's id alone, so other lines do not move it and no state is needed to find it again.
Only where two ids ask for one block does history decide, and the stored map keeps that decision.
"""

import csv
import hashlib
import io
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from processors.grid import Grid
from streams.files.names import hint, quoted
from streams.files.spreadsheet import read_table
from streams.problems import InputError, Problem
from streams.scada.points import BLOCK_SIZE, GATEWAY, LAST_BLOCK, points_of

MAP_FILE = "points.csv"

_COLUMNS = ("line", "block", "point", "address", "iec104_type", "dnp3_type", "unit", "meaning")
_TYPES = {True: ("M_SP_TB_1", "binary input"), False: ("M_ME_TF_1", "analog input")}
# A spreadsheet would run a cell that starts with one of these. The quote is here so that it can be undone.
_QUOTED_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")

Blocks = Mapping[str, int]


def own_block(line: str) -> int:
    return int.from_bytes(hashlib.sha256(line.encode()).digest()[:8]) % LAST_BLOCK + 1


def assign(lines: Iterable[str], stored: Blocks, pinned: Blocks, warn: Callable[[str], None]) -> Blocks:
    """A line that has left the grid keeps its block, so that no other line's fault shows under its name."""
    taken = set(pinned.values())
    blocks = {line: block for line, block in stored.items() if block not in taken} | dict(pinned)
    taken = set(blocks.values())
    new = sorted(set(lines) - set(blocks))
    if len(blocks) + len(new) > LAST_BLOCK:
        cause = f"it has room for {LAST_BLOCK} lines, removed ones included, and not {len(blocks) + len(new)}"
        raise InputError(Problem("the point map", "", cause))
    displaced = []
    for line in new:
        if (block := own_block(line)) in taken:
            displaced.append(line)
        else:
            blocks[line] = block
            taken.add(block)
    for line in displaced:
        block = own_block(line)
        while block in taken:
            block = block % LAST_BLOCK + 1
        blocks[line] = block
        taken.add(block)
    for line, block in stored.items():
        if line in blocks and blocks[line] != block:
            warn(f"--map moves line {line} from block {block} to block {blocks[line]}")
    if loose := sorted(line for line in blocks if line not in pinned and blocks[line] != own_block(line)):
        warn(
            f"the addresses of {len(loose)} of the lines, such as {loose[0]}, do not follow from their ids. "
            "Keep a copy of the map, and give it to every gateway with --map"
        )
    return blocks


def settle(grid: Grid, folder: Path, pinned: Path | None, warn: Callable[[str], None]) -> Blocks:
    """The blocks, once they are stored in `folder`. Raises `InputError`."""
    path = folder / MAP_FILE
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stored = _by_id(grid, read_map(path)) if path.exists() else {}
        given = _by_id(grid, read_map(pinned)) if pinned else {}
        for line in sorted(given.keys() - grid.lines.keys() - stored.keys()):
            warn(f"--map lists {quoted(line)}, which is not in the grid file{hint(line, grid.lines)}")
        blocks = assign(grid.lines, stored, given, warn)
        scratch = path.with_suffix(f".{os.getpid()}.new")
        with scratch.open("wb") as file:
            file.write(map_as_csv(grid, blocks))
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        cause = f"cannot be written: {error.strerror}. Choose another folder with --data-dir"
        raise InputError(Problem(str(folder), "", cause)) from None
    return blocks


def _by_id(grid: Grid, blocks: Blocks) -> Blocks:
    """A table's cells lose the spaces around them, and an id may have some."""
    ids = {line.strip(): line for line in grid.lines}
    return {ids.get(line.strip(), line): block for line, block in blocks.items()}


def map_as_csv(grid: Grid, blocks: Blocks) -> bytes:
    """UTF-8 with a byte-order mark, which spreadsheets need in order to read it as such."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_COLUMNS)
    for name, block in [(GATEWAY, 0), *sorted(blocks.items())]:
        cell = "'" + name if name.lstrip(" ").startswith(_QUOTED_STARTS) else name
        line = grid.lines.get(name)
        if line is None and name != GATEWAY:
            writer.writerow((cell, block, "", "", "", "", "", "Reserved: this line is not in the grid file"))
            continue
        ends = {"from_bus": line.from_bus, "to_bus": line.to_bus} if line else {}
        for label, point in points_of(name).items():
            address, meaning = block * BLOCK_SIZE + point.offset, point.meaning.format_map(ends)
            writer.writerow((cell, block, label, address, *_TYPES[point.is_binary], point.unit, meaning))
    return text.getvalue().encode("utf-8-sig")


def read_map(path: Path) -> Blocks:
    """Only the columns `line` and `block` count. Raises `InputError`."""
    blocks: dict[str, int] = {}
    owners: dict[int, str] = {}
    problems = []
    columns, rows = read_table(path, ("block",), "line,block")
    if "line" not in columns:
        raise InputError(Problem(str(path), "", "needs the columns line and block"))
    for row in rows:
        line, number = row.cells.get("line", "").removeprefix("'"), row.cells.get("block", "")
        if line == GATEWAY and number in ("", "0"):
            continue
        block = int(number) if number.isdecimal() and len(number) < 10 else 0
        if line == GATEWAY:
            cause = "the line is missing"
        elif not 1 <= block <= LAST_BLOCK:
            cause = f"the block must be a whole number from 1 to {LAST_BLOCK}, not {number!r:.40}"
        elif blocks.setdefault(line, block) != block:
            cause = f"line {line} already has block {blocks[line]}"
        elif owners.setdefault(block, line) != line:
            cause = f"block {block} already belongs to line {owners[block]}"
        else:
            continue
        problems.append(Problem(str(path), f"row {row.line}", cause))
    if problems:
        raise InputError(*problems)
    return blocks
