"""`write`: an array to a COG or a Zarr store, all or nothing."""

import numpy as np
import xarray as xr

from rsreg_dask.errors import InputError, RsregError
from rsreg_dask.io.chunks import SIDE
from rsreg_dask.io.open import open_scene
from rsreg_dask.io.scene import nodata_of
from rsreg_dask.io.staging import Target
from rsreg_dask.io.storage import Location, StorageOptions, redact
from rsreg_dask.io.target import check_target, output_format
from rsreg_dask.runtime.compute import compute


def write(
    array: xr.DataArray | np.ndarray,
    target: Location,
    *,
    overwrite: bool = False,
    resume: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Compute `array` chunk by chunk, and write it to a path or to a URL such as s3://.

    `target` ends in .tif for a Cloud Optimized GeoTIFF, or in .zarr for Zarr. `array` is `(y, x)`
    or `(band, y, x)`, and for Zarr also `(time, band, y, x)`. It is computed on the current Dask
    client, else on local threads. A write that fails leaves `target` as it was.

    `overwrite` allows replacing an existing output, but never one of the array's inputs. `resume`
    keeps the Zarr chunks that a killed write of the same array had finished; a COG starts afresh.
    `storage_options` go to fsspec.
    """
    encoding = getattr(array, "encoding", {})
    inputs = (encoding.get("source"), *encoding.get("inputs", ()))
    check_target(
        target, inputs=inputs, overwrite=overwrite, resume=resume, storage_options=storage_options
    )
    destination = Target.at(target, overwrite, storage_options)
    try:
        if output_format(target) == "cog":
            from rsreg_dask.io.cog import write_cog

            write_cog(_for_cog(array), destination)
        else:
            from rsreg_dask.io.zarr_output import write_zarr

            write_zarr(_for_zarr(array), destination, resume)
    except RsregError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {redact(error)}"
        failure = RsregError(f"{redact(target)} was not written, because of {cause}")
        # A traceback would show the secret that was taken out of the message.
        raise failure from (error if redact(error) == str(error) else None)


def _as_scene(array: xr.DataArray | np.ndarray) -> xr.DataArray:
    scene = open_scene(array)
    # When xarray masks a raster it moves the nodata value to the encoding, and leaves NaN.
    was_masked = getattr(array, "encoding", {}).get("_FillValue") is not None
    if was_masked and scene.dtype.kind == "f" and nodata_of(scene) is None:
        scene.attrs["_FillValue"] = np.nan
    return scene


def _for_cog(array: xr.DataArray | np.ndarray) -> xr.DataArray:
    if isinstance(array, xr.DataArray) and array.ndim == 4 and min(array.shape[:2]) > 1:
        raise InputError(
            f"A GeoTIFF holds one image, but the array has the dimensions {array.dims}. "
            "Write it to .zarr, or select one image."
        )
    return _as_scene(array)


def _for_zarr(array: xr.DataArray | np.ndarray) -> xr.DataArray:
    if isinstance(array, xr.DataArray):
        if array.chunks is None:
            array = array.chunk(SIDE)  # named after its content, so that it can be resumed
        if "time" in array.dims:
            return _as_cube(array)
    scene = _as_scene(array)
    if getattr(array, "dtype", None) in (np.bool_, np.float16):  # Zarr has them; scenes do not
        return scene.copy(data=scene.data.astype(array.dtype))
    return scene


def _as_cube(array: xr.DataArray) -> xr.DataArray:
    """`(time, band, y, x)`, with a scene's grid and attributes and the per-date coordinates."""
    if "band" not in array.dims:
        array = array.drop_vars("band", errors="ignore").expand_dims("band")
    if set(array.dims) != {"time", "band", "y", "x"} or not array.sizes["time"]:
        raise InputError(
            f"The array has the sizes {dict(array.sizes)}, but a cube needs the dimensions time, "
            "band, y and x, and at least one date. Rename them or select from them."
        )
    array = array.transpose("time", "band", "y", "x")
    first = _as_scene(array.isel(time=0, drop=True))
    coords = {name: coord.variable for name, coord in first.coords.items() if name != "valid"}
    dated = {name: one.variable for name, one in array.coords.items() if one.dims == ("time",)}
    if any(one.chunks for one in dated.values()):
        (dated,) = compute(dated, step="describing the dates")
    for name, one in dated.items():
        # Zarr 3 has specified strings of variable length only.
        values = one.values.astype(object) if one.dtype.kind == "U" else one.values
        coords[name] = xr.Variable("time", values, one.attrs)
    if "valid" in array.coords:
        sizes = {dim: array.sizes[dim] for dim in ("time", "y", "x")}
        coords["valid"] = array["valid"].variable.astype(bool).chunk().set_dims(sizes)
    return xr.DataArray(array.data, coords, array.dims, attrs=first.attrs)
