"""Non-rigid point-set registration with a mixed-feature Gaussian mixture (Yang et al., 2017)."""

import math

import numpy as np
from pydantic import Field
from scipy.spatial.distance import cdist

from rsreg_dask.base.stage import Detector, Matcher
from rsreg_dask.base.values import Features, Matches, TilePair
from rsreg_dask.features.shape_context import chi_square, shape_contexts
from rsreg_dask.filters.dispersion import cell_numbers
from rsreg_dask.matching.l2e import coherent_basis, minimise
from rsreg_dask.matching.ratio import descriptors_of, pair_features

_FIRST_SIGMA_SQUARED = 1.0
_FIRST_RHO_SQUARED = 0.05
_INLIER_POSTERIOR = 0.75
_FEWEST_PAIRS = 6
_SCENE_PAIRS = 20_000
_LEAST_BUDGET = 100
_STALE_SHAPE = 0.02  # the motion, in normalised units, after which shape contexts are recounted
_SMALLEST_EXPONENT = -60.0  # beyond it, float32 turns to slow subnormal numbers
_RHO_FLOOR = 0.25  # the smallest rho^2, relative to sigma^2


class Mgmm(Matcher):
    """Moves the sensed points onto the reference ones, and keeps the pairs that then coincide.

    It starts from at most `points` pairs that pass the ratio test at `ratio`. The other settings
    are the paper's, for points of zero mean and unit variance: `shape_weight` (alpha),
    `outlier_weight` (zeta), `smoothness` (beta), `coherence` (lambda), and the annealing rates of
    the mixture (epsilon) and of the L2E energy (kappa).
    """

    name = "mgmm"

    points: int = Field(default=500, ge=_FEWEST_PAIRS, le=2000)
    ratio: float = Field(default=1 / 1.5, gt=0, le=1)
    shape_weight: float = Field(default=10.0, ge=0)
    outlier_weight: float = Field(default=0.3, gt=0, le=1)
    smoothness: float = Field(default=2.0, gt=0)
    coherence: float = Field(default=3.0, gt=0)
    mixture_annealing: float = Field(default=0.9, ge=0.5, lt=1)
    energy_annealing: float = Field(default=0.75, gt=0, lt=1)
    iterations: int = Field(default=100, ge=1, le=1000)

    def match(self, tile: TilePair, detector: Detector, rng: np.random.Generator) -> Matches:
        reference = detector.detect(tile.reference, tile.scene_pixels)
        sensed = detector.detect(tile.sensed, tile.scene_pixels)
        share = int(_SCENE_PAIRS * tile.reference.size / max(tile.scene_pixels, 1))
        most = min(self.points, max(share, _LEAST_BUDGET))
        matches = self.register(*self.putative(reference, sensed, most, tile.reach))
        return matches[np.hypot(*(matches.sensed - matches.reference).T) <= tile.reach]

    def putative(
        self, reference: Features, sensed: Features, most: int, reach: float = math.inf
    ) -> tuple[Features, Features]:
        """Both ends of at most `most` well-spread pairs that pass the ratio test, row by row."""
        first, second, _ = pair_features(reference, sensed, self.ratio)
        chosen = np.flatnonzero(np.hypot(*(sensed.xy[second] - reference.xy[first]).T) <= reach)
        if len(chosen) > most:
            chosen = chosen[_spread(reference.xy[first[chosen]], most)]
        return _rows(reference, first[chosen]), _rows(sensed, second[chosen])

    def register(self, reference: Features, sensed: Features) -> Matches:
        """The inliers of two point sets with descriptors; a score is the pair's posterior."""
        if min(len(reference), len(sensed)) < _FEWEST_PAIRS:
            return Matches.empty()
        x, y = _normalised(reference.xy), _normalised(sensed.xy)
        prior = descriptor_prior(descriptors_of(reference), descriptors_of(sensed))
        contexts, basis = shape_contexts(x), coherent_basis(y, self.smoothness)
        amplitudes, moved, counted = np.zeros((basis.shape[1], 2)), y, None
        sigma_squared, rho_squared = _FIRST_SIGMA_SQUARED, _FIRST_RHO_SQUARED
        for _ in range(self.iterations):
            if counted is None or np.abs(moved - counted).max() > _STALE_SHAPE:
                shape = chi_square(contexts, shape_contexts(moved))
                affinity, counted = prior * np.exp(-self.shape_weight * shape), moved
            belief = posterior(x, moved, affinity, sigma_squared, self.outlier_weight)
            mass = belief.sum(axis=0)
            # Without the division, a point that nothing claims would be drawn to the origin.
            wanted = belief.T @ x / np.maximum(mass, 1e-12)[:, None] - y
            amplitudes = minimise(
                amplitudes, basis, wanted, np.minimum(mass, 1), rho_squared, self.coherence
            )
            moved = y + basis @ amplitudes
            sigma_squared = max(self.mixture_annealing * sigma_squared, 1e-10)
            # Annealed ahead of the mixture, the energy would lock on to targets still blurred.
            rho_squared = min(
                max(self.energy_annealing * rho_squared, _RHO_FLOOR * sigma_squared), rho_squared
            )
        best = belief.argmax(axis=1)
        score = belief[np.arange(len(x)), best].astype(float)
        inlier = (score > _INLIER_POSTERIOR) & (prior.argmax(axis=1) == best)
        return Matches(reference.xy, sensed.xy[best], score.clip(0, 1))[inlier]


def descriptor_prior(reference: np.ndarray, sensed: np.ndarray) -> np.ndarray:
    """One minus the squared distances between descriptors, each row rescaled to 0 to 1."""
    squared = cdist(reference, sensed, "sqeuclidean")
    span = np.maximum(np.ptp(squared, axis=1, keepdims=True), 1e-12)
    return (1 - (squared - squared.min(axis=1, keepdims=True)) / span).astype(np.float32)


def posterior(
    x: np.ndarray, moved: np.ndarray, affinity: np.ndarray, variance: float, outlier_weight: float
) -> np.ndarray:
    """The chance that reference point i comes from moved point j. What a row lacks is outlier."""
    exponent = cdist(x, moved, "sqeuclidean").astype(np.float32) / (-2 * variance)
    likelihood = affinity * np.exp(np.maximum(exponent, _SMALLEST_EXPONENT))
    uniform = 2 * math.pi * variance * outlier_weight / len(x)
    return likelihood / (likelihood.sum(axis=1, keepdims=True) + uniform)


def _normalised(xy: np.ndarray) -> np.ndarray:
    centred = xy - xy.mean(axis=0)
    return centred / centred.std()


def _rows(features: Features, index: np.ndarray) -> Features:
    return Features(features.xy[index], features.strength[index], descriptors_of(features)[index])


def _spread(xy: np.ndarray, count: int) -> np.ndarray:
    """Of points given best first: the best of every cell, then the second best, up to `count`."""
    cells = cell_numbers(xy, math.isqrt(count))
    order = np.argsort(cells, kind="stable")
    rank = np.empty(len(xy), int)
    rank[order] = np.arange(len(xy)) - np.searchsorted(cells[order], cells[order])
    return np.argsort(rank, kind="stable")[:count]
