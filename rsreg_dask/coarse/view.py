"""Two overviews seen on one grid, over their overlap, at a chosen resolution."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from rsreg_dask.base.values import Overviews
from rsreg_dask.features.grid import lattice
from rsreg_dask.features.orientation import orientation_field, shrink
from rsreg_dask.geometry.warp import project, translation
from rsreg_dask.geometry.window import Window
from rsreg_dask.matching.dense_flow import Flow, pull

_PROBES = 10_000
_STEPS_PER_OCTAVE = 2


@dataclass(frozen=True)
class Overlap:
    """Where a matrix lays valid pixels on valid pixels, in reference pixels.

    `side` is the root of the area, and `scale` the sensed pixels to one of the reference.
    """

    window: Window
    points: np.ndarray
    side: float
    scale: float


@dataclass(frozen=True, eq=False)
class View:
    """Orientation fields of one shape, and the matrix from their pixels to the reference's."""

    reference: np.ndarray
    sensed: np.ndarray
    to_reference: np.ndarray

    @property
    def factor(self) -> float:
        return float(self.to_reference[0, 0])


class Viewer:
    """Makes views of a pair, and keeps the reduced images that they share."""

    def __init__(self, overviews: Overviews) -> None:
        self.reference, self.sensed = overviews.reference, overviews.sensed
        self._reduced: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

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
        return Overlap(window, xy, spacing * math.sqrt(len(xy)), math.sqrt(np.median(areas)))

    def view(
        self, matrix: np.ndarray, overlap: Overlap, factor: float, flow: Flow | None = None
    ) -> View:
        """The pair under `p -> matrix(p + flow(p))`, reduced by about `factor`."""
        reference, to_reference = self._reduce(0, factor)
        sensed, to_sensed = self._reduce(1, to_reference[0, 0] * overlap.scale)
        window = Window.around(project(np.linalg.inv(to_reference), overlap.window.corners))
        window = window.grown(4) & Window.of_shape(reference.shape)
        to_reference = to_reference @ translation(window.origin)
        onward = np.linalg.inv(to_sensed) @ matrix
        if flow is None:
            sensed = cv2.warpPerspective(
                sensed,
                onward @ to_reference,
                window.shape[::-1],
                flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
                borderValue=np.nan,
            )
        else:
            sensed = pull(sensed, flow.positions(to_reference, window.shape), onward)
        fields = orientation_field(reference[window.slices]), orientation_field(sensed)
        return View(*fields, to_reference)

    def _reduce(self, which: int, factor: float) -> tuple[np.ndarray, np.ndarray]:
        step = max(round(_STEPS_PER_OCTAVE * math.log2(factor)), 0)
        if (which, step) not in self._reduced:
            image = (self.reference, self.sensed)[which]
            self._reduced[which, step] = shrink(image, 2 ** (step / _STEPS_PER_OCTAVE))
        return self._reduced[which, step]
