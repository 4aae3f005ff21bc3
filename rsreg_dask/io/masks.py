"""Masks of any kind, brought lazily onto a scene's grid. True means excluded."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from dask.tokenize import tokenize
from rasterio.crs import CRS
from rasterio.errors import CRSError

from rsreg_dask.errors import InputError
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.io.chunks import lazy_array
from rsreg_dask.io.grid import Grid
from rsreg_dask.io.open import open_scene
from rsreg_dask.io.prior import grid_warp, map_to_pixels
from rsreg_dask.io.scene import grid_of, nodata_of


def exclusion(mask: Any, grid: Grid, chunks: tuple[tuple[int, ...], ...], name: str) -> da.Array:
    return open_scene(mask).data[0].rechunk(chunks) != 0
