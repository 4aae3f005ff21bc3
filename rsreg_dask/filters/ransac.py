"""Random sample consensus (Fischler and Bolles, 1981) and its maximum-distance variant."""

import math
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from rsreg_dask.base.stage import Filter
from rsreg_dask.base.values import Matches
from rsreg_dask.errors import DegeneratePointsError
from rsreg_dask.geometry.warp import project
from rsreg_dask.models.matrix import MATRIX_MODELS, MatrixModel, residuals

MatrixName = Literal["translation", "similarity", "affine", "projective"]

_BATCH = 64
_MOST_VOTERS = 2000  # trials are scored on this many matches, however many there are
_MOST_REFITS = 10
_POINT_NOISE = 0.3  # px
_MOST_DEVIATIONS = 3.0


class Consensus(NamedTuple):
    """The matrix from reference to sensed, or None; one boolean per match; the trials made."""

    matrix: np.ndarray | None
    inliers: np.ndarray
    iterations: int


class Ransac(Filter):
    """Keeps the matches that agree with one global model, and then with their neighbours.

    `threshold`, in reference pixels, is loose so that points on relief survive. The false matches
    that it lets through are found by comparing each residual with those of its `neighbours`
    nearest matches. With `neighbours = 0` and a tight threshold this is plain RANSAC.
    """

    name = "ransac"

    model: MatrixName = "projective"
    threshold: float = Field(default=20.0, gt=0)
    neighbours: int = Field(default=8, ge=0, le=64)

    def keep(self, matches: Matches, rng: np.random.Generator) -> np.ndarray:
        matrix, kept, _ = consensus(MATRIX_MODELS[self.model], matches, self.threshold, rng)
        if matrix is not None and self.neighbours:
            inliers = matches[kept]
            kept[kept] = agrees_with_neighbours(
                inliers.reference, residuals(matrix, inliers), self.neighbours
            )
        return kept


class Mdsac(Filter):
    """RANSAC that tries the most widely spread of `draws` samples in each iteration.

    `threshold` is in reference pixels.
    """

    name = "mdsac"

    model: MatrixName = "affine"
    threshold: float = Field(default=8.0, gt=0)
    draws: int = Field(default=5, ge=1, le=100)

    def keep(self, matches: Matches, rng: np.random.Generator) -> np.ndarray:
        model = MATRIX_MODELS[self.model]
        return consensus(model, matches, self.threshold, rng, draws=self.draws).inliers


def consensus(
    model: MatrixModel,
    matches: Matches,
    threshold: float,
    rng: np.random.Generator,
    *,
    confidence: float = 0.999,
    max_iterations: int = 5000,
    draws: int = 1,
) -> Consensus:
    """The matrix that most matches fit within `threshold` reference pixels, refitted to them.

    Each iteration draws `draws` minimal samples and tries the most widely spread: one draw is
    RANSAC, several are MDSAC (Wong and Clausi, 2007). There is no consensus, and no inlier,
    unless some match beyond the sample agrees.
    """
    nobody = np.zeros(len(matches), bool)
    if len(matches) <= model.sample_size:
        return Consensus(None, nobody, 0)
    voters = matches[rng.permutation(len(matches))[:_MOST_VOTERS]]
    best, most, iterations, needed = None, model.sample_size, 0, max_iterations
    while iterations < needed:
        samples = _draw_samples(voters.reference, model.sample_size, draws, rng)
        trials = model.through_samples(voters.sensed[samples], voters.reference[samples])
        for trial, votes in zip(trials, _votes(trials, voters, threshold), strict=True):
            iterations += 1
            if votes > most:
                best, most = trial, votes
                clean = (votes / len(voters)) ** model.sample_size
                needed = min(max_iterations, _trials_needed(clean, confidence))
            if iterations >= needed:
                break
    if best is None:
        return Consensus(None, nobody, iterations)
    inliers = np.hypot(*(project(best, matches.sensed) - matches.reference).T) <= threshold
    try:
        for _ in range(_MOST_REFITS):
            matrix = model.estimate(matches.reference[inliers], matches.sensed[inliers])
            before, inliers = inliers, np.hypot(*residuals(matrix, matches).T) <= threshold
            if (before == inliers).all():
                break
    except (DegeneratePointsError, np.linalg.LinAlgError):
        return Consensus(None, nobody, iterations)
    if inliers.sum() <= model.sample_size:
        return Consensus(None, nobody, iterations)
    return Consensus(matrix, inliers, iterations)


def agrees_with_neighbours(xy: np.ndarray, shifts: np.ndarray, neighbours: int) -> np.ndarray:
    """The normalised median test (Westerweel and Scarano, 2005) of `(N, 2)` shifts at `xy`."""
    count = min(neighbours, len(xy) - 1)
    around = shifts[KDTree(xy).query(xy, range(2, count + 2))[1]]
    median = np.median(around, axis=1)
    spread = np.median(np.linalg.norm(around - median[:, None], axis=-1), axis=1)
    return np.hypot(*(shifts - median).T) <= _MOST_DEVIATIONS * (spread + _POINT_NOISE)


def _draw_samples(xy: np.ndarray, size: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """A batch of samples of distinct indices, each the most widely spread of `draws`."""
    samples = np.empty((_BATCH, draws, size), int)
    for taken in range(size):
        index = rng.integers(len(xy) - taken, size=(_BATCH, draws))
        for earlier in np.sort(samples[..., :taken]).transpose(2, 0, 1):
            index += index >= earlier
        samples[..., taken] = index
    # The sum of squared distances between points is proportional to their variance.
    return samples[np.arange(_BATCH), xy[samples].var(axis=2).sum(axis=-1).argmax(axis=1)]


def _votes(to_reference: np.ndarray, voters: Matches, threshold: float) -> np.ndarray:
    x, y, depth = (to_reference[..., :2] @ voters.sensed.T + to_reference[..., 2:]).swapaxes(0, 1)
    miss = (x - depth * voters.reference[:, 0]) ** 2 + (y - depth * voters.reference[:, 1]) ** 2
    return ((miss <= (threshold * depth) ** 2) & (depth > 0)).sum(axis=1)


def _trials_needed(clean_share: float, confidence: float) -> int:
    if clean_share >= 1:
        return 1
    return math.ceil(math.log(1 - confidence) / math.log1p(-clean_share))
