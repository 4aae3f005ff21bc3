"""Filters that refit a polynomial and drop the points that it fits worst."""

import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Filter
from rsreg_dask.base.values import Matches
from rsreg_dask.models.polynomial import monomials, term_count

_MOST_ROUNDS = 30
_RMSE_PER_MEDIAN = 1.2  # for normal errors in two dimensions
_ALWAYS_TRUE = 0.1  # px


class IteratedLeastSquares(Filter):
    """Drops the points that miss a polynomial by over `deviations` times the RMSE, and refits.

    The RMSE is estimated from the median error, which the false matches cannot inflate.
    """

    name = "least-squares"

    degree: int = Field(default=2, ge=1, le=5)
    deviations: float = Field(default=3.0, ge=1)

    def keep(self, matches: Matches, rng: np.random.Generator) -> np.ndarray:
        kept = np.full(len(matches), len(matches) > term_count(self.degree))
        for _ in range(_MOST_ROUNDS):
            if not kept.any():
                break
            errors = aligning_errors(matches[kept], self.degree)
            limit = max(self.deviations * _RMSE_PER_MEDIAN * np.median(errors), _ALWAYS_TRUE)
            if errors.max() <= limit:
                break
            kept[kept] = errors <= limit
        return kept


class Cec(Filter):
    """Correspondence error checking: drops the worst point until the RMSE is under `rmse` pixels.

    Among more than 200 points, the worst hundredth goes at each refit.
    """

    name = "cec"

    degree: int = Field(default=2, ge=1, le=5)
    rmse: float = Field(default=0.5, gt=0)

    def keep(self, matches: Matches, rng: np.random.Generator) -> np.ndarray:
        kept = np.zeros(len(matches), bool)
        left = np.arange(len(matches))
        while len(left) > term_count(self.degree):
            errors = aligning_errors(matches[left], self.degree)
            if np.mean(errors**2) < self.rmse**2:
                kept[left] = True
                break
            staying = len(left) - max(len(left) // 100, 1)
            left = left[np.argpartition(errors, staying)[:staying]]
        return kept


def aligning_errors(matches: Matches, degree: int) -> np.ndarray:
    """Each point's distance, in reference pixels, from the polynomial that fits them all best."""
    terms = monomials(matches.sensed, matches.sensed, degree)
    coefficients = np.linalg.lstsq(terms.T @ terms, terms.T @ matches.reference)[0]
    return np.hypot(*(terms @ coefficients - matches.reference).T)
