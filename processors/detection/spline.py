"""Areas under SciPy's not-a-knot cubic spline, without the checks that take most of its time on one cycle."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg.lapack import dgtsv

from processors.detection.wavelets import Floats

# Mathematics: fewer knots give a line or a parabola, with equations of their own.
_LEAST_KNOTS = 4


def spline_areas(knots: Floats, values: Floats, edges: Floats) -> Floats:
    """For each row of `values`, the areas between the neighbours in its own row of `edges`."""
    rows = np.arange(len(values))
    if len(knots) < _LEAST_KNOTS:
        return np.diff(CubicSpline(knots, values, axis=1).antiderivative()(edges)[rows, rows])
    widths = knots[1:] - knots[:-1]
    chords = (values[:, 1:] - values[:, :-1]) / widths
    slopes = _slopes(widths, chords)
    before = np.zeros(values.shape)
    whole = (values[:, :-1] + values[:, 1:] + (slopes[:, :-1] - slopes[:, 1:]) * (widths / 6)) * (widths / 2)
    whole.cumsum(axis=1, out=before[:, 1:])
    piece = knots[1:-1].searchsorted(edges, "right")
    at = piece + rows[:, None] * len(knots)
    into, slope, chord = edges - knots[piece], slopes.take(at), chords.take(at - rows[:, None])
    share, bend = into / widths[piece], slope + slopes.take(at + 1) - 2 * chord
    rise = slope / 2 + share * ((chord - slope - bend) / 3 + share * bend / 4)
    areas = before.take(at) + into * (values.take(at) + into * rise)
    return np.asarray(areas[:, 1:] - areas[:, :-1])


def _slopes(widths: Floats, chords: Floats) -> Floats:
    """At the knots. The curvature is continuous, and so is its rate at the second and the last but one."""
    below, above = np.empty((2, len(widths)))
    diagonal, sides = np.empty(len(widths) + 1), np.empty((len(chords), len(widths) + 1))
    below[:-1], diagonal[1:-1], above[1:] = widths[1:], 2 * (widths[:-1] + widths[1:]), widths[:-1]
    sides[:, 1:-1] = 3 * (widths[1:] * chords[:, :-1] + widths[:-1] * chords[:, 1:])
    for end, inner, neighbour in ((0, 1, above), (-1, -2, below)):
        outer_width, inner_width = float(widths[end]), float(widths[inner])
        both = outer_width + inner_width
        diagonal[end], neighbour[end] = inner_width, both
        own, other = (outer_width + 2 * both) * inner_width / both, outer_width**2 / both
        sides[:, end] = own * chords[:, end] + other * chords[:, inner]
    return np.asarray(dgtsv(below, diagonal, above, sides.T, overwrite_b=True)[3].T)
