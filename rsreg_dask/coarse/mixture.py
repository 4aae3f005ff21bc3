"""A start from the mixed-feature point-set registration of the overviews."""

import math
from collections.abc import Iterator

import numpy as np

from rsreg_dask.base.stage import CoarseSearch
from rsreg_dask.base.values import Overviews
from rsreg_dask.features.sift import Sift
from rsreg_dask.filters.ransac import consensus
from rsreg_dask.matching.mixture import Mgmm
from rsreg_dask.models.matrix import Projective

_MOST_PAIRS = 300
_THRESHOLD = 0.02  # of the overview's size; the inliers follow relief that a homography cannot


class MixtureSearch(CoarseSearch):
    """A changed viewpoint, between images of like radiometry that are not turned far."""

    name = "mgmm-search"

    def propose(self, overviews: Overviews, rng: np.random.Generator) -> Iterator[np.ndarray]:
        reference, sensed = (
            Sift().detect(image, image.size) for image in (overviews.reference, overviews.sensed)
        )
        mixture = Mgmm()
        inliers = mixture.register(*mixture.putative(reference, sensed, _MOST_PAIRS))
        threshold = _THRESHOLD * math.sqrt(overviews.reference.size)
        matrix = consensus(Projective(), inliers, threshold, rng).matrix
        if matrix is not None:
            yield matrix
