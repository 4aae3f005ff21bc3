import numpy as np
import pytest
from scipy.spatial.distance import pdist

from rsreg_dask.features.shape_context import chi_square, shape_contexts

POINTS = np.random.default_rng(0).normal(size=(40, 2))


def test_a_context_is_a_log_polar_histogram():
    rings = pdist(POINTS).mean() * np.array([0, 1 / 8, 1 / 4, 1 / 2, 1, 2])
    for index, context in enumerate(shape_contexts(POINTS)):
        others = (np.delete(POINTS, index, axis=0) - POINTS[index]) @ [1, 1j]
        counts, *_ = np.histogram2d(
            np.abs(others), np.angle(others) % (2 * np.pi), [rings, np.linspace(0, 2 * np.pi, 13)]
        )
        assert context == pytest.approx(counts.ravel() / counts.sum(), abs=1e-6)


def test_chi_square_is_the_plain_sum():
    first, second = shape_contexts(POINTS), shape_contexts(POINTS[:25] ** 3)
    expected = [
        [
            sum((a - b) ** 2 / (a + b) for a, b in zip(f, s, strict=True) if a + b) / 2
            for s in second
        ]
        for f in first[:5]
    ]
    assert chi_square(first[:5], second) == pytest.approx(np.array(expected), abs=1e-5)
