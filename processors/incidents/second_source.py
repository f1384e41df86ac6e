"""Which of the arrivals that a surge's source does not explain belong to another surge."""

from processors.grid import Grid
from processors.location.timing.source import GATE_SIGMAS, Fit, Source, find_sources, fit_to
from processors.model.observation import ECHO_SLACK_NS, Observation

# A front that is merely mistimed, or in a slower mode, comes less late than this.
MISTIMED_NS = 400_000

# Among many late fronts two or three agree on a place by chance, but not those of this many sites.
CONVINCING_SITES = 4

# Until then, other waves of the same moment still cross a mesh, and may enter a line from both ends.
CROSSED_NS = 1_000_000


def from_elsewhere(grid: Grid, pool: list[Observation], source: Source, fit: Fit) -> set[Observation]:
    explained = [one for one, fits in zip(pool, fit.explained, strict=True) if fits]
    residuals_ns = {
        one: residual
        for one, residual, fits in zip(pool, fit.residual_ns, fit.explained, strict=True)
        if not fits
    }
    early = [one for one, residual in residuals_ns.items() if residual < 0]
    # Where there are waveforms, a line's lasting current tells a fault from an echo.
    late = {one: ns for one, ns in residuals_ns.items() if ns > MISTIMED_NS and one.arrival.trace is None}
    apart = [one for one, residual in zip(pool, fit.residual_ns, strict=True) if residual > 2 * ECHO_SLACK_NS]
    return {
        *_simultaneous(grid, explained, list(residuals_ns), early),
        *_soon_after(grid, source, late),
        *apart,
    }


def _soon_after(grid: Grid, first: Source, late_ns: dict[Observation, float]) -> list[Observation]:
    """Late arrivals that spread from inside another line. Echoes come from a bus or the first fault."""
    late = list(late_ns)
    if len({one.site for one in late}) < 2:
        return []
    source = find_sources(grid, late)[0]
    if source.outside or source.place.line == first.place.line:
        return []
    fit = fit_to(grid, source, late)
    agreed = [one for one, fits in zip(late, fit.explained, strict=True) if fits]
    inside = fit.explained & (fit.travel_ns > GATE_SIGMAS * fit.sigma_ns)
    sides = {
        side
        for one, side, is_inside in zip(late, fit.side, inside, strict=True)
        if is_inside and one.sensor.line == source.place.line
    }
    stands_alone = agreed == late and max(late_ns.values()) > CROSSED_NS
    convincing = stands_alone or len({one.site for one in agreed}) >= CONVINCING_SITES
    return agreed if len(sides) == 2 and convincing else []


def _simultaneous(
    grid: Grid, explained: list[Observation], unexplained: list[Observation], early: list[Observation]
) -> list[Observation]:
    """Arrivals that agree on a place of their own, with one too early to be the first source's echo."""
    if not early or len({one.sensor.recorder for one in unexplained}) < 2:
        return []
    source = find_sources(grid, unexplained)[0]
    fit = fit_to(grid, source, unexplained)
    agreed = [one for one, fits in zip(unexplained, fit.explained, strict=True) if fits]
    encloses = len(set(fit.side[fit.explained])) == 2
    # One wrong clock and one missed front also fix a place, so there must be more to it than that.
    too_early = {one.sensor.recorder for one in agreed if one in early}
    both_ends = sum(one.sensor.line == source.place.line for one in agreed) > 1
    convincing = (both_ends and too_early) or (len(too_early) > 1 and len({one.site for one in agreed}) > 2)
    if not (encloses and convincing) or source.outside:
        return []
    # Among a big mesh's many weak, mistimed fronts, a few always agree. But a true source's wave
    # cannot have passed nearer sensors unseen, where they went on to time the first source's well.
    reach_ns = max(
        fit.travel_ns[fit.explained & (fit.side == side)].min() for side in set(fit.side[fit.explained])
    )
    return [] if _passed_unseen(grid, source, explained, reach_ns) else agreed


def _passed_unseen(grid: Grid, source: Source, others: list[Observation], reach_ns: float) -> bool:
    if not others:
        return False
    fit = fit_to(grid, source, others)
    silent = (fit.travel_ns < reach_ns) & (fit.residual_ns > GATE_SIGMAS * fit.sigma_ns)
    return len({one.sensor.recorder for one, missed in zip(others, silent, strict=True) if missed}) > 1
