"""Pixel grids and their georeferencing. GDAL's half pixel is added and removed here alone."""

from dataclasses import dataclass

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from rsreg_dask.geometry.warp import project, translation


@dataclass(frozen=True)
class Grid:
    """`(rows, columns)` pixels, and GDAL's geotransform and CRS where they are known."""

    shape: tuple[int, int]
    transform: Affine | None = None
    crs: CRS | None = None

    @property
    def matrix(self) -> np.ndarray:
        """From pixel centres to map coordinates; to themselves without a geotransform."""
        if self.transform is None:
            return np.eye(3)
        return np.array(tuple(self.transform)).reshape(3, 3) @ translation((0.5, 0.5))

    def to_map(self, xy: np.ndarray) -> np.ndarray:
        return project(self.matrix, xy)

    def to_pixels(self, map_xy: np.ndarray) -> np.ndarray:
        return project(np.linalg.inv(self.matrix), map_xy)
