"""Whether some other shift fits as well as the one found, as it does on a repeating pattern."""

from typing import NamedTuple

import cv2
import numpy as np

from rsreg_dask.coarse.correlation import Surface, evened
from rsreg_dask.coarse.relief import Relief
from rsreg_dask.coarse.view import Overlap, Viewer
from rsreg_dask.features.orientation import as_channels, as_field
from rsreg_dask.geometry.warp import project
from rsreg_dask.geometry.window import Window

_RIVAL = 0.7  # of the true peak's significance: a repeat that leaves half the overlap has that
_PEAK_RADIUS = 6
_SURROUNDINGS = 512  # px of a level, around the overlap, in which a repeat is looked for


class Bound(NamedTuple):
    """The truth lies within `radius` pixels of the shift `to_guess` from the fit."""

    to_guess: np.ndarray
    radius: float


def is_ambiguous(
    viewer: Viewer, relief: Relief, overlap: Overlap, factors: list[float], bound: Bound | None
) -> bool:
    """Whether a rival shift shows on each of the levels `factors`.

    A pattern may be regular in one image only, so each image is searched for the other.
    """
    swapped, reverse = viewer.swapped(), relief.reversed(viewer.sensed.shape, overlap.scale)
    opposite = swapped.overlap(reverse.matrix)
    back = bound and Bound(-bound.to_guess, bound.radius)
    return all(
        _has_rival(viewer, relief, overlap, factor, bound)
        or (opposite and _has_rival(swapped, reverse, opposite, factor * overlap.scale, back))
        for factor in factors
    )


def _has_rival(
    viewer: Viewer,
    relief: Relief,
    overlap: Overlap,
    factor: float,
    bound: Bound | None,
) -> bool:
    view = viewer.view(relief.matrix, overlap, factor, relief.flow)
    whole, to_reference = viewer.level(0, factor)
    origin = project(np.linalg.inv(to_reference) @ view.to_reference, np.zeros(2))
    window = Window.around(np.rint([origin, origin + view.sensed.shape[::-1]]))
    window = window.grown(_SURROUNDINGS) & Window.of_shape(whole.shape)
    shared = view.sensed * (view.reference != 0)
    surface = Surface(_softened(shared), _softened(whole[window.slices]))
    here = origin - window.origin
    others = ~surface.within(here, _PEAK_RADIUS)
    _, height = surface.best(~others)
    if bound is not None:
        others &= surface.within(here + bound.to_guess / view.factor, bound.radius / view.factor)
    return surface.best(others)[1] > _RIVAL * height


def _softened(field: np.ndarray) -> np.ndarray:
    """Band-passed, so that a repeat between pixels loses little and yet peaks stay narrow."""
    fine, broad = (cv2.GaussianBlur(as_channels(evened(field)), (0, 0), px) for px in (0.7, 2.5))
    return as_field(fine - broad) * (field != 0)
