"""Joins the blocks' separate bilinear maps into one B-spline mesh with a node at each corner."""

from functools import lru_cache

import numpy as np
from scipy import linalg, sparse

# The mean of each of a cell's four cubic B-splines, and its slope against u from -1 to 1.
_MEAN_AND_SLOPE = np.array(
    [[1 / 24, 11 / 24, 11 / 24, 1 / 24], [-3 / 40, -11 / 40, 11 / 40, 3 / 40]]
)
# From a block's 4 x 4 nodes, with x and y interleaved, to its eight parameters.
_TO_BLOCK = np.einsum("pn,ab->apnb", np.kron(_MEAN_AND_SLOPE, _MEAN_AND_SLOPE), np.eye(2)).reshape(
    8, 32
)
_PULL_TO_ZERO = 1e-3  # relative to the penalty on bending


def block_parameters(coefficients: np.ndarray) -> np.ndarray:
    """`(rows, columns, 8)`: the bilinear map that is closest to a mesh over each of its cells."""
    _, rows, columns = coefficients.shape
    return coefficients.transpose(1, 2, 0).ravel()[_unknowns(rows - 3, columns - 3)] @ _TO_BLOCK.T


def merge_blocks(parameters: np.ndarray, precision: np.ndarray, stiffness: float) -> np.ndarray:
    """The coefficients of the mesh that best fits the blocks, with a penalty on its bending.

    Away from any block of non-zero precision, the mesh falls to zero.
    """
    rows, columns, _ = parameters.shape
    unknowns = _unknowns(rows, columns).reshape(-1, 32)
    weighted = _TO_BLOCK.T @ precision.reshape(-1, 8, 8)
    size = 2 * (rows + 3) * (columns + 3)
    right = np.bincount(unknowns.ravel(), (weighted @ parameters.reshape(-1, 8, 1)).ravel(), size)

    offsets = unknowns[0]
    bands = np.zeros((offsets[-1] + 1, size), order="F")
    normal = weighted @ _TO_BLOCK
    for j in range(32):
        bands[offsets[j:] - offsets[j], unknowns[:, j, None]] += normal[:, j:, j]
    penalty = _bending(rows + 3, columns + 3)
    bands[penalty.row - penalty.col, penalty.col] += stiffness * penalty.data
    solution = linalg.solveh_banded(bands, right, overwrite_ab=True, lower=True, check_finite=False)
    return np.ascontiguousarray(solution.reshape(rows + 3, columns + 3, 2).transpose(2, 0, 1))


def _unknowns(rows: int, columns: int) -> np.ndarray:
    """The indices of the 32 coefficients that act on each block."""
    index = np.arange(2 * (rows + 3) * (columns + 3)).reshape(rows + 3, columns + 3, 2)
    return np.lib.stride_tricks.sliding_window_view(index, (4, 4, 2)).reshape(rows, columns, 32)


@lru_cache(maxsize=8)
def _bending(rows: int, columns: int) -> sparse.coo_array:
    """The lower triangle of the thin-plate energy of a grid of nodes."""

    def squared_differences(count: int, order: int) -> sparse.csr_array:
        differences = sparse.csr_array(np.diff(np.eye(count), order, axis=0))
        return differences.T @ differences

    energy = sum(
        weight * sparse.kron(squared_differences(rows, down), squared_differences(columns, across))
        for weight, down, across in ((1, 2, 0), (2, 1, 1), (1, 0, 2), (_PULL_TO_ZERO, 0, 0))
    )
    return sparse.tril(sparse.kron(energy, sparse.eye_array(2), format="csr"), format="coo")
