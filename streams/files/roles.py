"""Guesses what a channel measures from its name, phase and unit."""

import re
from dataclasses import dataclass

from streams.files.comtrade.config import Analog
from streams.files.comtrade.values import base_unit

_LOOKALIKES = str.maketrans("\u0410\u0412\u0421\u0430\u0432\u0441", "ABCabc")
_PHASES = {
    **dict.fromkeys(("a", "l1", "r"), "a"),
    **dict.fromkeys(("b", "l2", "s", "y"), "b"),
    **dict.fromkeys(("c", "l3", "t"), "c"),
    **dict.fromkeys(("p", "pos", "+"), "_pos"),
    **dict.fromkeys(("neg", "-"), "_neg"),
}
_EDGE, _END = r"(?<![a-z])", r"(?![a-z])"
_SIGNAL = re.compile(rf"{_EDGE}(vl(?=[ _]?[pn])|[iuv])[ _]?(l[123]|pos|neg|[abcrsty]|[+-]$){_END}", re.I)
_PHASE_ALONE = re.compile(rf"(?:phase[ _]?)?{_EDGE}(l[123]|[abc])(?![a-z0-9])", re.I)
_QUANTITY_WORD = re.compile(rf"{_EDGE}(current|voltage|[iuv]){_END}|相?电[流压]", re.I)


@dataclass(frozen=True, slots=True)
class Guess:
    role: str
    circuit: str  # what is left of the name, which the phases of one line share


def guess_role(analog: Analog) -> Guess | None:
    name = analog.name.translate(_LOOKALIKES)
    kind = {"A": "i", "V": "v"}.get((base_unit(analog.unit) or ("", 1))[0])
    stated = _PHASES.get(analog.phase.translate(_LOOKALIKES).lower())
    if signals := list(_SIGNAL.finditer(name)):
        found = signals[-1]
        named_kind, phase = found[1].lower().replace("u", "v"), _PHASES[found[2].lower()]
        if kind not in (None, named_kind[0]):
            return None
        return Guess(named_kind + phase, _without(analog.name, found))
    if kind is None or (analog.phase and stated is None):  # such as a neutral, or between two phases
        return None
    phases = [found for found in _PHASE_ALONE.finditer(name) if stated in (None, _PHASES[found[1].lower()])]
    if phases:
        circuit = _QUANTITY_WORD.sub("", _without(analog.name, phases[-1]))
        return Guess(kind + _PHASES[phases[-1][1].lower()], _tidy(circuit))
    return Guess(kind + stated, _tidy(analog.circuit)) if stated else None


def _without(name: str, found: re.Match[str]) -> str:
    return _tidy(_QUANTITY_WORD.sub("", name[: found.start()] + " " + name[found.end() :]))


def _tidy(text: str) -> str:
    return " ".join(text.split()).strip(" _-:./")
