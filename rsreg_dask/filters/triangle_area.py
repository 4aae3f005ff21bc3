"""KNN-TAR: false matches found by the areas of the triangles with their neighbours."""

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from rsreg_dask.base.stage import Filter
from rsreg_dask.base.values import Matches
from rsreg_dask.errors import DegeneratePointsError
from rsreg_dask.models.matrix import Affine, residuals

_THINNEST = 0.2  # the sine of the smallest usable angle at the match
_MATCHES_AT_ONCE = 8192
_REFITS = 5
_CONFIRMING_MEDIANS = 2.5


class KnnTar(Filter):
    """An affine map multiplies every signed area by one factor; a false match breaks that.

    A match is a suspect when its triangles with pairs of its `neighbours` nearest matches change
    their areas by factors that differ by over `tolerance`, as a share. It is dropped if it also
    misses the others' affine map by over `threshold` reference pixels, and by much more than they
    do. A second pass, with twice the neighbours, finds false matches that vouch for each other.
    """

    name = "knn-tar"

    neighbours: int = Field(default=6, ge=3, le=16)
    tolerance: float = Field(default=0.05, gt=0)
    threshold: float = Field(default=1.0, gt=0)

    def keep(self, matches: Matches, rng: np.random.Generator) -> np.ndarray:
        kept = np.ones(len(matches), bool)
        try:
            for neighbours in (self.neighbours, 2 * self.neighbours):
                kept[kept] = ~self._false(matches[kept], neighbours)
        except (DegeneratePointsError, np.linalg.LinAlgError):
            kept[:] = False
        return kept

    def _false(self, matches: Matches, neighbours: int) -> np.ndarray:
        if len(matches) <= 3:
            return np.ones(len(matches), bool)
        disagreement = area_disagreement(matches, min(neighbours, len(matches) - 1))
        suspect = disagreement > self.tolerance
        # Close or noisy points are nearly all suspects, so the better half is trusted too.
        trusted = ~suspect | (disagreement <= np.median(disagreement))
        fitted = trusted
        for _ in range(_REFITS):
            matrix = Affine().estimate(matches.reference[fitted], matches.sensed[fitted])
            error = np.hypot(*residuals(matrix, matches).T)
            far = error > max(self.threshold, _CONFIRMING_MEDIANS * np.median(error[trusted]))
            fitted = trusted & ~far
        return suspect & far


def area_disagreement(matches: Matches, neighbours: int) -> np.ndarray:
    """Each match's median deviation of area ratios, relative to their median; else inf."""
    _, around = KDTree(matches.reference).query(matches.reference, range(2, neighbours + 2))
    first, second = np.triu_indices(neighbours, 1)
    positions = matches.reference @ [1, 1j], matches.sensed @ [1, 1j]
    result = np.empty(len(matches))
    for start in range(0, len(matches), _MATCHES_AT_ONCE):
        part = slice(start, start + _MATCHES_AT_ONCE)
        # The product's imaginary part is twice the signed area of the triangle on two spokes.
        before, after = (
            spokes[:, first].conj() * spokes[:, second]
            for spokes in (z[around[part]] - z[part, None] for z in positions)
        )
        usable = np.abs(before.imag) > _THINNEST * np.abs(before)
        ratios = after.imag / np.where(usable, before.imag, np.nan)
        usual = _row_medians(ratios)
        spread = _row_medians(np.abs(ratios - usual[:, None])) / np.maximum(np.abs(usual), 1e-12)
        result[part] = np.where(usable.sum(axis=1) >= 2, spread, np.inf)
    return result


def _row_medians(table: np.ndarray) -> np.ndarray:
    """As `np.nanmedian`, but quicker, and silent on a row of NaN."""
    ordered, rows = np.sort(table, axis=1), np.arange(len(table))
    count = np.isfinite(table).sum(axis=1)
    return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2
