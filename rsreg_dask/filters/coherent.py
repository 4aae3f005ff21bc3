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
_LEAST_COMPANY = 6  # of the 20 nearest places on the lattice
_ANCHORS = 12
_GROWTH_ROUNDS = 4
_ROUGHNESS = 0.25  # px of relief allowed between two points, per root of their distance in px
_MOST_ROUGHNESS = 2.5  # times that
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


def coherent(
    xy: np.ndarray, shifts: np.ndarray, tolerance: float = 1.0, *, rough: bool = True
) -> np.ndarray:
    """Which of the `(N, 2)` shifts at `xy` belong to a smooth field. They hold no large trend.

    With `rough`, neighbours may differ more where the trusted ones do.
    """
    if len(xy) <= _LEAST_VOTES:
        return np.zeros(len(xy), bool)
    # Neighbours on a lattice tie, and a last bit that differs between machines must not choose.
    xy = np.round(xy * 1024) / 1024
    # In the tree's order neighbours lie close in memory, which halves the time for large sets.
    order = KDTree(xy, balanced_tree=False).indices
    moves = np.nan_to_num(shifts[order]).clip(-1e9, 1e9).astype(np.float32, "C").view(np.complex64)
    kept = np.empty(len(xy), bool)
    kept[order] = _coherent(xy[order], moves[:, 0], tolerance, rough)
    return kept


def without_strays(xy: np.ndarray, spacing: float) -> np.ndarray:
    """Which coherent points of a lattice have company; all of them, if most have none.

    Far into cloud, a chance match has only distant neighbours to contradict it.
    """
    company = KDTree(xy).query_ball_point(xy, 2.4 * spacing, return_length=True) - 1
    crowded = company >= _LEAST_COMPANY
    return crowded if 2 * crowded.sum() > len(xy) else np.ones(len(xy), bool)


def _coherent(xy: np.ndarray, moves: np.ndarray, tolerance: float, rough: bool) -> np.ndarray:
    first = 1 + min(_TOO_NEAR, len(xy) // 6)
    ranks = range(first + 1, min(first + _VOTERS, len(xy)) + 1)
    distance, voters = KDTree(xy, balanced_tree=False).query(xy, ranks)
    allowed = (tolerance + _ROUGHNESS * np.sqrt(distance, dtype=np.float32)) * (distance > 0)
    differences = np.abs(moves[voters] - moves[:, None])
    agree = differences < allowed
    trusted = _well_supported(agree, voters)
    if trusted.sum() <= _LEAST_VOTES:
        return np.zeros(len(xy), bool)
    # If even the trusted points differ by much of their allowance, the ground is rough.
    some = np.flatnonzero(trusted)[:: trusted.sum() // _TREND_POINTS + 1]
    used = (differences[some] / allowed[some].clip(tolerance))[trusted[voters[some]]]
    roughness = 2 * float(np.quantile(used, 0.75)) if len(used) else 0
    if rough and roughness > 1:
        allowed *= min(roughness, _MOST_ROUGHNESS)
        agree = differences < allowed
        trusted |= _well_supported(agree, voters)
    expected, scatter = _predict(xy, moves, trusted, np.arange(len(xy)), tolerance)
    kept = np.abs(moves - expected) <= tolerance + 2.5 * scatter
    # On steep relief neighbours differ, but each lies near the plane through those before it.
    for _ in range(_GROWTH_ROUNDS):
        left, rest = moves - expected, np.flatnonzero(~trusted)
        votes = agree[rest] | (np.abs(left[voters[rest]] - left[rest, None]) < allowed[rest])
        joining = rest[(votes & trusted[voters[rest]]).sum(axis=1) >= _LEAST_VOTES]
        if len(joining) <= 0.02 * trusted.sum():
            break
        trusted[joining], again = True, np.flatnonzero(~kept)
        expected[again], scatter[again] = _predict(xy, moves, trusted, again, tolerance)
        kept = np.abs(moves - expected) <= tolerance + 2.5 * scatter
    # Far from every trusted point, a match that happens to fit proves nothing.
    return kept & (trusted | trusted[voters].any(axis=1))


def _well_supported(agree: np.ndarray, voters: np.ndarray) -> np.ndarray:
    """The points with which several voters agree, and not far fewer than with the best near by."""
    votes = np.count_nonzero(agree, axis=1).astype(np.int8)
    supported = (votes >= _LEAST_VOTES) & (votes >= 0.4 * votes[voters].max(axis=1))
    for _ in range(3):
        supported &= np.count_nonzero(agree & supported[voters], axis=1) >= _LEAST_VOTES
    return supported


def _predict(
    xy: np.ndarray, moves: np.ndarray, trusted: np.ndarray, wanted: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The move that its trusted neighbours expect of each wanted point, and their scatter."""
    anchors = np.flatnonzero(trusted)
    tree = KDTree(xy[anchors], balanced_tree=False)
    expected, scatter = np.empty(len(wanted), np.complex64), np.empty(len(wanted))
    for start in range(0, len(wanted), _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        points = wanted[part, None]
        near = anchors[tree.query(xy[wanted[part]], min(_ANCHORS + 1, len(anchors)))[1]]
        # A point may not vouch for itself.
        near = np.where(near[:, :1] == points, near[:, 1:], near[:, :-1])
        apart = (xy[near] - xy[points]).astype(np.float32)
        expected[part], scatter[part] = _local_planes(apart, moves[near], tolerance)
    return expected, scatter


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
