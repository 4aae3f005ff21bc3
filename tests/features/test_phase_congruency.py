import numpy as np
import pytest

from rsreg_dask.features.phase_congruency import (
    _congruency,
    congruency_moments,
    oriented_congruency,
)
from rsreg_dask.synthetic import landscape

VALID = np.ones((96, 96), bool)


def test_congruency_is_the_formula_in_amplitudes_and_phases():
    rng = np.random.default_rng(0)
    amplitude, phase = rng.random((5, 9, 9)), rng.normal(1, 0.5, (5, 9, 9))
    responses = (amplitude * np.exp(1j * phase)).astype(np.complex64)
    deviation = phase - np.angle(responses.sum(axis=0))
    energy = (amplitude * (np.cos(deviation) - np.abs(np.sin(deviation)))).sum(axis=0)
    spread = (amplitude.sum(axis=0) / amplitude.max(axis=0) - 1) / 4
    expected = np.maximum(energy - 1, 0) / amplitude.sum(axis=0) / (1 + np.exp(10 * (0.5 - spread)))
    assert _congruency(responses, 1.0) == pytest.approx(expected, abs=1e-5)


def test_moments_are_the_eigenvalues_of_the_orientations_covariance():
    image = landscape(VALID.shape)
    angles = np.arange(6) * np.pi / 6
    axes = np.column_stack([np.cos(angles), np.sin(angles)])
    squares = np.square(oriented_congruency(image, VALID))
    expected = np.linalg.eigvalsh(np.einsum("oyx,oi,oj->yxij", squares, axes, axes) / 3)
    edges, corners = congruency_moments(image, VALID)
    assert np.stack([corners, edges], axis=-1) == pytest.approx(expected, abs=1e-5)


def test_contrast_and_its_sign_do_not_matter():
    image = landscape(VALID.shape)
    edges, _ = congruency_moments(image, VALID)
    assert edges.max() > 0.1
    assert congruency_moments(0.8 - 0.1 * image, VALID)[0] == pytest.approx(edges, abs=2e-3)


def test_an_edge_stands_out_of_noise_and_is_no_corner():
    step = np.clip(np.arange(96) - 47.5, 0, 1) + np.random.default_rng(0).normal(0, 0.03, (96, 96))
    edges, corners = congruency_moments(step, VALID)
    assert (edges.argmax(axis=1) == 48).all()
    assert edges[:, :30].max() < 0.1 * edges[:, 48].min()
    assert corners[:, 48].mean() < 0.4 * edges[:, 48].mean()
