"""The capture reader's array operations as loops, for numba. Slices keep them in vector lanes."""

import math
from typing import Any

import numpy as np

from processors.detection import fronts, modes, trace, wavelets
from processors.detection.modes import Summary
from processors.detection.trace import WaveFit
from processors.detection.wavelets import BASELINE_LENGTH, MAD_TO_SIGMA, Floats, Indices, Scales, stride_at

# A running median is one long chain of steps, so this many stretches take theirs side by side.
_LANES = 64


def correlated(padded: Floats, taps: Floats, tap_starts: Indices, starts: Indices) -> Floats:
    raw = np.zeros((len(padded), starts[-1]))
    for mode in range(len(padded)):
        for level in range(len(starts) - 1):
            kernel, stride = taps[tap_starts[level] : tap_starts[level + 1]], stride_at(level)
            row = padded[mode, (tap_starts[-1] - tap_starts[-2] - len(kernel)) // 2 :]
            out = raw[mode, starts[level] : starts[level + 1]]
            if stride == 1:
                for tap in range(len(kernel) // 2):
                    earlier, later, weight = row[tap:], row[len(kernel) - 1 - tap :], kernel[tap]
                    for at in range(len(out)):
                        out[at] += weight * (earlier[at] - later[at])
            else:
                for at in range(len(out)):
                    first, total = np.uint64(at * stride), 0.0
                    for tap in range(len(kernel)):
                        total += kernel[tap] * row[first + np.uint64(tap)]
                    out[at] = total
            for at in range(len(out)):
                out[at] = np.float32(out[at])
    return raw


def running_medians(raw: Floats, starts: Indices) -> Floats:
    """Every level of every mode is padded, and all are laid end to end and shared among the lanes."""
    half = BASELINE_LENGTH // 2
    steps = (raw.size + len(raw) * (len(starts) - 1) * 2 * half) // _LANES + 1
    laid, at = np.zeros(_LANES * steps + 2 * half, np.float32), 0
    for mode in range(len(raw)):
        for level in range(len(starts) - 1):
            row, own = raw[mode, starts[level] : starts[level + 1]], laid[at + half :]
            for index in range(len(row)):
                own[index] = row[index]
            for index in range(half):
                turned = index % (2 * len(row))
                inward = min(turned, 2 * len(row) - 1 - turned)
                laid[at + half - 1 - index], own[len(row) + index] = row[inward], row[len(row) - 1 - inward]
            at += len(row) + 2 * half
    medians = np.empty(_LANES * steps, np.float32)
    # Each lane's window in order, with room to spare at the top.
    window = np.full((BASELINE_LENGTH + 1, _LANES), np.float32(3e38))
    old, new = np.full(_LANES, np.float32(3e38)), np.empty(_LANES, np.float32)
    below = np.empty(_LANES, np.float32)
    for step in range(steps + 2 * half):
        for lane in range(_LANES):
            new[lane], below[lane] = laid[np.uint64(lane * steps + step)], -3e38
        if step >= BASELINE_LENGTH:
            for lane in range(_LANES):
                old[lane] = laid[np.uint64(lane * steps + step - BASELINE_LENGTH)]
        for rank in range(BASELINE_LENGTH):
            for lane in range(_LANES):
                here, above = window[rank, lane], window[rank + 1, lane]
                left = here if here < old[lane] else above
                window[rank, lane] = max(below[lane], min(left, new[lane]))
                below[lane] = left
        if step >= 2 * half:
            for lane in range(_LANES):
                medians[np.uint64(lane * steps + step - 2 * half)] = window[half, lane]
    baseline, at = np.empty(raw.shape), 0
    for mode in range(len(raw)):
        for level in range(len(starts) - 1):
            out, found = baseline[mode, starts[level] : starts[level + 1]], medians[at:]
            for index in range(len(out)):
                out[index] = found[index]
            at += len(out) + 2 * half
    return baseline


def distances(values: Floats, others: Floats) -> Floats:
    sizes = np.empty(len(values))
    for at in range(len(values)):
        sizes[at] = abs(values[at] - others[at])
    return sizes


def ranked(values: Floats, rank: int) -> tuple[float, float]:
    """Quickselect, with no branch on the data in its passes."""
    pool, count, after = np.empty(len(values)), len(values), np.inf
    for at in range(count):
        pool[at] = values[at]
    while True:
        first, middle, last = pool[0], pool[count // 2], pool[count - 1]
        pivot, smaller, larger = max(min(first, middle), min(max(first, middle), last)), 0, 0
        for at in range(count):
            smaller, larger = smaller + (pool[at] < pivot), larger + (pool[at] > pivot)
        kept = 0
        if rank < smaller < count:
            for at in range(count):
                pool[np.uint64(kept)], kept = pool[at], kept + (pool[at] < pivot)
            after = pivot
        elif rank >= count - larger > 0:
            for at in range(count):
                pool[np.uint64(kept)], kept = pool[at], kept + (pool[at] > pivot)
            rank -= count - larger
        elif rank + 1 < count - larger or (not larger and count == len(values)):
            return pivot, pivot
        else:
            for at in range(count):
                after = min(after, pool[at]) if pool[at] > pivot else after
            return pivot, after if after < 1e308 else pivot
        count = kept


def tops(scales: Scales, level: int, threshold: float, margin: int) -> tuple[Indices, Floats, Floats]:
    start, stop = scales.starts[level], scales.starts[level + 1]
    modulus = np.zeros(stop - start)
    for mode in range(len(scales.raw)):
        raw, baseline = scales.raw[mode, start:stop], scales.baseline[mode, start:stop]
        for at in range(len(modulus)):
            modulus[at] += (raw[at] - baseline[at]) ** 2
    for at in range(len(modulus)):
        modulus[at] = math.sqrt(modulus[at])
    found, count = np.empty(len(modulus), np.int64), 0
    sizes, dips = np.empty(len(modulus)), np.empty(len(modulus))
    for at in range(margin, len(modulus)):
        size = modulus[at]
        if size > threshold and at < len(modulus) - margin and modulus[at - 1] <= size > modulus[at + 1]:
            found[count], sizes[count], dips[count] = at, size, size
            count += 1
        elif count:
            dips[count - 1] = min(dips[count - 1], size)
    return found[:count], sizes[:count], dips[:count]


def summarise(values: Floats, quiet_samples: int) -> list[Summary]:
    summaries = []
    for channel in range(len(values)):
        row, quiet = values[channel], values[channel, :quiet_samples]
        low, high, total, squares = row[0], row[0], 0.0, 0.0
        for at in range(len(row)):
            low, high, total = min(low, row[at]), max(high, row[at]), total + row[at]
        mean, level, size, noise = total / len(row), 0.0, 0.0, 0.0
        for at in range(len(row)):
            squares += (row[at] - mean) ** 2
        for at in range(len(quiet)):
            level, size = level + quiet[at], size + abs(quiet[at])
        bends = np.zeros(max(len(quiet) - 2, 1))
        for at in range(len(quiet) - 2):
            bends[at] = abs((quiet[at + 2] - quiet[at + 1]) - (quiet[at + 1] - quiet[at]))
        cap = 5 * MAD_TO_SIGMA * wavelets.ranked(bends, 3 * len(bends) // 4)[0]
        for at in range(len(bends)):
            noise += min(bends[at], cap) * (math.sqrt(math.pi / 2 / 6) / len(bends))
        scatter = math.sqrt(squares / len(row))
        summaries.append(Summary(low, high, mean, scatter, noise, size / len(quiet), level / len(quiet)))
    return summaries


def fit_waves(values: Floats, quiet_samples: int, first_sample: int, turn: float) -> list[WaveFit]:
    """About the stretch's middle, where cosine and sine are orthogonal."""
    cosines, sines = np.empty(quiet_samples), np.empty(quiet_samples)
    shift = turn * ((quiet_samples - 1) / 2 - first_sample)
    cosine_power = sine_power = mean_cosine = spread = 0.0
    for at in range(quiet_samples):
        angle = turn * (at - (quiet_samples - 1) / 2)
        cosines[at], sines[at] = math.cos(angle), math.sin(angle)
        cosine_power, sine_power = cosine_power + cosines[at] ** 2, sine_power + sines[at] ** 2
        mean_cosine += cosines[at] / quiet_samples
    for at in range(quiet_samples):
        spread += (sines[at] * math.cos(shift) + (cosines[at] - mean_cosine) * math.sin(shift)) ** 2
    fits = []
    for channel in range(len(values)):
        row, even, odd, mean, squares = values[channel], 0.0, 0.0, 0.0, 0.0
        for at in range(quiet_samples):
            even, odd, mean = even + row[at] * cosines[at], odd + row[at] * sines[at], mean + row[at]
        even, odd = even / cosine_power, odd / sine_power
        mean = mean / quiet_samples - even * mean_cosine
        for at in range(quiet_samples):
            squares += (row[at] - even * cosines[at] - odd * sines[at] - mean) ** 2
        fits.append(WaveFit(even * math.sin(shift) + odd * math.cos(shift), math.sqrt(squares / spread) / 2))
    return fits


LOOPS: dict[Any, Any] = {
    wavelets.correlated: correlated,
    wavelets.running_medians: running_medians,
    wavelets.distances: distances,
    wavelets.ranked: ranked,
    fronts.tops: tops,
    modes.summarise: summarise,
    trace.fit_waves: fit_waves,
}
