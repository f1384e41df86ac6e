"""Compares the names that people type with the names that recorders write."""

import difflib
import unicodedata
from collections.abc import Iterable

_LONGEST_QUOTE = 60


def folded(name: str) -> str:
    """`name` without its case and spacing."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def quoted(value: object) -> str:
    """Users' text for a message: in quotes, and short."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


def hint(name: str, known: Iterable[str]) -> str:
    """The end of a message that suggests the nearest known name; empty if none is near."""
    by_folded = {folded(candidate): candidate for candidate in known}
    nearest = difflib.get_close_matches(folded(name)[:_LONGEST_QUOTE], by_folded, n=1, cutoff=0.5)
    return f"; did you mean {quoted(by_folded[nearest[0]])}?" if nearest else ""
