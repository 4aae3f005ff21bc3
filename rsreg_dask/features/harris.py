"""Harris corners (Harris and Stephens, 1988), bare or with SIFT descriptors."""

import cv2
import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Detector
from rsreg_dask.base.values import Features
from rsreg_dask.features.peaks import local_maxima
from rsreg_dask.features.sift import DESCRIPTOR_RADIUS
from rsreg_dask.features.support import clearance, filled, point_budget

_WEAKEST_CORNER = 1e-12
_KEYPOINT_SIZE = 4.0  # gives a descriptor of 4 x 4 cells of 6 px


class Harris(Detector):
    """The `points` strongest maxima of det - k trace^2 of the structure tensor, per tile.

    `sigma` is the width, in pixels, of the tensor's Gaussian window.
    """

    name = "harris"

    points: int = Field(default=2000, ge=10, le=50_000)
    sigma: float = Field(default=1.5, ge=0.5, le=10)
    k: float = Field(default=0.04, gt=0, lt=0.25)

    def detect(self, image: np.ndarray, scene_pixels: int) -> Features:
        return self._corners(image, scene_pixels, support=4 * self.sigma + 2)

    def response(self, image: np.ndarray) -> np.ndarray:
        """The corner strength of an image without NaN, clipped to its 2 to 98 % stretch."""
        image = image.clip(0, 1)
        gx, gy = (cv2.Sobel(image, -1, dx, 1 - dx, scale=1 / 8) for dx in (1, 0))
        xx, xy, yy = (cv2.GaussianBlur(a, (0, 0), self.sigma) for a in (gx * gx, gx * gy, gy * gy))
        return xx * yy - xy * xy - self.k * (xx + yy) ** 2

    def _corners(self, image: np.ndarray, scene_pixels: int, support: float) -> Features:
        response = self.response(filled(image))
        xy, strength = local_maxima(response, round(2 * self.sigma), _WEAKEST_CORNER)
        chosen = np.flatnonzero(clearance(image, xy) > support)
        chosen = chosen[: point_budget(self.points, image, scene_pixels)]
        return Features(xy[chosen], strength[chosen])


class HarrisSift(Harris):
    """Harris corners, each with an upright SIFT descriptor at one scale.

    Tiles are matched after the coarse search has removed rotation and scale.
    """

    name = "harris-sift"

    def detect(self, image: np.ndarray, scene_pixels: int) -> Features:
        support = max(DESCRIPTOR_RADIUS * _KEYPOINT_SIZE, 4 * self.sigma + 2)
        corners = self._corners(image, scene_pixels, support)
        if not len(corners):
            return Features(corners.xy, corners.strength, np.empty((0, 128), np.float32))
        grey = np.rint(255 * filled(image).clip(0, 1)).astype(np.uint8)
        keypoints = [cv2.KeyPoint(x, y, _KEYPOINT_SIZE, 0) for x, y in corners.xy]
        _, descriptors = cv2.SIFT_create().compute(grey, keypoints)
        return Features(corners.xy, corners.strength, descriptors)
