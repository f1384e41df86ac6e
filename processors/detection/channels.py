"""Finds channels that cannot be taken as they are: dead, all noise, of reversed polarity, or clipped."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from processors.detection.modes import FAMILIES, physical, quiet_noise
from processors.detection.wavelets import Floats, white_noise
from processors.model.records import AC_CURRENTS, AC_VOLTAGES, DC_VOLTAGES, FRONT_ONLY, Chunk

# The constants below are fitted to simulated records, unless marked with another source.

# A channel this many times noisier than the quietest of its kind would only drown the others.
NOISY_RATIO = 8.0

# A channel shows a signal if it is this many times its noise, and nothing if it scatters under this many.
SIGNAL_SNR = 12.0
FLAT_SCATTER = 1.3

# Three sound phases sum to zero. Inverting a reversed one leaves under this share of their sum.
REVERSED_RESIDUE = 0.15

# Assumed of the equipment: a 16-bit converter's own offset, which is all that a dead line shows, reaches 0.1
# % of its range.
OFFSET_COUNTS = 65

# A saturated converter holds one value for this many samples, reaching it at this many counts a sample.
PLATEAU_SAMPLES = 6
PLATEAU_ENTRY_COUNTS = 4


@dataclass(frozen=True, slots=True)
class Repaired:
    chunk: Chunk  # without the useless channels, and with the reversed ones inverted
    flags: tuple[str, ...]


def repair(chunk: Chunk, quiet_samples: int) -> Repaired:
    values, noise = physical(chunk), quiet_noise(chunk, quiet_samples)
    row_of = {channel.role: row for row, channel in enumerate(chunk.channels)}
    trouble = dict.fromkeys(np.flatnonzero(np.ptp(values, axis=1) == 0).tolist(), "dead")
    for roles, _ in FAMILIES:
        rows = [row_of[role] for role in roles if role in row_of and row_of[role] not in trouble]
        if len(rows) > 1 and roles != FRONT_ONLY:
            trouble |= _useless(values, noise, rows, quiet_samples)
            if len(rows) == len(roles) and not trouble.keys() & rows:
                backward = _reversed(
                    roles, values[rows, :quiet_samples], float(noise[rows].max()), _offset(chunk, rows)
                )
                trouble |= {} if backward is None else {rows[backward]: "reversed"}
    if not trouble:
        return Repaired(chunk, ())
    kept = [row for row in range(len(chunk.channels)) if trouble.get(row, "reversed") == "reversed"]
    channels = tuple(
        replace(channel, scale=-channel.scale, offset=-channel.offset) if row in trouble else channel
        for row, channel in enumerate(chunk.channels)
        if row in kept
    )
    flags = tuple(f"{trouble[row]}:{chunk.channels[row].role}" for row in sorted(trouble))
    return Repaired(replace(chunk, channels=channels, samples=chunk.samples[kept]), flags)


def _useless(values: Floats, noise: Floats, rows: list[int], quiet_samples: int) -> dict[int, str]:
    loaded = [row for row in rows if np.abs(values[row, :quiet_samples]).mean() > SIGNAL_SNR * noise[row]]
    # With no load on the others, a flat channel may just be a sound phase of an idle line.
    flat = [
        row
        for row in rows
        if loaded
        and values[row].std() < FLAT_SCATTER * noise[row]
        and abs(values[row].mean()) < SIGNAL_SNR * noise[row]
    ]
    quietest = min(noise[row] for row in rows if row not in flat) if len(flat) < len(rows) else np.inf
    return dict.fromkeys(flat, "dead") | {row: "noisy" for row in rows if noise[row] > NOISY_RATIO * quietest}


def _offset(chunk: Chunk, rows: list[int]) -> float:
    return (
        OFFSET_COUNTS
        * max(abs(chunk.channels[row].scale) for row in rows)
        * (chunk.samples.dtype.kind == "i")
    )


def _reversed(roles: tuple[str, ...], quiet: Floats, noise: float, offset: float) -> int | None:
    if roles == DC_VOLTAGES:
        levels = quiet.mean(axis=1)
        alike = levels[0] * levels[1] > 0 and np.abs(levels).min() > max(
            SIGNAL_SNR * noise, np.abs(levels).max() / 2
        )
        return int(levels[0] > 0) if alike else None
    if roles not in (AC_CURRENTS, AC_VOLTAGES) or quiet.shape[1] < 8:
        return None
    # Means over quarters keep the slope, which shows a phase that happens to be passing zero.
    means = np.array([part.mean(axis=1) for part in np.array_split(quiet, 4, axis=1)]).T
    return reversed_phase(means, max(SIGNAL_SNR * noise, 2 * offset))


def reversed_phase(means: Floats, least: float) -> int | None:
    """The one of three phases that, inverted, makes them sum to zero. A sum under `least` is noise."""
    total = means.sum(axis=0)
    size = float(np.linalg.norm(total))
    residues = np.linalg.norm(total - 2 * means, axis=1)
    unbalanced = size > max(least, 0.1 * float(np.linalg.norm(means)))
    backward = int(residues.argmin())
    # A residual current can equal twice a phase's for a moment, but does not move with it.
    moves_alike = (total - 2 * means[backward]).std() < max(total.std(), REVERSED_RESIDUE**2 * size)
    return backward if unbalanced and moves_alike and residues.min() < REVERSED_RESIDUE * size else None


def clipped_samples(chunk: Chunk) -> NDArray[np.bool_]:
    """Where each channel stands at its converter's limit, whether or not the record declares that limit."""
    clipped = np.zeros(chunk.samples.shape, dtype=bool)
    for row, channel in enumerate(chunk.channels if chunk.count > PLATEAU_SAMPLES else ()):
        raw = chunk.samples[row]
        for extreme, declared in ((raw.min(), channel.raw_min), (raw.max(), channel.raw_max)):
            at = raw == extreme
            held = np.flatnonzero(at)
            # Some recorders declare the record's own extremes as the range, so one sample there is no proof.
            if len(held) < 3 or len(held) == len(raw):
                continue
            flat = held[: 1 - PLATEAU_SAMPLES][
                held[PLATEAU_SAMPLES - 1 :] - held[: 1 - PLATEAU_SAMPLES] < PLATEAU_SAMPLES
            ]
            entry = np.abs(raw[np.maximum(flat - 2, 0)].astype(np.float64) - float(extreme)).max(initial=0.0)
            # Noise would break up any other plateau.
            noisy = (
                len(flat) > PLATEAU_SAMPLES
                and white_noise(raw[None, : max(held[0], 16)].astype(np.float64))[0] > 1
            )
            if extreme == declared or (raw.dtype.kind == "i" and (noisy or entry > 2 * PLATEAU_ENTRY_COUNTS)):
                clipped[row] |= at
    return clipped
