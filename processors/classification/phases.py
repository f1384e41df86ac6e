"""Names the faulted phases from how the lasting change divides among the modes."""

import numpy as np

from processors.classification.superimposed import Floats, change, current_between, current_roles
from processors.grid import Place
from processors.location.surge import Surge
from processors.model.observation import Observation
from processors.model.records import AC_CURRENTS, AC_VOLTAGES, DC_CURRENTS, DC_VOLTAGES

# Shares of the aerial change. Untransposed lines and unequal gains leak a little into other modes.
GROUND_SHARE = 0.1
OFF_SINGLE_SHARE = 0.16
OFF_PAIR_SHARE = 0.06
PURE_SHARE = 0.03

# A leak has the shape of what it leaks from, so ground current of its own shape counts from far less.
OWN_GROUND_SHARE = 0.008

# More than channels of one class differ by in gain.
CLEAR_GROUND_SHARE = 0.022

# Rows: each phase against the other two, and then those other two against each other.
_SINGLE_AXES = (3 * np.eye(3) - 1) / 6**0.5
_PAIR_AXES = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]]) / 2**0.5
_PAIR_NAMES = ("BC", "CA", "AB")


def faulted_phases(surge: Surge, place: Place | None) -> str | None:
    if surge.line.system == "dc":
        return _poles(surge)
    if place is not None:
        on_line = [one for one in surge.on_line(place.line) if current_roles(one) == AC_CURRENTS]
        before = [one for one in on_line if one.sensor.at_km <= place.km]
        after = [one for one in on_line if one.sensor.at_km >= place.km]
        if before and after and before[0] is not after[-1]:
            between = current_between(surge.grid, before[0], after[-1])
            if between is not None and between[1].size:
                return name_phases(between[1], before[0].arrival.noise or 0.0)
    for one in sorted(surge.seen, key=lambda one: (one.sensor.line != surge.line.id, one.time_ns)):
        for roles in (AC_CURRENTS, AC_VOLTAGES):
            if _has(one, roles):
                return name_phases(
                    change(one, roles)[1],
                    one.arrival.noise or 0.0,
                    _voltages_before(one) if roles == AC_VOLTAGES else None,
                )
    return None


def _poles(surge: Surge) -> str | None:
    """A fault to earth moves the common mode with its own pole. One between the poles leaves it alone."""
    for one in sorted(surge.seen, key=lambda one: bool(one.arrival.flags)):
        for roles in (DC_VOLTAGES, DC_CURRENTS):
            if _has(one, roles):
                positive, negative = change(one, roles)[1]
                share = float(
                    (positive + negative) @ (positive - negative) / np.square(positive - negative).sum()
                )
                return "PN" if abs(share) < GROUND_SHARE else "PG" if share > 0 else "NG"
    return None


def _has(one: Observation, roles: tuple[str, ...]) -> bool:
    trace = one.arrival.trace
    return trace is not None and all(role in trace.values and any(trace.values[role]) for role in roles)


def _voltages_before(one: Observation) -> Floats | None:
    trace = one.arrival.trace
    return (
        np.array([trace.before[role] for role in AC_VOLTAGES]) if trace and _has(one, AC_VOLTAGES) else None
    )


def name_phases(changes: Floats, noise: float, voltages_before: Floats | None = None) -> str | None:
    """`changes` is (phase, time), of currents or of voltages."""
    ground = changes.sum(axis=0) / 3**0.5
    single, pair = _SINGLE_AXES @ changes, _PAIR_AXES @ changes
    aerial = float(np.hypot(np.linalg.norm(single[0]), np.linalg.norm(pair[0])))
    if aerial == 0:
        return None
    on_single, on_pair = np.linalg.norm(single, axis=1) / aerial, np.linalg.norm(pair, axis=1) / aerial
    sound, faulted = int(on_single.argmin()), int(on_pair.argmin())
    if np.linalg.norm(ground) < GROUND_SHARE * aerial:
        own_ground = ground - pair[sound] * (ground @ pair[sound]) / (pair[sound] @ pair[sound])
        grounded = np.linalg.norm(own_ground) > max(OWN_GROUND_SHARE * aerial, noise * len(ground) ** 0.5)
        if voltages_before is None:
            # The sound phase carries no fault current: its aerial and ground parts cancel. A leak's do not.
            left = float(np.linalg.norm(changes[sound])) / aerial / max(on_single[sound], 1e-9)
            clear = np.linalg.norm(ground) > max(CLEAR_GROUND_SHARE * aerial, noise * len(ground) ** 0.5)
            grounded = (grounded and left < 0.7) or (clear and left < 0.4)
        if grounded and on_single[sound] < OFF_SINGLE_SHARE:
            return _PAIR_NAMES[sound] + "G"
        if on_single[sound] > OFF_PAIR_SHARE or _along_voltage(changes, single[sound], voltages_before):
            return "ABC"
        return _PAIR_NAMES[sound]
    # A faulted phase moves with the ground mode; the sound phase of a double fault moves against it.
    with_ground = single[faulted] @ ground > 0
    if on_pair[faulted] < (OFF_SINGLE_SHARE if with_ground else PURE_SHARE):
        return "ABC"[faulted] + "G"
    if on_single[sound] > OFF_SINGLE_SHARE:
        sound = int(np.linalg.norm(changes, axis=1).argmin())
    return _PAIR_NAMES[sound] + "G"


def _along_voltage(changes: Floats, off_pair: Floats, voltages_before: Floats | None) -> bool:
    """A three-phase fault sets off along the voltage itself, which may happen to lie near a pair."""
    if voltages_before is None:
        return False
    across = np.cross(voltages_before, np.ones(3))
    return bool(
        np.linalg.norm(across @ changes[:, :2]) < np.linalg.norm(across) * np.linalg.norm(off_pair[:2])
    )
