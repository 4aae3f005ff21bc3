"""Starts that trust the scale and orientation which the scenes come with."""

import math
from collections.abc import Iterator

import numpy as np

from rsreg_dask.base.stage import CoarseSearch
from rsreg_dask.base.values import Overviews
from rsreg_dask.coarse.correlation import Surface, evened
from rsreg_dask.coarse.orientation_sweep import Footprint
from rsreg_dask.coarse.view import Viewer
from rsreg_dask.geometry.warp import translation

# Pixels across the smaller scene. Few forgive some rotation; many see between clouds.
_SIDES = (80, 320)
_MOST_PIXELS = 1500**2
_LEAST_SIGNIFICANCE = 4.0
_PEAK_RADIUS = 4


class Georeferencing(CoarseSearch):
    """What the georeferencing claims, or the identity without it; then the best pure shifts."""

    name = "georeferencing"

    def propose(self, overviews: Overviews, rng: np.random.Generator) -> Iterator[np.ndarray]:
        guess = np.eye(3) if overviews.guess is None else overviews.guess
        yield guess
        images, pyramids = (overviews.reference, overviews.sensed), Viewer.of(overviews).pyramids
        smaller = min(Footprint.of(image).side for image in images)
        finest = math.ceil(math.sqrt(max(image.size for image in images) / _MOST_PIXELS))
        tried = [guess[:2, 2]]
        for factor in sorted({max(round(smaller / side), finest) for side in _SIDES}, reverse=True):
            surface = Surface(*(evened(pyramid.level(factor)[0]) for pyramid in pyramids))
            bound = math.inf if overviews.max_shift is None else overviews.max_shift / factor + 1
            allowed = surface.within(guess[:2, 2] / factor, bound)
            for shift in tried:
                allowed &= ~surface.within(shift / factor, _PEAK_RADIUS)
            shift, height = surface.best(allowed)
            if height > _LEAST_SIGNIFICANCE:
                tried.append(factor * shift)
                yield translation(factor * shift)
