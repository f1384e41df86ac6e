"""What the command line tells every benchmark."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, slots=True)
class Options:
    quick: bool = False
    seed: int = 1
    only: tuple[str, ...] = ()
    verbose: bool = False
    reference: Path | None = None

    def wants(self, name: str) -> bool:
        return not self.only or any(text in name for text in self.only)
