"""`open_scene`: the one place where input of every kind becomes a scene."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rsreg_dask.errors import InputError
from rsreg_dask.io.arrays import scene_from_array, scene_from_dataarray, scene_from_dataset
from rsreg_dask.io.files import RasterFile
from rsreg_dask.io.raster import open_raster

Source = str | os.PathLike[str] | xr.DataArray | xr.Dataset | np.ndarray | da.Array


def open_scene(
    source: Source,
    *,
    variable: str | Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open an image as a lazy, chunked `(band, y, x)` DataArray. No pixel is read."""
    variables = [variable] if isinstance(variable, str) else list(variable or ())
    if isinstance(source, xr.Dataset):
        return scene_from_dataset(source, variables)
    if isinstance(source, xr.DataArray):
        return scene_from_dataarray(source)
    if isinstance(source, np.ndarray | da.Array):
        return scene_from_array(source)
    path = Path(source).expanduser().absolute()
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_dir():
        from rsreg_dask.io.zarr_input import open_zarr

        scene = open_zarr(str(path), variables, storage_options)
    else:
        scene = open_raster(RasterFile.local(str(path)), variables)
    scene.encoding["source"] = str(path)
    return scene
