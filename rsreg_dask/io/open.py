"""`open_scene`: the one place where input of every kind becomes a scene."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import dask.array as da
import numpy as np
import xarray as xr

from rsreg_dask.errors import InputError
from rsreg_dask.io.arrays import scene_from_array, scene_from_dataarray, scene_from_dataset
from rsreg_dask.io.files import LocalFile, RasterFile, reading
from rsreg_dask.io.raster import open_raster
from rsreg_dask.io.remote import RemoteFile
from rsreg_dask.io.scene import grid_of
from rsreg_dask.io.storage import StorageOptions, is_remote, redact

Source = str | os.PathLike[str] | xr.DataArray | xr.Dataset | np.ndarray | da.Array

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_GDAL_SUBDATASET = re.compile(r'(?i)(?:netcdf|hdf5|zarr):"?(.+?)"?:/*([^:]+)')
_GDAL_NAME = re.compile(r"/vsi|[A-Z][A-Z0-9_]+:")
_GDAL_URLS = {"/vsicurl/": "", "/vsis3/": "s3://"}


def open_scene(
    source: Source,
    *,
    variable: str | Sequence[str] | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """Open an image as a lazy, chunked `(band, y, x)` DataArray. No pixel is read.

    `source` is the path or URL of a raster or Zarr store, a DataArray, a Dataset, or a NumPy or
    Dask array. Pixels keep their order, type and values; nodata is the `_FillValue` attribute.

    The variables of a NetCDF file, Zarr group or Dataset become bands. `variable` chooses one or
    several of them, as does a path that ends in `:name`. `storage_options` go to fsspec.
    """
    variables = [variable] if isinstance(variable, str) else list(variable or ())
    if isinstance(source, xr.Dataset):
        return scene_from_dataset(source, variables, "The dataset")
    if isinstance(source, str | os.PathLike):
        return _open_location(os.fspath(source), variables, storage_options)
    if not isinstance(source, xr.DataArray | np.ndarray | da.Array):
        raise InputError(
            f"Cannot open a {type(source).__name__} as an image. Give a path, a URL, a DataArray, "
            "a Dataset, or a NumPy or Dask array."
        )
    if variables:
        raise InputError(f"An array has no variable {variables[0]!r}. Choose a band instead.")
    if isinstance(source, xr.DataArray):
        scene = scene_from_dataarray(source)
        _check_uncut(source, scene)
        return scene
    return scene_from_array(source)


def _check_uncut(array: xr.DataArray, scene: xr.DataArray) -> None:
    """rioxarray gives a scene with GCPs or RPCs no coordinates, so only its file reveals a cut."""
    grid, path = grid_of(scene), scene.encoding.get("source")
    placed = grid.transform is not None or array.coords.keys() & {"x", "column"}
    if placed or not grid.georeferenced or path is None or not Path(path).is_file():
        return
    whole = grid_of(_open_location(os.fspath(path), [], None))
    if whole.shape != grid.shape and whole == replace(grid, shape=whole.shape):
        raise InputError(
            f"The array is a part of {path}, but its GCPs or RPCs describe the whole, and it has "
            "no coordinates to tell which part. Open the file with open_scene, and slice that."
        )


def _open_location(text: str, variables: list[str], options: StorageOptions) -> xr.DataArray:
    for prefix, scheme in _GDAL_URLS.items():
        if text.startswith(prefix):
            text = scheme + text.removeprefix(prefix)
    with reading(text):
        if is_remote(text) and not text.startswith("/vsi"):
            scene = _open_url(text, variables, options)
        else:
            path, named = _locate(text)
            text = text if path is None else str(path)
            if path is not None and _is_zarr(path):
                scene = _open_zarr(text, variables or named, None)
            else:
                scene = open_raster(RasterFile(LocalFile.find(text)), variables or named)
    scene.encoding["source"] = redact(text) if is_remote(text) else text
    return scene


def _open_url(url: str, variables: list[str], options: StorageOptions) -> xr.DataArray:
    if named := re.fullmatch(r"(?i)(.*\.zarr)/?:([^/]+)", url):
        return _open_zarr(named[1], variables or named[2].split(","), options)
    if re.search(r"(?i)\.zarr(/|$)", url):
        return _open_zarr(url, variables, options)
    try:
        file = RemoteFile.find(url, options)
    except IsADirectoryError:
        return _open_zarr(url, variables, options)
    return open_raster(RasterFile(file), variables)


def _open_zarr(location: str, variables: list[str], options: StorageOptions) -> xr.DataArray:
    from rsreg_dask.io.zarr_input import open_zarr  # zarr is slow to import

    return open_zarr(location, variables, options)


def _locate(text: str) -> tuple[Path | None, list[str]]:
    """The absolute path and the variables that it names; None for a name that only GDAL knows."""
    if not text.strip():
        raise InputError("The path of an image is empty. Give the path of a raster.")
    if text.startswith("file://"):
        text = unquote(text.removeprefix("file://"))
    readings = [(text, ""), text.rpartition(":")[::2]]
    if subdataset := _GDAL_SUBDATASET.fullmatch(text):
        readings.append((subdataset[1], subdataset[2]))
    for name, variables in readings:
        if name and (path := Path(name).expanduser().absolute()).exists():
            return path, variables.split(",") if variables else []
    if _GDAL_NAME.match(text):
        return None, []
    raise InputError(f"{Path(text).expanduser().absolute()} does not exist. Check the path.")


def _is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store. Folders that GDAL cannot open either are refused."""
    if not path.is_dir():
        if not path.stat().st_size:
            raise InputError(f"{path} is empty: it has no bytes. Fetch or make it again.")
        return False
    if any((path / marker).exists() for marker in _ZARR_MARKERS):
        return True
    if (path / "hdr.adf").exists():  # an Arc/Info grid
        return False
    raise InputError(
        f"{path} is a folder, and not a complete Zarr store. Give one of the raster files in it."
    )
