"""Trouble with users' input, as data, so that one bad file or row never costs the rest."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Problem:
    source: str  # the file, or the topic and offset
    place: str  # where in it: "line 7", "sensor M1"; empty for the whole
    cause: str
    is_warning: bool = False  # the input was still used whole

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.place, self.cause) if part)


class InputError(Exception):
    """Input that cannot be used, with every problem found in it."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__("\n".join(map(str, problems)))
        self.problems = problems
