"""A start from ARRSI's own detector, matcher and MDSAC on the overviews."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import CoarseSearch
from rsreg_dask.base.values import Overviews
from rsreg_dask.features.phase_corners import PhaseCorners
from rsreg_dask.filters.ransac import Mdsac, consensus
from rsreg_dask.matching.adaptive import AdaptiveSearch
from rsreg_dask.models.matrix import Affine

_THRESHOLD = 3.0  # subsampled px
_SECOND_TRY = 4  # times the points
_MOST_ELONGATION = 3  # how much longer than `size` the larger overview may stay


class PhaseSearch(CoarseSearch):
    """Any offset between images of unlike sensors, at one scale and within about 15 degrees.

    The overviews are subsampled to a longest side of `size`. If their `points` strongest corners
    give no verified start, four times as many are tried.
    """

    name = "phase-search"

    points: int = Field(default=300, ge=10, le=1250)
    size: int = Field(default=400, ge=64, le=1024)

    def propose(self, overviews: Overviews, rng: np.random.Generator) -> Iterator[np.ndarray]:
        images = overviews.reference, overviews.sensed
        smaller, larger = sorted(max(image.shape) for image in images)
        factor = max(smaller / self.size, larger / (_MOST_ELONGATION * self.size), 1)
        guess = None if overviews.guess is None else overviews.guess[:2, 2]
        for points in (self.points, _SECOND_TRY * self.points):
            detector = PhaseCorners(points=points)
            reference, sensed = (detector.detect_reduced(image, factor) for image in images)
            matches = AdaptiveSearch().pair(reference, sensed, images[0].shape, guess, rng)
            found = consensus(Affine(), matches, _THRESHOLD * factor, rng, draws=Mdsac().draws)
            if found.matrix is not None:
                yield found.matrix
