"""Starts that trust the scale and orientation which the scenes come with."""

import math
from collections.abc import Iterator

import numpy as np

from rsreg_dask.base.stage import CoarseSearch
from rsreg_dask.base.values import Overviews
from rsreg_dask.coarse.correlation import Surface
from rsreg_dask.features.orientation import orientation_field, shrink
from rsreg_dask.geometry.warp import translation

_SMALLER_SIDE = 256
_LARGER_SIDE = 1024


class Georeferencing(CoarseSearch):
    """What the georeferencing claims, or the identity without it; then the best pure shift."""

    name = "georeferencing"

    def propose(self, overviews: Overviews, rng: np.random.Generator) -> Iterator[np.ndarray]:
        guess = np.eye(3) if overviews.guess is None else overviews.guess
        yield guess
        images = overviews.reference, overviews.sensed
        smaller, larger = sorted(math.sqrt(image.size) for image in images)
        factor = max(round(smaller / _SMALLER_SIDE), math.ceil(larger / _LARGER_SIDE))
        surface = Surface(*(orientation_field(shrink(image, factor)[0]) for image in images))
        values = surface.significance
        if overviews.max_shift is not None:
            distance = surface.distance_from(guess[:2, 2] / factor)
            values = np.where(distance <= overviews.max_shift / factor + 1, values, 0)
        shift, height = surface.best(values)
        if height > 0:
            yield translation(factor * shift)
