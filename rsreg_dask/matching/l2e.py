"""The L2E energy with the motion-coherence constraint, in a low-rank basis."""

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

_RANK = 40
_MOST_STEPS = 50


def coherent_basis(points: np.ndarray, beta: float) -> np.ndarray:
    """B, with B B' close to the Gaussian kernel K of the points.

    A displacement K W is then B A, and its roughness tr(W'KW) is the sum of the squares of A.
    """
    kernel = np.exp(-cdist(points, points, "sqeuclidean") / (2 * beta**2))
    values, vectors = linalg.eigh(
        kernel, subset_by_index=[max(len(points) - _RANK, 0), len(points) - 1]
    )
    useful = values > 1e-10 * values[-1]
    return vectors[:, useful] * np.sqrt(values[useful])


def energy(
    amplitudes: np.ndarray,
    basis: np.ndarray,
    wanted: np.ndarray,
    weights: np.ndarray,
    variance: float,
    coherence: float,
) -> tuple[float, np.ndarray]:
    """The energy of moving the points by `basis @ amplitudes` and not `wanted`; its gradient."""
    miss = basis @ amplitudes - wanted
    density = weights * np.exp(np.einsum("ij,ij->i", miss, miss) / (-2 * variance))
    density /= np.pi * variance * len(miss)
    value = coherence * np.vdot(amplitudes, amplitudes) - density.sum()
    return float(value), 2 * coherence * amplitudes + basis.T @ (density[:, None] * miss) / variance


def minimise(
    start: np.ndarray,
    basis: np.ndarray,
    wanted: np.ndarray,
    weights: np.ndarray,
    variance: float,
    coherence: float,
) -> np.ndarray:
    """The amplitudes of least `energy` near `start`, by a quasi-Newton method."""
    # The basis is orthogonal, so this scaling makes the curvature about one in every direction.
    pull = (weights @ basis**2) / (np.pi * variance**2 * len(basis))
    scale = 1 / np.sqrt(pull + 2 * coherence)[:, None]

    def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
        amplitudes = start + scale * step.reshape(start.shape)
        value, gradient = energy(amplitudes, basis, wanted, weights, variance, coherence)
        return value, (scale * gradient).ravel()

    options = {"maxiter": _MOST_STEPS, "ftol": 1e-5}
    found = optimize.minimize(
        scaled, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
    )
    return start + scale * found.x.reshape(start.shape)
