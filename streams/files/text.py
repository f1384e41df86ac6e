"""Turns the bytes of a text file into text, whichever way it was saved."""

import codecs
import re
from contextlib import suppress

UNREADABLE = "\ufffd"


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 16_384
_WESTERN = re.compile(r"(?<=[A-Za-z])[À-ÿ]{1,2}(?![^\x00-\x7f])|(?<![^\x00-\x7f])[À-ÿ]{1,2}(?=[a-z])|[µ°²–]")
_RUSSIAN_WORD = re.compile("[\u0410-\u044f\u0401\u0451]+")
_NOT_RUSSIAN = re.compile(
    "(?<=[A-Za-z])[\\u0400-\\u04ff]|[\\u0400-\\u04ff](?=[A-Za-z])|[^\\x00-\\x7f\\u0400-\\u0491№°«»–—\\xa0]"
)
_LINE_END = re.compile(r"\r*\n|\r")


def unicode_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:256]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 32:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, encoding: str | None = None) -> str:
    """Only names depend on a guessed code page, so a wrong guess shows as a name that does not match."""
    encoding = unicode_encoding(data) or encoding
    if encoding is None:
        try:
            return data.decode()
        except UnicodeDecodeError:
            encoding = _code_page(data)
    return data.decode(encoding, errors="replace")


def decode_for_display(data: bytes) -> str:
    """For names that are shown and never matched. What a guessed code page leaves odd is `UNREADABLE`."""
    with suppress(UnicodeDecodeError):
        return data.decode(unicode_encoding(data) or "utf-8")
    if unicode_encoding(data):
        return decode(data)
    western = re.sub(
        f"({_WESTERN.pattern})|[^\\x00-\\x7f]",
        lambda found: found[1] or UNREADABLE,
        data.decode("cp1252", "replace"),
    )
    page = _code_page(data)
    if page == "cp1252":
        return western
    text = data.decode(page, "replace")
    if page == "gbk":
        text = "".join(char if char.encode("gb2312", "ignore") else UNREADABLE for char in text)
    else:
        text = _NOT_RUSSIAN.sub(UNREADABLE, text)
    return western if _WESTERN.search(western) and UNREADABLE in text else text


def split_lines(text: str) -> list[str]:
    """Unlike `str.splitlines`, leaves alone the control characters that code pages put into names."""
    return _LINE_END.split(text.rstrip("\x1a\x00\r\n"))


def _code_page(data: bytes) -> str:
    """The code page under which most bytes spell something. Names are too short for language models."""
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())[:_SAMPLE_BYTES]
    scores = {
        "cp1252": sum(map(len, _WESTERN.findall(sample.decode("cp1252", "replace")))),
        "cp1251": _russian_letters(sample.decode("cp1251", "replace")),
        "cp866": _russian_letters(sample.decode("cp866")),
        "gbk": _chinese_bytes(sample.decode("gbk", "replace")),
    }
    return max(scores, key=scores.__getitem__)


def _russian_letters(text: str) -> int:
    words = _RUSSIAN_WORD.findall(text)
    return sum(len(word) for word in words if word[1:].islower() or word.isupper() or len(word) == 1)


def _chinese_bytes(text: str) -> int:
    """Counts the commoner half of GB 2312, and its punctuation."""
    pairs = (char.encode("gb2312", "ignore") for char in text if not char.isascii())
    return sum(2 for pair in pairs if pair and (0xB0 <= pair[0] <= 0xD7 or pair[0] <= 0xA3))
