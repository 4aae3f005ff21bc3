"""Tells agreement of the ground from agreement of what was drawn over it, or of one corner."""

import cv2
import numpy as np

from rsreg_dask.base.values import Matches
from rsreg_dask.coarse.view import Overlap, Viewer
from rsreg_dask.features.orientation import OrientationPyramid, shrink
from rsreg_dask.geometry.warp import project

_LEAST_SPREAD = 0.3
_INTERIOR = 0.6  # of the overlap's width and height
_LEAST_INTERIOR = 0.15  # of the share of matches that the interior would get by its area
_CALM = 0.02  # of the stretch, between neighbouring pixels of a 128 px view
_WHOLE_PIXEL = 0.06
_LEAST_FILL = 0.002


def is_confined(viewer: Viewer, matrix: np.ndarray, overlap: Overlap, support: Matches) -> bool:
    """Whether the matches keep to one spot, a strip or the rim, and the rest should have matched.

    An island in calm water passes, unless it sits on the very same pixels, as a caption does.
    """
    if _covers(support.reference, overlap.points):
        return False
    shift = support.sensed - support.reference
    if np.median(np.abs(shift - np.rint(np.median(shift, axis=0)))) < _WHOLE_PIXEL:
        return True
    factor = max(overlap.side / 128, overlap.finest)
    busy = _contrast(viewer.reference, factor, overlap.points) > _CALM
    busy &= (
        _contrast(viewer.sensed, factor * overlap.scale, project(matrix, overlap.points)) > _CALM
    )
    return bool(busy.sum() > 2) and not _covers(support.reference, overlap.points[busy])


def without_shared_fill(viewer: Viewer, matrix: np.ndarray) -> Viewer | None:
    """The pair with areas masked that are one flat colour in both; None if there are hardly any.

    Such are frames, the boxes of captions, and nodata that was never declared.
    """
    fill = _flat(viewer.reference)
    if not fill.any():
        return None
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    fill &= cv2.warpPerspective(_flat(viewer.sensed), matrix, fill.shape[::-1], flags=flags)
    if np.count_nonzero(fill) < _LEAST_FILL * min(viewer.reference.size, viewer.sensed.size):
        return None
    hidden = cv2.dilate(fill, None, iterations=4) > 0
    reference = np.where(hidden, np.float32(np.nan), viewer.reference)
    return Viewer(OrientationPyramid(reference), viewer.pyramids[1])


def _covers(support: np.ndarray, region: np.ndarray) -> bool:
    # Stray matches would widen the spread, so the outermost are left out along every direction.
    angles = np.linspace(0, np.pi, 12, endpoint=False)
    directions = np.array([np.cos(angles), np.sin(angles)])
    own, whole = (
        np.ptp(np.quantile(xy @ directions, [0.08, 0.92], axis=0), axis=0)
        for xy in (support, region)
    )
    centre, half = (region.max(axis=0) + region.min(axis=0)) / 2, np.ptp(region, axis=0) / 2
    inner, expected = (
        (np.abs(xy - centre) <= _INTERIOR * half).all(axis=1).mean() for xy in (support, region)
    )
    return bool((own >= _LEAST_SPREAD * whole).all() and inner >= _LEAST_INTERIOR * expected)


def _contrast(image: np.ndarray, factor: float, xy: np.ndarray) -> np.ndarray:
    small, to_full = shrink(image, factor)
    steps = np.nan_to_num(np.abs(small - cv2.blur(np.nan_to_num(small), (3, 3))))
    at = np.rint(project(np.linalg.inv(to_full), xy)).clip(0, np.array(small.shape[::-1]) - 1)
    x, y = at.astype(int).T
    return cv2.medianBlur(2 * steps, 5)[y, x]


def _flat(image: np.ndarray) -> np.ndarray:
    """One where a pixel equals its neighbours, but for rounding."""
    spread = cv2.morphologyEx(np.nan_to_num(image, nan=-99), cv2.MORPH_GRADIENT, np.ones((3, 3)))
    return ((spread < 1e-5) & np.isfinite(image)).view(np.uint8)
