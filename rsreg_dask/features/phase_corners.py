"""The adaptive phase-congruency detector of ARRSI (Wong and Clausi, 2007)."""

import cv2
import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Detector
from rsreg_dask.base.values import Features
from rsreg_dask.features.peaks import local_maxima
from rsreg_dask.features.phase_congruency import congruency_moments
from rsreg_dask.features.support import clearance, filled
from rsreg_dask.geometry.mapping import Mapping
from rsreg_dask.geometry.sampling import sample
from rsreg_dask.geometry.warp import enlargement, project
from rsreg_dask.geometry.window import Window

_SUPPRESSION_RADIUS = 2
_WEAKEST_CORNER = 1e-5
_CORNER_SUPPORT = 6  # subsampled px
_PATCH_STEP = 2
_PATCH_BLUR = 1.0


class PhaseCorners(Detector):
    """The `points` strongest corners of phase congruency, which ignores contrast and its sign.

    The image is first subsampled to a longest side of `size`. A descriptor is the patch of the
    maximum moment, `patch` subsampled pixels wide, with zero mean and unit length: so the product
    of two is their normalised cross-correlation.
    """

    name = "phase-congruency"

    points: int = Field(default=300, ge=10, le=5000)
    size: int = Field(default=400, ge=64, le=2048)
    patch: int = Field(default=61, ge=5, le=129)

    def detect(self, image: np.ndarray, scene_pixels: int) -> Features:
        return self.detect_reduced(image, max(image.shape) / self.size)

    def detect_reduced(self, image: np.ndarray, factor: float) -> Features:
        """As `detect`, on the image reduced by `factor`; positions are in its own pixels."""
        factor = max(factor, 1)
        radius = self.patch // 2 // _PATCH_STEP
        offsets = _PATCH_STEP * Window(0, 0, 1, 1).grown(radius).lattice(2 * radius + 1)
        small = _subsampled(image, factor)
        valid = np.isfinite(small)
        if min(small.shape) < 16 or not valid.any():
            return Features(np.empty((0, 2)), np.empty(0), np.empty((0, len(offsets)), np.float32))
        edges, corners = congruency_moments(filled(small), valid)
        xy, strength = local_maxima(corners, _SUPPRESSION_RADIUS, _WEAKEST_CORNER)
        chosen = np.flatnonzero(clearance(small, xy) > _CORNER_SUPPORT)[: self.points]
        edges = np.where(valid, cv2.GaussianBlur(edges, (0, 0), _PATCH_BLUR), np.nan)
        places = xy[chosen, None] + offsets
        patches = sample(edges, places[..., 0], places[..., 1], "bilinear")
        # What lies beyond the valid pixels takes the patch's mean, and so adds nothing.
        patches = np.nan_to_num(patches - np.nanmean(patches, axis=1, keepdims=True))
        patches /= np.linalg.norm(patches, axis=1, keepdims=True) + 1e-12
        return Features(project(enlargement(factor), xy[chosen]), strength[chosen], patches)


def _subsampled(image: np.ndarray, factor: float) -> np.ndarray:
    """Bicubic subsampling, after a blur against aliasing."""
    if factor == 1:
        return image
    blurred = cv2.GaussianBlur(filled(image), (0, 0), 0.45 * np.sqrt(factor**2 - 1))
    blurred[np.isnan(image)] = np.nan
    rows, columns = (int(side / factor) for side in image.shape)
    return Mapping.of(enlargement(factor)).pull(blurred, Window(0, 0, columns, rows))
