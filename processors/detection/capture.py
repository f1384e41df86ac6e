"""Reads one capture: its first front, the later ones, and where another surge begins."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from processors.detection.channels import clipped_samples, repair
from processors.detection.fronts import RISE_SIGMAS, FrontSearch, Maximum
from processors.detection.modes import Family, families
from processors.detection.onset import ONSET_SNR, Onset, level_count
from processors.detection.trace import outline, rounded
from processors.model.records import FRONT_ONLY, IMPULSE, Arrival, Chunk, Front
from processors.model.timebase import NS_PER_S

# The constants below are fitted to simulated records, unless marked with another source.

# Statistics: a later front is looked for in a few thousand samples, not in a day's, so it needs less margin.
LATER_FRONT_SNR = 4.8

# Reflections are stretched by their longer way, but by no more than this many octaves.
LATER_LEVELS = 3
# Design choice: bounds the size of an arrival.
MAX_FRONTS = 48

# A sensor's overshoot stays under an envelope that starts at this share of the front, and fades.
RINGING_SHARE = 0.8
RINGING_WIDTHS = 4.0

# A recorder's linear-phase filter rings before a front too.
PRE_RINGING_SHARE = 0.3
PRE_RINGING_WIDTHS = 2.5

# Paths that add up can make a reflection a few times the first front, but not this many.
NEW_SURGE_RATIO = 8.0

# Fronts nearer than this many widths are one surge, whatever their sizes.
APART_WIDTHS = 12.0

# Near a dead end a fault's first front is cancelled at once, so an impulse within this many widths of a
# sustained front belongs to it.
SPIKE_WIDTHS = 60.0

# After a round trip of the line with nothing a fifth as large, a large front is no reflection.
LULL_SHARE = 0.2
RESTRIKE_SHARE = 0.5

# Clipping within this many widths of a maximum has moved it, by about this many.
CLIP_WIDTHS = 2.0
CLIPPED_ERROR_WIDTHS = 0.4

# A band-passed channel rings on. A new front breaks in at this many times the lobes of the last few widths.
OVER_RINGING = 1.7
LOBE_WIDTHS = 10.0


@dataclass(frozen=True, slots=True)
class Reading:
    arrival: Arrival
    maxima: tuple[Maximum, ...]
    next_onset: Onset | None  # a new surge inside this capture


def read_capture(
    capture: Chunk, onset: Onset, frequency_hz: float, round_trip_samples: float
) -> Reading | None:
    """`onset.sample` is a column of `capture`."""
    quiet = max(onset.sample - math.ceil(6 * onset.width), min(onset.sample, 8))
    repaired = repair(capture, quiet)
    whole, clipped = repaired.chunk, clipped_samples(repaired.chunk)
    capture = _without_clipped_front(whole, clipped, onset)
    kinds = families(capture, quiet) if capture.channels else []
    family = next((kind for kind in kinds if kind.is_kind_of(onset.roles[0])), None)
    if family is None:
        return None
    search = FrontSearch(family, quiet, level_count(float(capture.rate_hz)))
    used = [channel.role in family.roles for channel in whole.channels]
    maxima = _minding_clipping(_maxima_from(search, onset), clipped[used])
    if not maxima:
        return None

    soon = (
        maximum
        for maximum in maxima
        if maximum.position - maxima[0].position < SPIKE_WIDTHS * maxima[0].smoothed_width
    )
    lasts = onset.lasts or any(maximum.snr > ONSET_SNR and search.lasts(maximum) for maximum in soon)
    count = _own_count(search, maxima, lasts, round_trip_samples)
    next_onset, stop = None, capture.count
    if count < len(maxima):
        new = maxima[count]
        next_onset = Onset(
            round(new.position),
            new.height,
            new.height / family.resolution,
            True,
            family.roles,
            family.quantity,
            new.snr,
            new.smoothed_width,
        )
        stop = max(next_onset.sample - math.ceil(6 * new.smoothed_width), onset.sample + 1)
    fronts = [_front(capture, family, maximum, maxima[0]) for maximum in maxima[:count]]
    lead_ns = rounded(search.lead(maxima[0]) * NS_PER_S / float(capture.rate_hz))
    mixed_share, kept_share = round(search.mixed_share(maxima[0]), 3), round(search.kept_share(maxima[0]), 2)
    arrival = Arrival(
        sensor=capture.sensor,
        fronts=(
            replace(fronts[0], lead_ns=lead_ns, mixed_share=mixed_share, kept_share=kept_share),
            *fronts[1:],
        ),
        quantity=family.quantity,
        roles=family.roles,
        noise=rounded(maxima[0].height / maxima[0].snr),
        end_ns=capture.time_ns(stop),
        trace=outline(whole.cut(0, stop), quiet, round(maxima[0].position), frequency_hz),
        clock_locked=capture.clock_locked,
        clock_error_ns=capture.clock_error_ns,
        flags=(
            *repaired.flags,
            *(
                f"clipped:{channel.role}"
                for channel, row in zip(whole.channels, clipped, strict=True)
                if row.any()
            ),
            *(() if lasts else (IMPULSE,)),
        ),
    )
    return Reading(arrival, tuple(maxima[:count]), next_onset)


def _without_clipped_front(capture: Chunk, clipped: NDArray[np.bool_], onset: Onset) -> Chunk:
    """Leave out channels that clip during the first front, as long as others of their kind do not."""
    cut_short = clipped[:, : onset.sample + math.ceil(CLIP_WIDTHS * onset.width) + 1][
        :, max(onset.sample - 2, 0) :
    ].any(axis=1)
    rows = np.flatnonzero(~cut_short).tolist()
    if not cut_short.any() or not any(capture.channels[row].role in onset.roles for row in rows):
        return capture
    return replace(
        capture, channels=tuple(capture.channels[row] for row in rows), samples=capture.samples[rows]
    )


def _minding_clipping(maxima: list[Maximum], clipped: NDArray[np.bool_]) -> list[Maximum]:
    """Going into or out of clipping is no front. A first front that does has a false, early maximum."""
    edges = np.flatnonzero(np.diff(clipped, axis=1).any(axis=0))
    if not edges.size:
        return maxima
    spoilt = [
        bool(np.abs(edges - maximum.position).min() < CLIP_WIDTHS * maximum.smoothed_width)
        for maximum in maxima
    ]
    kept = [maximum for maximum, is_spoilt in zip(maxima[1:], spoilt[1:], strict=True) if not is_spoilt]
    if spoilt and spoilt[0]:
        return [replace(maxima[0], noise_error=CLIPPED_ERROR_WIDTHS * maxima[0].smoothed_width), *kept]
    return maxima[:1] + kept


def _maxima_from(search: FrontSearch, onset: Onset) -> list[Maximum]:
    levels = max(0, round(math.log2(onset.width))) + 1 + LATER_LEVELS
    peaks = [
        peak
        for peak in search.peaks(LATER_FRONT_SNR, levels)
        if peak.sample >= onset.sample - 3 * onset.width
    ]
    early, late = peaks[: MAX_FRONTS // 4], peaks[MAX_FRONTS // 4 :]
    late.sort(key=lambda peak: -peak.size / 2 ** (peak.level / 2))
    timed = (search.maximum(peak) for peak in early + late[: MAX_FRONTS - len(early)])
    maxima = sorted((maximum for maximum in timed if maximum), key=lambda maximum: maximum.position)
    kept: list[Maximum] = []
    for index, maximum in enumerate(maxima):
        if not any(_rings_after(maximum, earlier) for earlier in kept[-6:]) and not any(
            _rings_before(maximum, later) for later in maxima[index + 1 : index + 6]
        ):
            kept.append(maximum)
    if search.family.roles[0] in FRONT_ONLY:
        kept = _first_lobes(
            kept[:1] + [maximum for maximum in maxima if kept and maximum.position > kept[0].position]
        )
    # Both aerial modes of one wave can come to be timed on the leading one.
    merged: list[Maximum] = []
    for maximum in sorted(
        (search.unsmoothed(search.fastest_mode(maximum)) for maximum in kept),
        key=lambda maximum: maximum.position,
    ):
        if merged and maximum.position - merged[-1].position < min(
            maximum.smoothed_width, merged[-1].smoothed_width
        ):
            maximum = max(merged.pop(), maximum, key=lambda twin: twin.height)
        merged.append(maximum)
    return merged


def _first_lobes(lobes: list[Maximum]) -> list[Maximum]:
    """Each burst of ringing is one front, timed at its first lobe."""
    fronts: list[Maximum] = []
    for index, lobe in enumerate(lobes):
        recent = [
            other
            for other in lobes[:index]
            if lobe.position - other.position < LOBE_WIDTHS * max(lobe.smoothed_width, other.smoothed_width)
        ]
        follows_front = any(other is fronts[-1] for other in recent)
        if not follows_front and all(lobe.height > OVER_RINGING * other.height for other in recent):
            fronts.append(lobe)
    # A later front breaks into the ringing of earlier ones, so its first lobe may be its second.
    spacing = lobes[1].position - lobes[0].position if len(lobes) > 1 else 0.0
    rings = (
        0 < spacing < LOBE_WIDTHS * lobes[0].smoothed_width
        and lobes[1].height > lobes[0].height / OVER_RINGING**2
    )
    return fronts[:1] + [
        replace(front, noise_error=max(front.noise_error, rings * spacing)) for front in fronts[1:]
    ]


def _rings_after(maximum: Maximum, earlier: Maximum) -> bool:
    if maximum.smoothed_width < earlier.smoothed_width / 3:
        return False  # ringing is no sharper than what rings
    widths = (maximum.position - earlier.position) / earlier.smoothed_width
    return widths < 1 or maximum.height < RINGING_SHARE * earlier.height * math.exp(-widths / RINGING_WIDTHS)


def _rings_before(maximum: Maximum, later: Maximum) -> bool:
    if maximum.smoothed_width < later.smoothed_width / 3:
        return False
    widths = (later.position - maximum.position) / max(later.smoothed_width, maximum.smoothed_width)
    # Ahead of a current that climbs away, the baseline lifts early and leaves a faint, broad dip.
    if (
        maximum.snr < 2 * ONSET_SNR
        and later.smoothed_width < maximum.smoothed_width / 3
        and widths < APART_WIDTHS
    ):
        return later.height > 2 * maximum.height
    return maximum.height < PRE_RINGING_SHARE * later.height * math.exp(-widths / PRE_RINGING_WIDTHS)


def _own_count(
    search: FrontSearch, maxima: list[Maximum], first_lasts: bool, round_trip_samples: float
) -> int:
    """How many of the fronts belong to the first one's surge."""
    tallest = maxima[0].height
    for index, maximum in enumerate(maxima[1:], start=1):
        delay = maximum.position - maxima[0].position
        if delay < APART_WIDTHS * maximum.smoothed_width:
            tallest = max(tallest, maximum.height)
            continue
        after_lull = (
            delay > round_trip_samples
            and maximum.height > RESTRIKE_SHARE * tallest
            and not any(
                maximum.position - earlier.position < round_trip_samples
                and earlier.height > LULL_SHARE * maximum.height
                for earlier in maxima[:index]
            )
        )
        after_impulse = not first_lasts and maximum.snr > 2 * LATER_FRONT_SNR
        if (after_impulse or after_lull or maximum.height > NEW_SURGE_RATIO * tallest) and search.lasts(
            maximum
        ):
            return index
        tallest = max(tallest, maximum.height)
    return len(maxima)


def _front(capture: Chunk, family: Family, maximum: Maximum, first: Maximum) -> Front:
    period_ns = NS_PER_S / float(capture.rate_hz)
    steps = maximum.height * maximum.direction @ family.to_modes
    first_steps = first.direction @ family.to_modes
    # The phase that the first front moved most gives the sign; later fronts follow its direction.
    polarity = int(
        np.sign(first_steps[np.argmax(np.abs(first_steps).round(1))]) * np.sign(steps @ first_steps)
    )
    skews_ns = [capture.channels[row].skew_ns for row in family.rows]
    whole = math.floor(maximum.position)
    return Front(
        time_ns=capture.time_ns(whole)
        + round((maximum.position - whole) * period_ns + np.average(skews_ns, weights=steps**2)),
        polarity=0 if family.roles[0] in FRONT_ONLY else polarity,
        amplitude=rounded(maximum.height),
        error_ns=rounded(maximum.error * period_ns),
        rise_ns=rounded(RISE_SIGMAS * maximum.width * period_ns),
        steps=tuple(map(rounded, steps.tolist())),
        slow_share=0.0
        if maximum.leading or len(family.modes) != 2 or len(steps) != 3
        else round(float(steps[0] - steps[2]) ** 2 / 2 / maximum.height**2, 3),
    )
