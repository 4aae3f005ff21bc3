"""A start from SIFT matches between the overviews."""

import math
from collections.abc import Iterator

import numpy as np

from rsreg_dask.base.stage import CoarseSearch
from rsreg_dask.base.values import Features, Overviews
from rsreg_dask.features.orientation import shrink
from rsreg_dask.features.sift import Sift
from rsreg_dask.filters.ransac import consensus
from rsreg_dask.geometry.warp import project
from rsreg_dask.matching.ratio import match_features
from rsreg_dask.models.matrix import Projective, Similarity

_SMALLER_SIDE = 512  # SIFT doubles its image, so this is ample
_LARGER_SIDE = 1400
_LEAST_INLIERS = 5


class SiftSearch(CoarseSearch):
    """Any offset, rotation and scale, between images of like radiometry."""

    name = "sift-search"

    def propose(self, overviews: Overviews, rng: np.random.Generator) -> Iterator[np.ndarray]:
        images = overviews.reference, overviews.sensed
        smaller = min(math.sqrt(image.size) for image in images)
        factor = max(smaller / _SMALLER_SIDE, 1)
        reference, sensed = (
            _detect(image, max(factor, math.sqrt(image.size) / _LARGER_SIDE)) for image in images
        )
        matches = match_features(reference, sensed, ratio=0.85)
        # The likeliest matches alone hold a larger share of true ones.
        for model, best, threshold, least in (
            (Projective(), 300, 4 * factor, 3 * _LEAST_INLIERS),
            (Similarity(), 1000, 6 * factor, _LEAST_INLIERS),
        ):
            found = consensus(model, matches[:best], threshold, rng, max_iterations=2000)
            if found.matrix is not None and found.inliers.sum() >= least:
                yield found.matrix


def _detect(image: np.ndarray, factor: float) -> Features:
    small, to_full = shrink(image, factor)
    found = Sift(points=min(max(small.size // 100, 2500), 12_000)).detect(small, small.size)
    return Features(project(to_full, found.xy), found.strength, found.descriptors)
