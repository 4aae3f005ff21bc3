"""A robust, restrained correction to a homography, from the offsets that remain under it."""

from contextlib import suppress

import numpy as np

from rsreg_dask.base.values import Matches
from rsreg_dask.errors import DegeneratePointsError
from rsreg_dask.geometry.warp import scaling
from rsreg_dask.models.matrix import Affine, Similarity, Translation, residuals

_TRIALS = 200
_MOST_VOTERS = 400
_SURE = 0.3  # the score from which a match counts in full
_COST_OF_A_TERM = 6.0  # in mean squared residuals; high, since overlapping blocks share errors
# How large each term is expected to be, as a share of the overlap's half side: two shifts, scale,
# rotation, two shears and two tilts. Few or bunched points then give a similarity, not a wild fit.
_EXPECTED = np.array([1, 1, 0.1, 0.1, 0.04, 0.04, 0.02, 0.02])


def correction(
    matrix: np.ndarray,
    matches: Matches,
    tolerance: float,
    region: np.ndarray,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """The homography near the identity which, put before `matrix`, fits most of the matches.

    It is to hold over the points `region`. Matches that miss it by much more than `tolerance`
    pixels count for nothing. With `rng`, most may be false; without, the fit starts from them all.
    """
    xy, offset, trust = matches.reference, residuals(matrix, matches), _trust(matches)
    centre = region.mean(axis=0)
    unit = max(float(np.sqrt(3 * region.var(axis=0).mean())), 1.0)
    start, target = (xy - centre) / unit, offset / unit
    design, tolerance = _design(start, start + target), tolerance / unit
    prior = np.diag((tolerance / 2 / _EXPECTED) ** 2)
    weight = trust
    if rng is not None:
        samples = rng.choice(len(xy), (_TRIALS, 3), p=trust / trust.sum())
        rows = design[samples].reshape(_TRIALS, 6, 8)
        normal = rows.swapaxes(1, 2) @ rows + prior
        trials = np.linalg.solve(normal, rows.swapaxes(1, 2) @ target[samples].reshape(-1, 6, 1))
        trials = np.vstack([np.zeros(8), trials[..., 0]])
        voters = rng.permutation(len(xy))[:_MOST_VOTERS]
        misses = design[voters] @ trials.T - target[voters, :, None]
        best = trials[(trust[voters] @ _weight(misses, tolerance)).argmax()]
        weight = trust * _weight(design @ best - target, tolerance)
    for _ in range(8):
        weighted = (design * weight[:, None, None]).reshape(-1, 8).T
        terms = np.linalg.solve(weighted @ design.reshape(-1, 8) + prior, weighted @ target.ravel())
        weight = trust * _weight(design @ terms - target, tolerance)
    dx, dy, scale, turn, stretch, shear, tilt_x, tilt_y = terms
    change = np.eye(3) + np.array(
        [
            [scale + stretch, shear - turn, dx],
            [shear + turn, scale - stretch, dy],
            [tilt_x, tilt_y, 0],
        ]
    )
    to_pixels = scaling(unit, centre)
    return to_pixels @ change @ np.linalg.inv(to_pixels)


def simplified(matrix: np.ndarray, matches: Matches) -> np.ndarray:
    """A shift, similarity or affine map that fits as well as `matrix`, or else that homography.

    Terms that only fit noise would grow large far from the matches, as around an island.
    """
    squared = np.square(residuals(matrix, matches)).sum(axis=1)
    sound = squared <= 9 * np.median(squared)
    matches, before = matches[sound], squared[sound].mean()
    with suppress(DegeneratePointsError):
        for model in (Translation(), Similarity(), Affine()):
            simpler = model.estimate(matches.reference, matches.sensed)
            after = np.square(residuals(simpler, matches)).sum(axis=1).mean()
            spared = len(_EXPECTED) - 2 * model.sample_size
            if after <= before * (1 + _COST_OF_A_TERM * spared / len(matches)):
                return simpler
    return matrix


def _trust(matches: Matches) -> np.ndarray:
    return np.minimum(matches.score / _SURE, 1) ** 2


def _design(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    (x, y), (u, v) = start.T, end.T
    one, zero = np.ones_like(x), np.zeros_like(x)
    across = [one, zero, x, -y, x, y, -x * u, -y * u]
    down = [zero, one, y, x, -y, x, -x * v, -y * v]
    return np.array([across, down]).transpose(2, 0, 1)


def _weight(misses: np.ndarray, tolerance: float) -> np.ndarray:
    return 1 / (1 + np.square(misses).sum(axis=1) / tolerance**2) ** 2
