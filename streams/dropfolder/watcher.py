"""Decides when each dropped record is sent, and what becomes of it. It knows no broker."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from processors.model.records import Arrival, Chunk
from streams.dropfolder.aside import note_problems, set_aside
from streams.dropfolder.drops import Drop, Stamp, find_drops
from streams.dropfolder.receipts import Receipt, Receipts
from streams.dropfolder.wholeness import why_unfinished
from streams.files.entries import Report
from streams.problems import Problem

Read = Callable[[Path, Report], Iterable[Chunk | Arrival]]
# Gives the count only once the destination holds them all, and raises otherwise.
Send = Callable[[Iterable[Chunk | Arrival], Report], int]

# A backlog goes in turns, newest first, so that it does not hold up a new fault.
MOST_DROPS_A_TURN = 100
MOST_PROBLEMS_KEPT = 1_000


@dataclass(frozen=True, slots=True)
class Waits:
    settle_s: float  # how long files must stay unchanged before they are read
    patience_s: float  # and before those that look unfinished or bad are taken as they are


@dataclass(slots=True)
class _Seen:
    stamps: tuple[Stamp, ...]
    since_s: float
    due_s: float | None  # None once it is done


@dataclass(frozen=True, slots=True)
class _Owed:
    """A receipt not yet written."""

    drop: Drop
    is_whole: bool
    is_due: Callable[[], bool]


class Watcher:
    """One folder. It is listed on each turn, since network shares give no notice of changes."""

    def __init__(
        self,
        root: Path,
        destination: str,
        waits: Waits,
        *,
        read: Read,
        send: Send,
        report: Report,
        say: Callable[[str], None],
        clock: Callable[[], float] = time.monotonic,
        is_done_later: Callable[[], Callable[[], bool]] | None = None,
    ) -> None:
        """`is_done_later` is for a `send` that carries a recording on from file to file. Files then go
        oldest first, and each one's receipt waits until the test that it gives has passed.
        """
        self._is_done_later = is_done_later
        self._owed: dict[Path, _Owed] = {}
        self._root, self._waits, self._receipts = root, waits, Receipts(root, destination)
        self._read, self._send, self._report, self._say, self._clock = read, send, report, say, clock
        self._seen: dict[Path, _Seen] = {}
        self._troubles: set[Problem] = set()
        self._has_pruned = False

    def turn(self, should_stop: Callable[[], bool] = lambda: False) -> bool:
        """Whether more is due at once. What `send` raises passes through, and that record stays due."""
        self._write_owed_receipts()
        order = 1 if self._is_done_later else -1
        due = sorted(
            self._scan(),
            key=lambda drop: (order * max(stamp.modified_ns for stamp in drop.stamps), drop.path),
        )
        for drop in due[:MOST_DROPS_A_TURN]:
            if should_stop():
                break
            seen = self._seen[drop.path]
            try:
                seen.due_s = self._handle(drop, seen)
            except OSError as error:
                seen.due_s = self._clock() + self._waits.patience_s
                self._report(_trouble(drop.path, error))
        return len(due) > MOST_DROPS_A_TURN

    def _write_owed_receipts(self) -> None:
        for path, owed in list(self._owed.items()):
            if owed.is_due():
                del self._owed[path]
                try:
                    self._receipts.put(owed.drop, is_whole=owed.is_whole)
                except OSError as error:
                    cause = f"its receipt cannot be kept, so a restart will send it again: {error.strerror}"
                    self._report(Problem(str(path), "", cause, is_warning=True))

    def _scan(self) -> list[Drop]:
        troubles: set[Problem] = set()
        before, self._seen, due = self._seen, {}, []
        for drop in find_drops(self._root, lambda path, error: troubles.add(_trouble(path, error))):
            seen, now_s = before.pop(drop.path, None), self._clock()
            if seen is None or seen.stamps != drop.stamps:
                seen = _Seen(
                    drop.stamps, now_s, None if self._is_done(drop) else now_s + self._waits.settle_s
                )
            elif seen.due_s is not None and seen.due_s <= now_s:
                due.append(drop)
            self._seen[drop.path] = seen
        if not troubles and (before or not self._has_pruned):
            try:
                self._receipts.keep_only(self._seen)
                self._has_pruned = True
            except OSError as error:
                troubles.add(_trouble(self._root, error))
        for problem in troubles - self._troubles:
            self._report(problem)
        self._troubles = troubles
        return due

    def _is_done(self, drop: Drop) -> bool:
        try:
            receipt = self._receipts.get(drop)
        except OSError:  # reported when the record is handled
            return False
        return receipt is not None and receipt.stamps == drop.stamps

    def _handle(self, drop: Drop, seen: _Seen) -> float | None:
        """When to look at it again, or None for never."""
        if not drop.is_input:
            self._report(Problem(str(drop.path), "", "skipped: not a record or a table", is_warning=True))
            return None
        if drop.has_changed():
            return seen.due_s
        deadline_s = seen.since_s + self._waits.patience_s
        is_patient = self._clock() < deadline_s
        doubt = why_unfinished(drop) or self._half_replaced(drop)
        if doubt and is_patient:
            self._say(f"Waiting for {drop.path}: {doubt}.")
            return deadline_s
        count, problems = self._deliver(drop)
        if drop.has_changed():
            return seen.due_s
        is_bad = not count and not doubt and any(not problem.is_warning for problem in problems)
        if is_bad and is_patient:  # the start of a good file can look like a bad one
            self._say(f"Waiting for {drop.path}: nothing in it is usable yet.")
            return deadline_s
        if doubt:
            cause = f"{doubt}; it is taken as it is, and will be read again if it changes"
            problems.append(Problem(str(drop.path), "", cause, is_warning=True))
        for problem in problems:
            self._report(problem)
        if is_bad:
            self._say(f"Set {drop.path} aside in {set_aside(drop, problems)}.")
            return None
        if problems:
            try:
                note_problems(drop.path, problems)
            except OSError as error:  # no reason to send it for ever
                self._report(Problem(str(drop.path), "", f"its problems cannot be kept: {error.strerror}"))
        if self._is_done_later:
            self._owed[drop.path] = _Owed(drop, not doubt, self._is_done_later())
        else:
            self._receipts.put(drop, is_whole=not doubt)
        if count:
            verb = "Screened" if self._is_done_later else "Sent"
            self._say(f"{verb} {drop.path}: {count} chunks and arrivals.")
        return None

    def _half_replaced(self, drop: Drop) -> str | None:
        """New samples under an old start time would look whole, and place a fault wrongly."""
        owed = self._owed.get(drop.path)
        receipt = Receipt(owed.drop.stamps, owed.is_whole) if owed else self._receipts.get(drop)
        if receipt and receipt.was_whole and receipt.stamps != drop.stamps:
            for stamp in set(receipt.stamps) & set(drop.stamps):
                return f"{stamp.name} has not been replaced with the rest"
        return None

    def _deliver(self, drop: Drop) -> tuple[int, list[Problem]]:
        problems: list[Problem] = []
        with drop.alone() as folder:

            def keep(problem: Problem) -> None:
                if len(problems) < MOST_PROBLEMS_KEPT:
                    source = str(drop.path) if problem.source == str(folder) else problem.source
                    problems.append(replace(problem, source=source.replace(str(folder), str(drop.folder))))
                elif len(problems) == MOST_PROBLEMS_KEPT:
                    problems.append(Problem(str(drop.path), "", "has more problems than are listed"))

            count = self._send(self._records(folder, keep), keep)
        # In an archive this means damage. Elsewhere it is the disk or the share, which may come back.
        for problem in problems if drop.path.suffix.lower() not in (".zip", ".zic") else ():
            if problem.cause.startswith("cannot be read"):
                raise OSError(problem.cause)
        return count, problems

    def _records(self, folder: Path, report: Report) -> Iterator[Chunk | Arrival]:
        try:
            yield from self._read(folder, report)
        except Exception as error:  # or this file would end the watch again at every restart
            report(Problem(str(folder), "", f"the reader failed on it: {error!r}"))


def _trouble(path: Path, error: OSError) -> Problem:
    return Problem(str(path), "", f"{error.strerror or error}; it will be tried again", is_warning=True)
