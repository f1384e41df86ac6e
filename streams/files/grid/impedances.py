"""A line's sequence impedances, from its sections' values per km or from a relay's settings."""

import cmath
import math
from collections.abc import Iterator, Sequence

from streams.files.grid.schema import IMPEDANCE_KEYS, SETTING_KEYS, LineTable, SectionTable

_SEQUENCES = ("1", "0")

# Plant, with a margin, by medium and sequence. Overhead: from a compact bundle to one thin wire.
# Cable: from several in parallel to single cores laid far apart, with the return in the screens or the earth.
_MH_PER_KM = {
    ("overhead", "1"): (0.45, 2.5),
    ("overhead", "0"): (0.9, 12.0),
    ("cable", "1"): (0.06, 1.6),
    ("cable", "0"): (0.02, 12.0),
}
# Plant: a thin steel wire has less.
_MOST_RESISTANCE_OHM_PER_KM = 20.0


def impedance_ohm_per_km(
    line: LineTable, sections: Sequence[SectionTable], section: SectionTable, sequence: str
) -> complex | None:
    """`sequence` is "1" or "0". A whole line's impedance is spread evenly along it."""
    if (ohm := getattr(line, f"z{sequence}_ohm")) is not None:
        length_km = sum(part.length_km for part in sections)
        return cmath.rect(ohm / length_km, math.radians(getattr(line, f"z{sequence}_angle_deg")))
    if (reactance := getattr(section, f"x{sequence}_ohm_per_km")) is not None:
        return complex(getattr(section, f"r{sequence}_ohm_per_km"), reactance)
    return None


def impedance_mistakes(line: LineTable, sections: Sequence[SectionTable], frequency_hz: float) -> list[str]:
    """Values are judged only once the keys are in order, and the frequency is known."""
    causes = list(_key_mistakes(line, sections))
    return causes if causes or not frequency_hz else list(_value_mistakes(line, sections, frequency_hz))


def _key_mistakes(line: LineTable, sections: Sequence[SectionTable]) -> Iterator[str]:
    settings = [key for key in SETTING_KEYS if getattr(line, key) is not None]
    per_km = [[key for key in IMPEDANCE_KEYS if getattr(part, key) is not None] for part in sections]
    given = settings + [key for keys in per_km for key in keys]
    if not given:
        return
    if line.system == "dc":
        yield f"{given[0]} is for AC lines; a DC line's sections take ohm_per_km and mh_per_km"
        return
    if settings and any(per_km):
        yield f"give {settings[0]} for the whole line or {given[-1]} for each section, not both"
        return
    if settings and len({part.medium for part in sections}) > 1:
        yield (
            f"{settings[0]} cannot be spread over overhead line and cable, whose ohms per km differ; "
            f"give each section its {', '.join(IMPEDANCE_KEYS)}"
        )
        return
    for sequence in _SEQUENCES:
        yield from _half_pair("", settings, f"z{sequence}_ohm", f"z{sequence}_angle_deg")
        pair = f"r{sequence}_ohm_per_km", f"x{sequence}_ohm_per_km"
        for number, keys in enumerate(per_km, 1):
            yield from _half_pair(f"section {number}: ", keys, *pair)
            if set(pair) & set(given) and not set(pair) & set(keys):
                yield f"section {number}: {' and '.join(pair)} are missing, though another section has them"
    if not any(key[1] == "1" for key in given):
        needed = SETTING_KEYS[:2] if settings else IMPEDANCE_KEYS[:2]
        yield f"the zero sequence is of no use without the positive; give {' and '.join(needed)} too"


def _half_pair(place: str, keys: Sequence[str], first: str, second: str) -> Iterator[str]:
    for key, other in ((first, second), (second, first)):
        if key in keys and other not in keys:
            yield f"{place}{key} needs {other} beside it"


def _value_mistakes(line: LineTable, sections: Sequence[SectionTable], frequency_hz: float) -> Iterator[str]:
    is_setting = line.z1_ohm is not None
    for number, section in enumerate(sections[:1] if is_setting else sections, 1):
        place = "" if is_setting else f"section {number}: "
        positive, zero = (impedance_ohm_per_km(line, sections, section, sequence) for sequence in _SEQUENCES)
        if section.medium == "overhead" and positive and zero and zero.imag < positive.imag:
            yield f"{place}the zero sequence has less reactance than the positive; are they swapped?"
            continue
        for sequence, ohm in zip(_SEQUENCES, (positive, zero), strict=True):
            if ohm and (cause := _implausible(ohm, section.medium, sequence, frequency_hz, is_setting)):
                yield place + cause


def _implausible(ohm: complex, medium: str, sequence: str, frequency_hz: float, is_setting: bool) -> str:
    low, high = (2 * math.pi * frequency_hz * mh / 1000 for mh in _MH_PER_KM[medium, sequence])
    if not low <= ohm.imag <= high:
        key, found = "x", f"a reactance of {ohm.imag:.3g} ohm/km, outside the {low:.2g} to {high:.2g}"
    elif ohm.real > _MOST_RESISTANCE_OHM_PER_KM:
        key, found = "r", f"a resistance of {ohm.real:.3g} ohm/km, above the {_MOST_RESISTANCE_OHM_PER_KM:g}"
    else:
        return ""
    found += f" of {'an overhead line' if medium == 'overhead' else 'a cable'}"
    primary = "primary ohms (secondary ohms × VT ratio / CT ratio)"
    if is_setting:
        advice = f"give {primary} for the whole line, and check its length"
        return f"z{sequence}_ohm and its angle give {found}; {advice}"
    advice = f"give {primary} per km; the whole line's go in z{sequence}_ohm, on the line"
    return f"{key}{sequence}_ohm_per_km gives {found}; {advice}"
