"""Finds lines, substations and towers by name."""

import heapq
from collections.abc import Iterator
from typing import Any

from processors.grid import Grid
from streams.files.names import folded

MOST_MATCHES = 12

_Rank = tuple[int, int]


class Names:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._buses = {bus: folded(bus) for bus in grid.buses if grid.lines_at[bus]}
        self._lines = {line: folded(line) for line in grid.lines}
        self._towers = {line: [folded(tower.id) for tower in towers] for line, towers in grid.towers.items()}

    def matching(self, text: str, with_substations: bool = True) -> list[dict[str, Any]]:
        """The best few. A line is also found by its substations, and `Alder 49` finds a tower of one."""
        words = [folded(word) for word in text.split()]
        found = (match for match in self._matches(words) if with_substations or match[1] != "substation")
        best = heapq.nsmallest(MOST_MATCHES, found, key=lambda match: match[0]) if words else []
        return [{"kind": kind, "id": name, "line": line} for _, kind, name, line in best]

    def _matches(self, words: list[str]) -> Iterator[tuple[_Rank, str, str, str | None]]:
        whole = "".join(words)

        def closeness(name: str) -> int:
            return 0 if name == whole else 1 if name.startswith(whole) else 2 if whole in name else 3

        for bus, name in self._buses.items():
            if all(word in name for word in words):
                yield (closeness(name), 0), "substation", bus, None
        for line in self._grid.lines.values():
            name = self._lines[line.id]
            around = f"{name} {self._buses[line.from_bus]} {self._buses[line.to_bus]}"
            lacking = [word for word in words if word not in around]
            if not lacking:
                yield (closeness(name), 1), "line", line.id, line.id
            # A line's name alone must not bring up all its towers.
            needed = lacking or words[-1:]
            for tower, name in zip(
                self._grid.towers.get(line.id, ()), self._towers.get(line.id, ()), strict=True
            ):
                if needed[0] in name and all(word in name for word in needed):
                    rank = 2 if name == needed[-1] else 3
                    yield (closeness(name), rank), "tower", tower.id, line.id
