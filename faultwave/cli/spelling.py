"""Spells out the characters that the output's encoding lacks, as in an ASCII locale or a Windows pipe."""

import codecs
import io
import sys

_HANDLER = "faultwave.spell_out"
_SPELLINGS = {"±": "+/-", "µ": "u", "Ω": "ohm", "°": " deg", "\u00d7": "x", "\u2013": "-", "…": "..."}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Other characters are users' names, which stay distinct as escapes."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(char) or ascii(char)[1:-1] for char in lacking), error.end


codecs.register_error(_HANDLER, _spell_out)


def spell_out_what_streams_lack() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def as_printed(text: str) -> str:
    """For text whose width matters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)
