"""Two overviews seen on one grid, over their overlap, at a chosen resolution."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import cv2
import numpy as np

from rsreg_dask.base.values import Overviews
from rsreg_dask.features.grid import lattice
from rsreg_dask.features.orientation import OrientationPyramid, as_channels, as_field
from rsreg_dask.geometry.warp import project, translation
from rsreg_dask.geometry.window import Window
from rsreg_dask.matching.dense_flow import Flow, pull

_PROBES = 2500
_STEPS_PER_OCTAVE = 2
_VIEWERS: "WeakKeyDictionary[Overviews, Viewer]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Overlap:
    """Where a matrix lays valid pixels on valid pixels, in reference pixels.

    `side` is the root of the area, `scale` the sensed pixels to one of the reference, and `angle`
    the rotation in radians.
    """

    window: Window
    points: np.ndarray
    side: float
    scale: float
    angle: float

    @property
    def finest(self) -> float:
        """The coarser image's pixel, in reference pixels."""
        return max(1, 1 / self.scale)


@dataclass(frozen=True, eq=False)
class View:
    """Orientation fields of one shape, and the matrix from their pixels to the reference's."""

    reference: np.ndarray
    sensed: np.ndarray
    to_reference: np.ndarray

    @property
    def factor(self) -> float:
        return float(self.to_reference[0, 0])

    def correlation(self) -> float:
        """Of the two fields, over the pixels that have texture in both."""
        first = self.reference * (self.sensed != 0)
        second = self.sensed * (self.reference != 0)
        scale = np.sqrt(np.vdot(first, first).real * np.vdot(second, second).real)
        return float(np.vdot(first, second).real / (scale + 1e-9))


class Viewer:
    """Makes views of a pair."""

    def __init__(self, reference: OrientationPyramid, sensed: OrientationPyramid) -> None:
        self.pyramids = reference, sensed
        self.reference, self.sensed = reference.image, sensed.image

    @staticmethod
    def of(overviews: Overviews) -> "Viewer":
        """The one viewer that searches and verification share, for as long as `overviews` lives."""
        if overviews not in _VIEWERS:
            images = overviews.reference, overviews.sensed
            _VIEWERS[overviews] = Viewer(*map(OrientationPyramid, images))
        return _VIEWERS[overviews]

    def swapped(self) -> "Viewer":
        return Viewer(*self.pyramids[::-1])

    def overlap(self, matrix: np.ndarray) -> Overlap | None:
        """None where there is none, or where the matrix mirrors or folds it."""
        window = Window.of_shape(self.reference.shape)
        if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix) < 3:
            return None
        inverse, corners = np.linalg.inv(matrix), Window.of_shape(self.sensed.shape).corners
        depth = corners @ inverse[2, :2] + inverse[2, 2]
        if depth.min() * depth.max() > 0:
            window &= Window.around(project(inverse, corners).clip(-1e9, 1e9))
        if window.area == 0:
            return None
        spacing = max(min(math.sqrt(window.area / _PROBES), min(window.shape) / 8), 1)
        xy = lattice(window.shape, spacing) + np.array([window.left, window.top])
        xy = xy[np.isfinite(self.reference[xy[:, 1], xy[:, 0]])]
        there = project(matrix, xy)
        inside = Window.of_shape(self.sensed.shape).holds(there)
        x, y = (there[inside] + 0.5).astype(int).T
        xy = xy[inside][np.isfinite(self.sensed[y, x])].astype(float)
        areas = np.linalg.det(matrix) / (xy @ matrix[2, :2] + matrix[2, 2]) ** 3
        if len(xy) == 0 or areas.min() <= 0:
            return None
        window &= Window.around(xy).grown(math.ceil(spacing))
        centre = xy.mean(axis=0)
        (a, c), (b, d) = project(matrix, centre + np.eye(2)) - project(matrix, centre)
        side, scale = spacing * math.sqrt(len(xy)), math.sqrt(abs(a * d - b * c))
        return Overlap(window, xy, side, scale, math.atan2(c - b, a + d))

    def view(
        self, matrix: np.ndarray, overlap: Overlap, factor: float, flow: Flow | None = None
    ) -> View:
        """The pair under `p -> matrix(p + flow(p))`, reduced by about `factor`."""
        reference, to_reference = self.level(0, factor)
        sensed, to_sensed = self.level(1, to_reference[0, 0] * overlap.scale)
        window = Window.around(project(np.linalg.inv(to_reference), overlap.window.corners))
        window = window.grown(4) & Window.of_shape(reference.shape)
        to_reference = to_reference @ translation(window.origin)
        onward = np.linalg.inv(to_sensed) @ matrix
        if flow is None:
            flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            sensed = as_field(
                cv2.warpPerspective(
                    as_channels(sensed), onward @ to_reference, window.shape[::-1], flags=flags
                )
            )
        else:
            sensed = pull(sensed, flow.positions(to_reference, window.shape), onward)
        # Turning an image turns its doubled angles twice as far.
        sensed *= np.complex64(np.exp(-2j * overlap.angle))
        return View(reference[window.slices], sensed, to_reference)

    def level(self, image: int, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """The nearest of a few levels, which views share, of the reference (0) or sensed (1)."""
        steps = round(_STEPS_PER_OCTAVE * math.log2(factor))
        return self.pyramids[image].level(2 ** (steps / _STEPS_PER_OCTAVE))
