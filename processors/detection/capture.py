"""Reads one capture: its first front, the later ones, and where another surge begins."""

import math
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from processors.compiling import fastest
from processors.detection.channels import clipped_samples, repair
from processors.detection.front_shape import kept_share, lasts, lead, mixed_share
from processors.detection.fronts import RISE_SIGMAS, FrontSearch, Maximum, front_search
from processors.detection.later_fronts import APART_WIDTHS, LATER_FRONT_SNR, maxima_from
from processors.detection.modes import Family, Measured, families, measure
from processors.detection.onset import ONSET_SNR, Onset, level_count
from processors.detection.trace import outline, rounded, rounded_rows
from processors.model.records import FRONT_ONLY, IMPULSE, Arrival, Chunk, Front
from processors.model.timebase import NS_PER_S

# The constants below are fitted to simulated records, unless marked with another source.

# Paths that add up can make a reflection a few times the first front, but not this many.
NEW_SURGE_RATIO = 8.0

# Near a dead end a fault's first front is cancelled at once, so an impulse within this many widths of a
# sustained front belongs to it.
SPIKE_WIDTHS = 60.0

# After a round trip of the line with nothing a fifth as large, a large front is no reflection.
LULL_SHARE = 0.2
RESTRIKE_SHARE = 0.5

# Clipping within this many widths of a maximum has moved it, by about this many.
CLIP_WIDTHS = 2.0
CLIPPED_ERROR_WIDTHS = 0.4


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
    whole, flags = repair(measure(capture, quiet))
    clipped = clipped_samples(whole.chunk)
    clipped_rows = [bool(row.any()) for row in clipped]
    sound = _without_clipped_front(whole, clipped, onset) if any(clipped_rows) else whole
    capture = sound.chunk
    family = next((kind for kind in families(sound) if kind.is_kind_of(onset.roles[0])), None)
    if family is None:
        return None
    search = front_search(family, quiet, level_count(float(capture.rate_hz)))
    maxima = fastest(maxima_from)(search, onset.sample, onset.width)
    if any(clipped_rows):
        used = [channel.role in family.roles for channel in whole.chunk.channels]
        maxima = _minding_clipping(maxima, clipped[used])
    if not maxima:
        return None

    soon = (
        maximum
        for maximum in maxima
        if maximum.position - maxima[0].position < SPIKE_WIDTHS * maxima[0].smoothed_width
    )
    is_sustained = onset.lasts or any(
        maximum.snr > ONSET_SNR and lasts(fastest(kept_share)(search, maximum)) for maximum in soon
    )
    count = _own_count(search, maxima, is_sustained, round_trip_samples)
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
    first, *later = _fronts(capture, family, maxima[:count])
    first = replace(
        first,
        lead_ns=rounded(fastest(lead)(search.scales, maxima[0]) * NS_PER_S / float(capture.rate_hz)),
        mixed_share=round(fastest(mixed_share)(search, maxima[0]), 3),
        kept_share=round(fastest(kept_share)(search, maxima[0]), 2),
    )
    arrival = Arrival(
        sensor=capture.sensor,
        fronts=(first, *later),
        quantity=family.quantity,
        roles=family.roles,
        noise=rounded(maxima[0].height / maxima[0].snr),
        end_ns=capture.time_ns(stop),
        trace=outline(whole, stop, round(maxima[0].position), frequency_hz),
        clock_locked=capture.clock_locked,
        clock_error_ns=capture.clock_error_ns,
        flags=(
            *flags,
            *(f"clipped:{channel.role}" for channel in compress(whole.chunk.channels, clipped_rows)),
            *(() if is_sustained else (IMPULSE,)),
        ),
    )
    return Reading(arrival, tuple(maxima[:count]), next_onset)


def _without_clipped_front(capture: Measured, clipped: NDArray[np.bool_], onset: Onset) -> Measured:
    """Leave out channels that clip during the first front, as long as others of their kind do not."""
    cut_short = clipped[:, : onset.sample + math.ceil(CLIP_WIDTHS * onset.width) + 1][
        :, max(onset.sample - 2, 0) :
    ].any(axis=1)
    rows = np.flatnonzero(~cut_short).tolist()
    if not any(capture.chunk.channels[row].role in onset.roles for row in rows):
        return capture
    return capture.only(rows)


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
        return [maxima[0]._replace(noise_error=CLIPPED_ERROR_WIDTHS * maxima[0].smoothed_width), *kept]
    return maxima[:1] + kept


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
        if (after_impulse or after_lull or maximum.height > NEW_SURGE_RATIO * tallest) and lasts(
            fastest(kept_share)(search, maximum)
        ):
            return index
        tallest = max(tallest, maximum.height)
    return len(maxima)


def _fronts(capture: Chunk, family: Family, maxima: list[Maximum]) -> list[Front]:
    period_ns = NS_PER_S / float(capture.rate_hz)
    rows = [
        (own.height, own.error * period_ns, RISE_SIGMAS * own.width * period_ns, *own.direction)
        for own in maxima
    ]
    sizes, directions = np.hsplit(np.array(rows), [3])
    units = directions[:, : len(family.modes)] @ family.to_modes
    # The phase that the first front moved most gives the sign; later fronts follow its direction.
    signs = np.sign(units[0, np.abs(units[0]).round(1).argmax()] * (units @ units[0]))
    polarities = (signs * (family.roles[0] not in FRONT_ONLY)).astype(int).tolist()
    weights = units * units
    skews_ns = (
        weights @ [capture.channels[row].skew_ns for row in family.rows] / weights.sum(axis=1)
    ).tolist()
    is_aerial = family.to_modes.shape == (2, 3)
    slow_shares = (np.square(units[:, 0] - units[:, -1]) / 2 * is_aerial).round(3).tolist()
    fronts = []
    for index, numbers in enumerate(rounded_rows(np.hstack([sizes, sizes[:, :1] * units]))):
        maximum = maxima[index]
        whole = math.floor(maximum.position)
        time_ns = capture.time_ns(whole) + round((maximum.position - whole) * period_ns + skews_ns[index])
        amplitude, error_ns, rise_ns = numbers[:3]
        slow_share = 0.0 if maximum.leading else slow_shares[index]
        fronts.append(
            Front(time_ns, polarities[index], amplitude, error_ns, rise_ns, numbers[3:], 0.0, slow_share)
        )
    return fronts
