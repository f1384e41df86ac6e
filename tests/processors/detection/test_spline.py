"""Areas under the spline, against SciPy's."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from processors.detection.spline import spline_areas


@pytest.mark.parametrize("count", [2, 3, 4, 5, 160])
def test_uneven_knots_and_edges_beyond_them(count):
    random = np.random.default_rng(count)
    knots, values = np.cumsum(random.uniform(0.1, 2, count)), random.normal(0, 100, (3, count))
    edges = np.linspace(knots[0], knots[-1], 9) + np.array([[-0.3], [0], [0.4]])
    expected = [
        np.diff(CubicSpline(knots, row).antiderivative()(own)) for row, own in zip(values, edges, strict=True)
    ]
    assert spline_areas(knots, values, edges) == pytest.approx(np.array(expected), abs=1e-9)
