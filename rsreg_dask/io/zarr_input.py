"""Scenes from Zarr 2 and 3: groups as xarray writes them, and bare arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.tokenize import tokenize

from rsreg_dask.errors import InputError
from rsreg_dask.io.arrays import scene_from_dataset, spatial_dims
from rsreg_dask.io.chunks import describe, lazy_array, plan_chunks
from rsreg_dask.io.limits import check_shape

MARKERS = ("zarr.json", ".zgroup", ".zarray")


def open_zarr(
    location: str, variables: Sequence[str], storage_options: Mapping[str, Any] | None
) -> xr.DataArray:
    dataset = xr.open_zarr(
        location, consolidated=False, mask_and_scale=False, decode_times=False, decode_coords="all"
    )
    return scene_from_dataset(dataset, variables)
