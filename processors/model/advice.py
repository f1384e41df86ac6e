"""The flags that point at a mistake in the grid file, each with what to change there."""

import re

from processors.model.flags import CLOCK_OFFSET, LENGTH_MISMATCH, PHASE_ORDER, REVERSED_CT_POLARITY, Flag

# Time zones are whole quarters of an hour, and lie 26 hours apart at most. A GPS rollover is far more.
ZONE_STEP_S = 900
WIDEST_ZONES_S = 26 * 3600

_ADVICE = {
    LENGTH_MISMATCH: "the waves contradict the length of {}: correct its length_km or velocity_km_per_ms",
    PHASE_ORDER: "{} has its phases in another order than the far end: correct its channels",
    REVERSED_CT_POLARITY: "a sensor on {} is wired in reverse: check CT polarity and channels at each end",
}


def advice(flag: Flag) -> str | None:
    """None for a flag that says nothing of the grid file."""
    if flag.name == CLOCK_OFFSET and re.fullmatch(r"[-+]\d{1,6}s", flag.detail):
        ahead_s = int(flag.detail[:-1])
        if ahead_s % ZONE_STEP_S == 0 and 0 < abs(ahead_s) <= WIDEST_ZONES_S:
            apart = f"{abs(ahead_s) / 3600:g} h {'ahead' if ahead_s > 0 else 'behind'}"
            return f"{flag.subject} stamps {apart}, as on local time: set its utc_offset"
    return _ADVICE[flag.name].format(flag.subject) if flag.name in _ADVICE and flag.subject else None
