"""What a front looks like around its steepest point. Compiled as it stands."""

import math

from processors.detection.fronts import FrontSearch, Maximum, along
from processors.detection.wavelets import Scales, quantile, sigma_at, stride_at

# The constants below are fitted to simulated records, unless marked with another source.

# A front has begun to rise within this many sigmas before its maximum.
FOOT_SIGMAS = 4.0
# A front must stand above the earlier trend by this share of its height.
RISEN_SHARE = 0.3

# A front sets in where its slope is this many sigmas down its flank: a seventh of the steepest.
LEAD_SIGMAS = 2.0

# Over a few coefficients, noise alone can have this many times its mean power.
MIXED_NOISE = 4.0

# A front lasts if the signal is still this share of its height away, over this span of widths later.
SUSTAINED_SHARE = 0.2
SUSTAINED_SPAN_WIDTHS = (6, 30)


def lead(scales: Scales, maximum: Maximum) -> float:
    """Samples from the front's foot to its maximum. Unlike the width, this ignores what follows."""
    sigma, stride, start = (
        sigma_at(maximum.level),
        stride_at(maximum.level),
        int(scales.starts[maximum.level]),
    )
    index = round(maximum.position / stride)
    low = max(index - math.ceil(FOOT_SIGMAS * maximum.smoothed_width / stride) - 1, 0)
    base = along(scales.baseline, start + low, maximum.direction)
    top = maximum.height * sigma / maximum.smoothed_width
    inner_depth = math.inf
    for at in range(index, low - 1, -1):
        share = (along(scales.raw, start + at, maximum.direction) - base) / top
        # On a Gaussian flank, this depth is the distance from the maximum in sigmas.
        depth = math.sqrt(-2 * math.log(min(max(share, 1e-3), 1.0)))
        if at < index and depth > LEAD_SIGMAS:
            if inner_depth > LEAD_SIGMAS:
                break
            foot = (at + (depth - LEAD_SIGMAS) / (depth - inner_depth)) * stride
            return math.sqrt(max((maximum.position - foot) ** 2 - (LEAD_SIGMAS * sigma) ** 2, 0.0))
        inner_depth = depth
    return 0.0


def rises(scales: Scales, maximum: Maximum) -> bool:
    """Whether the maximum stands above the trend before it. The baseline alone can lead a front."""
    stride, direction = stride_at(maximum.level), maximum.direction
    index = round(maximum.position / stride)
    back = min(math.ceil(FOOT_SIGMAS * maximum.smoothed_width / stride), index // 2)
    at = int(scales.starts[maximum.level]) + index
    top, foot = along(scales.raw, at, direction), along(scales.raw, at - back, direction)
    earlier = along(scales.raw, at - 2 * back, direction)
    height = maximum.height * sigma_at(maximum.level) / maximum.smoothed_width
    return min(top - foot, top - 2 * foot + earlier) > RISEN_SHARE * height


def mixed_share(search: FrontSearch, maximum: Maximum) -> float:
    """How far the modes rise out of step, from the front's foot to just past its steepest point."""
    scales, level = search.scales, max(maximum.level - 1, 0)
    stride, start = stride_at(level), int(scales.starts[level])
    low = start + max(math.floor((maximum.position - FOOT_SIGMAS * maximum.smoothed_width) / stride), 0)
    high = start + math.ceil((maximum.position + maximum.smoothed_width) / stride) + 1
    high = min(high, int(scales.starts[level + 1]))
    if not search.is_aerial or high - low < 2:
        return 0.0
    alphas = betas = products = 0.0
    for at in range(low, high):
        alpha, beta = scales.raw[0, at] - scales.baseline[0, low], scales.raw[1, at] - scales.baseline[1, low]
        alphas, betas, products = alphas + alpha * alpha, betas + beta * beta, products + alpha * beta
    # The two principal powers are their mean, and this much more and less.
    mean, spread = (alphas + betas) / 2, math.hypot((alphas - betas) / 2, products)
    across = max(mean - spread - MIXED_NOISE * (high - low) * scales.noise[level] ** 2, 0.0)
    return math.sqrt(across / (mean + spread)) if mean > 0 else 0.0


def lasts(share_kept: float) -> bool:
    """Whether the signal stays moved. After corona or a burst it falls straight back."""
    return abs(share_kept) > SUSTAINED_SHARE


def kept_share(search: FrontSearch, maximum: Maximum) -> float:
    if search.is_front_only:
        return 1.0  # such channels pass nothing that lasts, so they cannot tell
    near = round(SUSTAINED_SPAN_WIDTHS[0] * maximum.smoothed_width)
    far = round(SUSTAINED_SPAN_WIDTHS[1] * maximum.smoothed_width)
    at, moved = round(maximum.position), 0.0
    for mode in range(len(search.modes)):
        row = search.modes[mode]
        before, after = row[max(at - 2 * far, 0) : max(at - near, 0)], row[at + near : at + far]
        if min(len(before), len(after)) < 4:
            return 1.0
        half = len(before) // 2
        early, late = quantile(before[:half], 0.5), quantile(before[-half:], 0.5)
        ahead = (half + len(after)) / 2 + 2 * near
        foretold = late + (late - early) * ahead / (len(before) - half)
        moved += (quantile(after, 0.5) - foretold) * maximum.direction[mode]
    return moved / maximum.height
