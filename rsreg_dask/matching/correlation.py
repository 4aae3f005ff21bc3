"""Template matching by normalised cross-correlation."""

import cv2
import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Detector, Matcher
from rsreg_dask.base.values import Matches, TilePair
from rsreg_dask.features.support import filled
from rsreg_dask.geometry.sampling import sample
from rsreg_dask.geometry.window import Window

_AROUND = 3  # cells of the correlation surface kept on each side of its peak
_FLAT = 1e-4  # a template with a smaller standard deviation correlates with anything


class Correlation(Matcher):
    """Seeks the template of `radius` around each reference point, up to `search` pixels away.

    A peak above `threshold` is refined by bicubic interpolation of the correlation surface.
    """

    name = "ncc"

    radius: int = Field(default=15, ge=2, le=128)
    search: int = Field(default=21, ge=1, le=256)
    threshold: float = Field(default=0.8, ge=0, lt=1)

    def margin(self, reach: float) -> int:
        return self.radius + self.search + _AROUND

    def match(self, tile: TilePair, detector: Detector, rng: np.random.Generator) -> Matches:
        corners = detector.detect(tile.reference, tile.scene_pixels).xy
        corners = np.unique(np.rint(corners), axis=0)
        corners = corners[tile.core.holds(corners)]
        sensed = filled(tile.sensed)
        found = [
            (corner, *peak)
            for corner in corners
            if (peak := self._seek(tile, sensed, int(corner[0]), int(corner[1])))
        ]
        if not found:
            return Matches.empty()
        reference, places, surfaces = (np.array(column) for column in zip(*found, strict=True))
        scores = surfaces[:, _AROUND, _AROUND].clip(0, 1).astype(float)
        return Matches(reference, places + bicubic_peaks(surfaces), scores)

    def _seek(
        self, tile: TilePair, sensed: np.ndarray, x: int, y: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The sensed pixel that correlates best with the point, and the surface around it."""
        bounds, own = Window.of_shape(sensed.shape), Window(x, y, x + 1, y + 1).grown(self.radius)
        if own & bounds != own:
            return None
        template = tile.reference[own.slices]
        if not template.std() > _FLAT:
            return None
        area = own.grown(self.search + _AROUND) & bounds
        surface = cv2.matchTemplate(sensed[area.slices], template, cv2.TM_CCOEFF_NORMED)
        _, best, _, (column, row) = cv2.minMaxLoc(surface)
        around = Window(column, row, column + 1, row + 1).grown(_AROUND)
        if best <= self.threshold or around & Window.of_shape(surface.shape) != around:
            return None
        x, y = area.left + column + self.radius, area.top + row + self.radius
        if not tile.sensed[Window(x, y, x + 1, y + 1).grown(self.radius + 1).slices].std() > _FLAT:
            return None  # flat, or holding an invalid pixel
        return np.array([x, y]), surface[around.slices]


def bicubic_peaks(surfaces: np.ndarray) -> np.ndarray:
    """Where `(N, 7, 7)` surfaces are highest, as (x, y) from their centres, to 0.002 px."""
    count, side, _ = surfaces.shape
    stacked, each = surfaces.reshape(-1, side).astype(float), np.arange(count)
    centres = np.column_stack([np.zeros(count), side * each]) + side // 2
    stencil = Window(-2, -2, 3, 3).lattice(5)
    peaks = centres
    for step in 0.3 / 3.0 ** np.arange(6):
        trials = peaks[:, None] + step * stencil
        peaks = trials[each, sample(stacked, trials[..., 0], trials[..., 1]).argmax(axis=1)]
    return peaks - centres
