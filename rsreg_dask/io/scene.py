"""What a scene is: a Dask-backed `(band, y, x)` DataArray in rioxarray's conventions.

Pixels keep their stored order, type and values. The attributes are:

- `_FillValue`: the nodata value. NaN and infinity are always invalid.
- `long_name`: a band name, or a tuple of them.
- `scale_factor` and `add_offset`; or `scales` and `offsets`, where the bands differ.
- `colorinterp`: a tuple of GDAL's names, such as "red" or "alpha".
- `colormap`: a list of RGBA lists, indexed by pixel value.

An alpha band or internal mask appears as the lazy boolean `(y, x)` coordinate `valid`.
`encoding["source"]` is the path or URL that the scene was opened from.
"""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import rioxarray  # noqa: F401 (registers the accessor)
import xarray as xr

from rsreg_dask.io.grid import Grid


def build_scene(data: da.Array, grid: Grid, attrs: Mapping[str, Any]) -> xr.DataArray:
    """Wrap `(band, y, x)` pixels, reading none of them."""
    coords: dict[str, np.ndarray] = {"band": np.arange(1, data.shape[0] + 1)}
    (a, b, x), (c, d, y), _ = grid.matrix
    if grid.transform is not None and b == c == 0:
        coords |= {"y": y + d * np.arange(grid.shape[0]), "x": x + a * np.arange(grid.shape[1])}
    scene = xr.DataArray(data, coords, ("band", "y", "x"), attrs=dict(attrs))
    scene.name = None
    if grid.crs is not None:
        scene.rio.write_crs(grid.crs, inplace=True)
    if grid.transform is not None:
        scene.rio.write_transform(grid.transform, inplace=True)
    return scene


def grid_of(scene: xr.DataArray) -> Grid:
    """The grid of a scene, or of any array whose last dimensions are y and x."""
    transform = scene.rio.transform()
    shape = scene.sizes["y"], scene.sizes["x"]
    return Grid(shape, None if transform.is_identity else transform, scene.rio.crs)


def nodata_of(scene: xr.DataArray) -> float | None:
    return scene.attrs.get("_FillValue")
