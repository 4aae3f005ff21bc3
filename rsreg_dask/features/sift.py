"""SIFT points and descriptors (Lowe, 2004)."""

import cv2
import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Detector
from rsreg_dask.base.values import Features
from rsreg_dask.features.support import clearance, filled, point_budget
from rsreg_dask.geometry.sampling import reduce
from rsreg_dask.geometry.warp import enlargement, project

#: How far from its point a descriptor reads pixels, in units of the keypoint's size.
DESCRIPTOR_RADIUS = 5.4
_HEADROOM = 0.15  # kept beyond each end of the stretch, so that its tails keep some texture
_LARGE_SCENE = 40_000_000  # px


class Sift(Detector):
    """Extrema of the difference of Gaussians, described by histograms of gradients.

    `points` is the most that one tile or overview yields. `contrast` is the weakest extremum
    accepted, on OpenCV's scale. A scene of over 40 megapixels has points enough without the finest
    octave, which takes three quarters of the time, so there it is left out.
    """

    name = "sift"

    points: int = Field(default=8000, ge=10, le=50_000)
    contrast: float = Field(default=0.015, ge=0, le=1)

    def detect(self, image: np.ndarray, scene_pixels: int) -> Features:
        factor = 2 if scene_pixels > _LARGE_SCENE else 1
        small = reduce(filled(image), factor)
        keypoints = ()
        if min(small.shape) >= 16:
            sift = cv2.SIFT_create(
                nfeatures=point_budget(self.points, image, scene_pixels),
                contrastThreshold=self.contrast,
                enable_precise_upscale=True,  # without it, every point is off by a quarter pixel
            )
            grey = np.rint(255 * (small + _HEADROOM) / (1 + 2 * _HEADROOM)).clip(0, 255)
            keypoints, descriptors = sift.detectAndCompute(grey.astype(np.uint8), None)
        if not keypoints:
            return Features(np.empty((0, 2)), np.empty(0), np.empty((0, 128), np.float32))
        table = np.array([(*point.pt, point.size, point.response) for point in keypoints])
        xy = project(enlargement(factor), table[:, :2])
        clear = clearance(image, xy) > DESCRIPTOR_RADIUS * factor * table[:, 2]
        return Features(xy[clear], table[clear, 3], descriptors[clear])
