"""Scenes from NumPy, Dask and xarray objects, in whatever shape their makers gave them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from rasterio.crs import CRS

from rsreg_dask.errors import InputError
from rsreg_dask.geometry.window import Window
from rsreg_dask.io.chunks import SIDE, in_memory
from rsreg_dask.io.coordinates import GEOREFERENCING_ATTRS
from rsreg_dask.io.grid import Grid
from rsreg_dask.io.limits import check_shape
from rsreg_dask.io.scene import band_attrs, build_scene, grid_of, storable_nodata
from rsreg_dask.io.storage import is_remote, redact

_AXIS_NAMES = {
    "x": (
        "x",
        "lon",
        "longitude",
        "easting",
        "col",
        "cols",
        "column",
        "columns",
        "sample",
        "width",
    ),
    "y": ("y", "lat", "latitude", "northing", "row", "rows", "line", "height"),
}
_STANDARD_NAMES = {
    "x": ("projection_x_coordinate", "longitude"),
    "y": ("projection_y_coordinate", "latitude"),
}
_NODATA_ATTRS = ("_FillValue", "nodata", "missing_value", "fill_value", "nodatavals")
_BAND_ATTRS = ("long_name", "scale_factor", "add_offset", "scales", "offsets", "colorinterp")
FLAG_ATTRS = {"flag_values", "flag_masks", "flag_meanings"}  # CF's marks of classes
_MOST_CHANNELS = 16  # a last axis up to this long holds bands, not columns


def scene_from_array(array: np.ndarray | da.Array) -> xr.DataArray:
    """From `(y, x)`, `(band, y, x)` or, as image libraries have it, `(y, x, channel)`."""
    if array.ndim not in (2, 3):
        raise InputError(
            f"The array has the shape {array.shape}, but an image is (y, x), (band, y, x) or "
            "(y, x, channel). Select one image from it."
        )
    attrs = {}
    if array.ndim == 2:
        array = array[None]
    elif _channels_last(array.shape):
        array = array.transpose(2, 0, 1)
        if array.dtype == np.uint8 and len(array) in (3, 4):
            attrs["colorinterp"] = ("red", "green", "blue", "alpha")[: len(array)]
    return _finish(array, Grid(array.shape[1:]), attrs, None)


def scene_from_dataarray(array: xr.DataArray) -> xr.DataArray:
    source, overviews = (array.encoding.get(key) for key in ("source", "stored_overviews"))
    array, in_degrees = _with_scene_dims(array)
    check_shape("The array", array.shape)
    grid = grid_of(array)
    if in_degrees and grid.crs is None and grid.transform is not None:
        grid = replace(grid, crs=CRS.from_epsg(4326))
    valid = None
    if "valid" in array.coords and set(array["valid"].dims) == {"y", "x"}:
        valid = da.asarray(array["valid"].transpose("y", "x").data).astype(bool)
    if array.chunks is None and not array.variable._in_memory:
        array = array.chunk({"band": 1, "y": SIDE, "x": SIDE})
    scene = _finish(array.data, grid, _scene_attrs(array), valid)
    if source is not None:
        scene.encoding["source"] = redact(source) if is_remote(str(source)) else source
    if overviews is not None:
        scene.encoding["stored_overviews"] = overviews
    return scene


def scene_from_dataset(dataset: xr.Dataset, variables: Sequence[str], owner: str) -> xr.DataArray:
    """One variable, or several on one grid as bands; by default, all that are images."""
    dataset = dataset.set_coords([name for name, one in dataset.items() if one.ndim == 0])
    if "valid" in dataset.data_vars and dataset["valid"].dtype == bool:
        dataset = dataset.set_coords("valid")
    names = image_variables(dataset, variables, owner)
    shared = {
        key: value
        for key, value in dataset.attrs.items()
        if key in GEOREFERENCING_ATTRS or key.startswith(("proj:", "spatial:"))
    }
    arrays = [dataset[name].assign_attrs(shared | dataset[name].attrs) for name in names]
    scenes = [scene_from_dataarray(array) for array in arrays]
    scene = scenes[0] if len(scenes) == 1 else stack_bands(scenes, names, owner)
    if (source := dataset.encoding.get("source")) is not None:
        scene.encoding.setdefault("source", redact(source) if is_remote(str(source)) else source)
    return scene


def image_variables(dataset: xr.Dataset, wanted: Sequence[str], owner: str) -> list[str]:
    images = {str(name): one for name, one in dataset.items() if one.ndim >= 2}
    if missing := [name for name in wanted if name not in images]:
        raise InputError(f"{owner} has no variable {missing[0]!r}. Choose one of {list(images)}.")
    spatial = [
        name for name, one in images.items() if _find_axis(one, "x") and _find_axis(one, "y")
    ]
    if names := list(wanted or spatial or images):
        return names
    raise InputError(
        f"{owner} has no variable of two dimensions among {list(dataset.data_vars)}. Give an image."
    )


def stack_bands(scenes: Sequence[xr.DataArray], names: Sequence[str], owner: str) -> xr.DataArray:
    """One scene from named ones, which must have one band each and share a grid."""
    grids = [grid_of(scene) for scene in scenes]
    grid = next((one for one in grids if one.crs), grids[0])  # GDAL tags only the first variable
    alike = all(_same_pixels(one, grid) for one in grids)
    if not alike or any(scene.sizes["band"] > 1 for scene in scenes):
        raise InputError(
            f"{owner} holds the variables {list(names)}, which are not bands of one image. Choose "
            f"one with open_scene(..., variable={names[0]!r}), or end the path with ':{names[0]}'."
        )
    attrs = band_attrs(
        names,
        [scene.attrs.get("scale_factor", 1) for scene in scenes],
        [scene.attrs.get("add_offset", 0) for scene in scenes],
    )
    fills = [scene.attrs.get("_FillValue") for scene in scenes]
    data, nodata = with_one_nodata([scene.data for scene in scenes], fills)
    if nodata is not None:
        attrs["_FillValue"] = nodata
    return build_scene(
        data, grid, attrs, scenes[0]["valid"].data if "valid" in scenes[0].coords else None
    )


def _same_pixels(grid: Grid, other: Grid) -> bool:
    if grid.shape != other.shape or grid.crs not in (None, other.crs):
        return False
    corners = Window.of_shape(grid.shape).corners
    return np.allclose(other.to_pixels(grid.to_map(corners)), corners, rtol=0, atol=1e-3)


def with_one_nodata(
    bands: Sequence[da.Array], fills: Sequence[float | None]
) -> tuple[da.Array, float | None]:
    """Join `(1, y, x)` bands. Where their nodata values differ, they become floats with NaN."""
    if len({str(fill) for fill in fills}) == 1:
        return da.concatenate(bands), fills[0]
    dtype = np.result_type(np.float32, *(band.dtype for band in bands))
    floats = [
        band.astype(dtype) if fill is None else da.where(band == fill, np.nan, band.astype(dtype))
        for band, fill in zip(bands, fills, strict=True)
    ]
    return da.concatenate(floats), np.nan


def _channels_last(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] <= _MOST_CHANNELS and shape[2] < min(shape[:2])


def _find_axis(array: xr.DataArray, axis: str) -> Hashable | None:
    for name in _AXIS_NAMES[axis]:
        for dim in array.dims:
            if str(dim).lower() == name:
                return dim
    for dim in array.dims:
        attrs = array[dim].attrs if dim in array.coords else {}
        if attrs.get("axis") == axis.upper() or attrs.get("standard_name") in _STANDARD_NAMES[axis]:
            return dim
    return None


def spatial_dims(array: xr.DataArray) -> tuple[Hashable, Hashable]:
    """The dimensions of rows and columns: by name, else by CF attributes, else by position."""
    y, x = _find_axis(array, "y"), _find_axis(array, "x")
    if y is not None and x is not None:
        return y, x
    if array.ndim < 2 or any(name in array.coords and not array[name].ndim for name in "xy"):
        raise InputError(
            f"The array has the dimensions {array.dims}, but an image needs y and x. "
            "Select a range of rows and columns, not a single one."
        )
    y, x = array.dims[:2] if _channels_last(array.shape) else array.dims[-2:]
    return y, x


def _with_scene_dims(array: xr.DataArray) -> tuple[xr.DataArray, bool]:
    """The array as `(band, y, x)`, and whether its x is a longitude."""
    y, x = spatial_dims(array)
    units = str(array[x].attrs.get("units", "")) if x in array.coords else ""
    in_degrees = str(x).lower() in ("lon", "longitude") or units.startswith(
        ("degrees_e", "degree_e")
    )
    others = [dim for dim in array.dims if dim not in (y, x)]
    long = [dim for dim in others if array.sizes[dim] != 1]
    if len(long) > 1:
        sizes = ", ".join(f"{dim} ({array.sizes[dim]})" for dim in long)
        spare = "time" if "time" in long else long[0]
        raise InputError(
            f"Besides y and x the array has the dimensions {sizes}, but an image has only bands. "
            f"Select one image, as with array.isel({spare}=0)."
        )
    band = long[0] if long else "band" if "band" in others else None
    encoding = array.encoding
    array = array.isel({dim: 0 for dim in others if dim != band})
    renames = {
        old: new for old, new in ((band, "band"), (y, "y"), (x, "x")) if old not in (None, new)
    }
    array = array.drop_vars(list(renames.values()), errors="ignore").rename(renames)
    if band is None:
        if array.chunks is None and not array.variable._in_memory:
            array = array.chunk(SIDE)  # a new dimension would load a file's pixels
        array = array.expand_dims("band")
    array = array.transpose("band", "y", "x")
    array.encoding = dict(encoding)
    return array, in_degrees


def _per_band(array: xr.DataArray, key: str) -> list[Any] | None:
    """An attribute's value for each band, also after bands were selected or reordered."""
    value, count = array.attrs.get(key), array.sizes["band"]
    if value is None:
        return None
    values = [value] if isinstance(value, str) or np.ndim(value) == 0 else list(value)
    numbers = array["band"].to_numpy()
    if numbers.dtype.kind in "iu" and numbers.min() >= 1 and numbers.max() <= len(values):
        return [values[number - 1] for number in numbers]
    return values if len(values) == count else None


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The text and numbers that say nothing of the grid, the bands or their statistics."""
    replaced = {*GEOREFERENCING_ATTRS, *_NODATA_ATTRS, *_BAND_ATTRS, "coordinates", "colormap"}
    return {
        key: value
        for key, value in attrs.items()
        if isinstance(value, str | int | float)
        and key not in replaced
        and not str(key).startswith(("proj:", "spatial:", "STATISTICS_"))
    }


def _scene_attrs(array: xr.DataArray) -> dict[str, Any]:
    count, labels = array.sizes["band"], array["band"].to_numpy()
    named = all(isinstance(label, str) for label in labels)
    names = list(labels) if named else _per_band(array, "long_name") or [None] * count
    scales, offsets = (
        _per_band(array, each)
        or _per_band(array, one)
        or [np.ravel(array.attrs.get(one, plain))[0]] * count
        for each, one, plain in (("scales", "scale_factor", 1), ("offsets", "add_offset", 0))
    )
    attrs = plain_attrs(array.attrs)
    if array.attrs.keys() & FLAG_ATTRS:
        attrs["resampling"] = "nearest"
    attrs |= band_attrs(names, scales, offsets)
    if colours := _per_band(array, "colorinterp"):
        attrs["colorinterp"] = tuple(colours)
    if "colormap" in array.attrs and np.ndim(array.attrs["colormap"]) == 2:
        attrs["colormap"] = np.asarray(array.attrs["colormap"]).tolist()
    for key in _NODATA_ATTRS:
        value = np.ravel(array.attrs.get(key, []))
        if value.size and value.dtype.kind in "iufc":
            attrs["_FillValue"] = value[0]
            break
    return attrs


def _finish(pixels: Any, grid: Grid, attrs: dict[str, Any], valid: da.Array | None) -> xr.DataArray:
    if pixels.dtype.kind not in "biufc":
        raise InputError(f"The array holds {pixels.dtype} values, but pixels must be numbers.")
    if np.isnan(pixels.shape).any():
        raise InputError("The Dask array's size is unknown. Call its compute_chunk_sizes() first.")
    check_shape("The array", pixels.shape)
    data = pixels if isinstance(pixels, da.Array) else in_memory(np.asanyarray(pixels))
    if isinstance(da.utils.meta_from_array(data), np.ma.MaskedArray):
        hidden, data = da.ma.getmaskarray(data), da.ma.getdata(data)
        if data.dtype.kind in "fc":
            data = da.where(hidden, np.nan, data)
        else:
            valid = ~hidden.any(axis=0)
    if data.dtype == bool:
        attrs["resampling"] = "nearest"
    stand_ins = {"b1": np.uint8, "f2": np.float32}  # no raster format or kernel takes these
    data = data.astype(stand_ins.get(data.dtype.str[1:], data.dtype.newbyteorder("=")))
    if (nodata := storable_nodata(attrs.pop("_FillValue", None), data.dtype)) is not None:
        attrs["_FillValue"] = nodata
    if valid is None and "alpha" in attrs.get("colorinterp", ()):
        valid = data[attrs["colorinterp"].index("alpha")] > 0
    return build_scene(data, grid, attrs, valid)
