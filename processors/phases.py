"""Names the faulted phases from how the lasting change divides among the modes."""

import numpy as np

from processors.grid import Place
from processors.lasting import Floats, change, current_between, current_roles
from processors.observation import Observation
from processors.records import AC_CURRENTS, AC_VOLTAGES
from processors.surge import Surge

# Untransposed lines and unequal gains leak a few percent of a change into modes that it is not in.
GROUND_SHARE = 0.08
OFF_AXIS_SHARE = 0.1

# Rows: each phase against the other two, and then those other two against each other.
_SINGLE_AXES = (3 * np.eye(3) - 1) / 6**0.5
_PAIR_AXES = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]]) / 2**0.5
_PAIR_NAMES = ("BC", "CA", "AB")


def faulted_phases(surge: Surge, place: Place | None) -> str | None:
    if place is not None:
        on_line = [one for one in surge.on_line(place.line) if current_roles(one) == AC_CURRENTS]
        before = [one for one in on_line if one.sensor.at_km <= place.km]
        after = [one for one in on_line if one.sensor.at_km >= place.km]
        if before and after and before[0] is not after[-1]:
            between = current_between(surge.grid, before[0], after[-1])
            if between is not None and between[1].size:
                return name_phases(between[1])
    for one in sorted(surge.seen, key=lambda one: (one.sensor.line != surge.line.id, one.time_ns)):
        for roles in (AC_CURRENTS, AC_VOLTAGES):
            if _has(one, roles):
                return name_phases(change(one, roles)[1], _voltages_before(one))
    return None


def _has(one: Observation, roles: tuple[str, ...]) -> bool:
    trace = one.arrival.trace
    return trace is not None and all(role in trace.values and any(trace.values[role]) for role in roles)


def _voltages_before(one: Observation) -> Floats | None:
    trace = one.arrival.trace
    return (
        np.array([trace.before[role] for role in AC_VOLTAGES]) if trace and _has(one, AC_VOLTAGES) else None
    )


def name_phases(changes: Floats, voltages_before: Floats | None = None) -> str | None:
    """`changes` is (phase, time), of currents or of voltages."""
    ground = changes.sum(axis=0) / 3**0.5
    single, pair = _SINGLE_AXES @ changes, _PAIR_AXES @ changes
    aerial = float(np.hypot(np.linalg.norm(single[0]), np.linalg.norm(pair[0])))
    if aerial == 0:
        return None
    on_single, on_pair = np.linalg.norm(single, axis=1) / aerial, np.linalg.norm(pair, axis=1) / aerial
    if np.linalg.norm(ground) < GROUND_SHARE * aerial:
        sound = int(on_single.argmin())
        if on_single[sound] > OFF_AXIS_SHARE:
            return "ABC"
        if voltages_before is not None:
            # A three-phase fault sets off along the voltage itself, which may happen to lie near a pair.
            across = np.cross(voltages_before, np.ones(3))
            early = changes[:, :2] - changes[:, :2].mean(axis=0)
            if np.linalg.norm(across @ early) / np.linalg.norm(across) < np.linalg.norm(single[sound, :2]):
                return "ABC"
        return _PAIR_NAMES[sound]
    # A faulted phase moves with the ground mode; the sound phase of a double fault moves against it.
    with_ground = single @ ground
    faulted = int(with_ground.argmax())
    if on_pair[faulted] < OFF_AXIS_SHARE:
        return "ABC"[faulted] + "G"
    return _PAIR_NAMES[int(np.linalg.norm(changes, axis=1).argmin())] + "G"
