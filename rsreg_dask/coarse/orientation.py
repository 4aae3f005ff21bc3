"""A search over rotation, scale and offset, by correlating orientation fields."""

import math
from collections.abc import Iterator

import cv2
import numpy as np

from rsreg_dask.base.stage import CoarseSearch
from rsreg_dask.base.values import Overviews
from rsreg_dask.coarse.correlation import Surface
from rsreg_dask.features.orientation import orientation_field, shrink
from rsreg_dask.geometry.warp import translation


class OrientationSearch(CoarseSearch):
    """Any offset and rotation, and a scale within 1:2 either way, across sensors."""

    name = "orientation-search"

    def propose(self, overviews: Overviews, rng: np.random.Generator) -> Iterator[np.ndarray]:
        found = []
        for scale in 2 ** np.linspace(-1, 1, 17):
            side = min(
                math.sqrt(overviews.reference.size), math.sqrt(overviews.sensed.size) / scale
            )
            reference, to_reference = shrink(overviews.reference, side / 64)
            sensed, to_sensed = shrink(overviews.sensed, scale * side / 64)
            fixed, moving = orientation_field(sensed), orientation_field(reference)
            size = int(math.hypot(*moving.shape))
            centre = (np.array(moving.shape[::-1]) - 1) / 2
            for angle in np.arange(0, 360, 6.0):
                turn = np.vstack([cv2.getRotationMatrix2D(centre, -angle, 1), [0, 0, 1]])
                turn = translation(size / 2 - centre) @ turn
                turned = cv2.warpAffine(moving[..., None].view(np.float32), turn[:2], (size, size))
                phase = np.complex64(np.exp(2j * np.radians(angle)))
                surface = Surface(turned.view(np.complex64)[..., 0] * phase, fixed)
                shift, height = surface.best(surface.significance)
                matrix = to_sensed @ translation(shift) @ turn @ np.linalg.inv(to_reference)
                found.append((height, matrix))
        for _, matrix in sorted(found, key=lambda entry: -entry[0])[:4]:
            yield matrix
