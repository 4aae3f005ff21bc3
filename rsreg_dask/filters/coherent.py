"""Keeps the matches that move as their neighbours do."""

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from rsreg_dask.base.stage import Filter
from rsreg_dask.base.values import Matches
from rsreg_dask.filters.ransac import consensus
from rsreg_dask.models.matrix import Affine, Projective, residuals

_VOTERS = 20
_TOO_NEAR = 8  # the nearest matches share pixels with a point, and so share its mistakes
_LEAST_VOTES = 4
_ANCHORS = 12
_ROUGHNESS = 0.25  # px of relief allowed between two points, per root of their distance in px
_TREND_POINTS = 4000
_AT_ONCE = 20_000


class Coherent(Filter):
    """Keeps the matches that agree with those around them, whatever the overall mapping.

    A match may miss the plane through its trusted neighbours by `tolerance` reference pixels,
    and by more where those scatter about it themselves.
    """

    name = "coherent"

    tolerance: float = Field(default=1.0, gt=0, le=100)

    def keep(self, matches: Matches, rng: np.random.Generator) -> np.ndarray:
        some = matches[rng.permutation(len(matches))[:_TREND_POINTS]]
        if len(some) > _LEAST_VOTES:
            loose = max(0.01 * np.ptp(some.reference, axis=0).max(), 8 * self.tolerance)
            for model in (Projective(), Affine()):
                matrix = consensus(model, some, loose, rng).matrix
                if matrix is not None:
                    return coherent(matches.reference, residuals(matrix, matches), self.tolerance)
        # Points in one line fix no trend.
        return coherent(matches.reference, matches.sensed - matches.reference, self.tolerance)


def coherent(xy: np.ndarray, shifts: np.ndarray, tolerance: float = 1.0) -> np.ndarray:
    """Which of the `(N, 2)` shifts at `xy` belong to a smooth field. They hold no large trend."""
    if len(xy) <= _LEAST_VOTES:
        return np.zeros(len(xy), bool)
    moves = (np.nan_to_num(shifts).clip(-1e9, 1e9) @ [1, 1j]).astype(np.complex64)
    trusted = np.flatnonzero(_well_supported(xy, moves, tolerance))
    if len(trusted) <= _LEAST_VOTES:
        return np.zeros(len(xy), bool)
    tree = KDTree(xy[trusted], balanced_tree=False)
    miss, scatter = np.empty(len(xy)), np.empty(len(xy))
    for start in range(0, len(xy), _AT_ONCE):
        part = np.arange(start, min(start + _AT_ONCE, len(xy)))
        near = trusted[tree.query(xy[part], min(_ANCHORS + 1, len(trusted)))[1]]
        # A point may not vouch for itself.
        near = np.where(near[:, :1] == part[:, None], near[:, 1:], near[:, :-1])
        apart = (xy[near] - xy[part, None]).astype(np.float32)
        expected, scatter[part] = _local_planes(apart, moves[near], tolerance)
        miss[part] = np.abs(moves[part] - expected)
    return miss <= tolerance + 2.5 * scatter


def _well_supported(xy: np.ndarray, moves: np.ndarray, tolerance: float) -> np.ndarray:
    """The points with which several neighbours agree, and not far fewer than with the best."""
    tree = KDTree(xy, balanced_tree=False)
    first = 1 + min(_TOO_NEAR, len(xy) // 6)
    distance, near = (found[:, first:] for found in tree.query(xy, min(first + _VOTERS, len(xy))))
    agree = np.abs(moves[near] - moves[:, None]) <= tolerance + _ROUGHNESS * np.sqrt(distance)
    agree &= distance > 0
    supported = np.ones(len(xy), bool)
    for _ in range(4):
        votes = (agree & supported[near]).sum(axis=1, dtype=np.int8)
        supported = (votes >= _LEAST_VOTES) & (votes >= 0.4 * votes[near].max(axis=1))
    return supported


def _local_planes(
    apart: np.ndarray, moves: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Robust planes through each row of moves: the value at the origin, and the median miss."""
    x, y = apart[..., 0], apart[..., 1]
    squared = x * x + y * y
    reach = squared.mean(axis=1, keepdims=True) + 1e-6
    middle = moves.shape[1] // 2
    centre = np.sort(moves.real)[:, middle] + 1j * np.sort(moves.imag)[:, middle]
    miss = np.abs(moves - centre[:, None])

    def mean(values: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", weight, values)[:, None]

    for _ in range(2):
        scale = 2 * np.sort(miss)[:, middle, None] + tolerance / 2
        weight = 1 / ((1 + (miss / scale) ** 2) ** 2 * (0.5 + squared / reach))
        weight /= weight.sum(axis=1, keepdims=True)
        x0, y0, level = mean(x), mean(y), mean(moves)
        u, v = x - x0, y - y0
        # The ridge keeps the plane level across neighbours that lie in one line.
        uu, vv, uv = mean(u * u) + 0.01 * reach, mean(v * v) + 0.01 * reach, mean(u * v)
        um, vm, determinant = mean(u * moves), mean(v * moves), uu * vv - uv * uv
        along_x, along_y = (vv * um - uv * vm) / determinant, (uu * vm - uv * um) / determinant
        miss = np.abs(moves - level - along_x * u - along_y * v)
    return (level - along_x * x0 - along_y * y0)[:, 0], np.sort(miss)[:, middle]
