"""Evenly spread points, for matchers that compare whole blocks."""

import math

import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Detector
from rsreg_dask.base.values import Features


class GridPoints(Detector):
    """A square lattice over the valid pixels.

    Points lie `spacing` pixels apart. Where a scene would get over `most_points`, they spread
    to as much as twice that.
    """

    name = "grid"

    spacing: int = Field(default=16, ge=4, le=1024)
    most_points: int = Field(default=10_000, ge=16, le=1_000_000)

    def detect(self, image: np.ndarray, scene_pixels: int) -> Features:
        spread = math.sqrt(scene_pixels / self.most_points)
        spacing = min(max(spread, self.spacing), 2 * self.spacing)
        # A single row of points along a narrow strip would fix no model.
        xy = lattice(image.shape, max(min(spacing, min(image.shape) / 3), 1))
        xy = xy[np.isfinite(image[xy[:, 1], xy[:, 0]])]
        return Features(xy.astype(float), np.ones(len(xy)))


def lattice(shape: tuple[int, ...], spacing: float) -> np.ndarray:
    """`(N, 2)` whole-pixel points, `spacing` apart and centred on the image, row by row."""
    axes = []
    for side in shape[::-1]:
        count = max(int(side / spacing), min(side, 1))
        axes.append((side / 2 + spacing * (np.arange(count) - (count - 1) / 2)).astype(int))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
