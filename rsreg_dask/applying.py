"""Applying a fit to a raster: which grid, which nodata value, which mapping."""

import logging
import math
import os
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rsreg_dask.errors import InputError
from rsreg_dask.geometry.mapping import Mapping
from rsreg_dask.geometry.resample import RESAMPLINGS, Resampler, Resampling
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.io.fit import Fit
from rsreg_dask.io.grid import Grid, as_grid
from rsreg_dask.io.prior import grid_warp
from rsreg_dask.io.scene import build_scene, colour_bands, grid_of, nodata_of, storable_nodata
from rsreg_dask.io.storage import redact
from rsreg_dask.models.matrix import Affine, Translation
from rsreg_dask.quality.metrics import rmse
from rsreg_dask.tiling.resample import resample

log = logging.getLogger(__name__)

# These describe the source's grid or statistics, which no longer hold.
_STALE_PREFIXES = ("statistics_", "proj:", "spatial:", "relocation_")
_STALE = {"transform", "crs", "res", "resolution", "resolution_xy", "spec", "bounds", "nodata"}


def apply_fit(
    fit: Fit,
    scene: xr.DataArray,
    is_sensed: bool,
    resampling: Resampling | None,
    grid: Any,
    nodata: float | None,
    storage_options: dict[str, Any] | None,
) -> xr.DataArray:
    """`is_sensed` tells the scene that was matched from other rasters in its geometry."""
    to_scene = _sensed_to_scene(fit.sensed.grid, scene)
    output, to_reference = _output_grid(fit, grid_of(scene), to_scene, grid, storage_options)
    mapping = Mapping.of(to_reference, fit.correction, fit.prior, to_scene)
    footprint = footprint_of(mapping, Window.of_shape(output.shape), Window.of_shape(scene.shape))
    resampler = replace(_resampler(fit, scene, is_sensed, resampling, nodata), footprint=footprint)
    resampler, valid = _with_validity(resampler, scene)
    data = resample(scene.data, valid, mapping, output.shape, resampler)

    attrs, covered = _lasting_attrs(scene) | {"resampling": resampler.method}, None
    if resampler.keep_off_fill:
        attrs["_FillValue"] = resampler.fill
    elif _has_alpha(scene):
        covered = data[list(scene.attrs["colorinterp"]).index("alpha")] > 0
    else:
        ones = da.ones((1, *scene.shape[1:]), dtype=np.uint8, chunks=(1, *scene.data.chunks[1:]))
        marker = Resampler("nearest", None, 0, footprint)
        covered = resample(ones, valid, mapping, output.shape, marker)[0] > 0
    result = labelled_like(scene, fit, build_scene(data, output, attrs, covered))
    if isinstance(grid, str | os.PathLike) and grid not in ("reference", "sensed"):
        result.encoding["inputs"] += (redact(os.fspath(grid)),)
    return result


class _ClassResampler(Resampler):
    """Refuses to move a class off the fill value, which would make it another class."""

    def _marked(self, values: np.ndarray, missing: np.ndarray) -> np.ndarray:
        if ((values == self.fill) & ~missing).any():
            raise InputError(
                f"The raster holds the class {self.fill}, which therefore cannot mark its empty "
                "pixels. Give a value that it does not hold as --output-nodata (nodata= in Python)."
            )
        return super()._marked(values, missing)


def _resampler(
    fit: Fit, scene: xr.DataArray, is_sensed: bool, chosen: Resampling | None, nodata: float | None
) -> Resampler:
    """How pixels are sampled, which of them are empty, and what marks the output's empty ones."""
    # Pixels are not read yet, so only the type can tell a mask from another band of the scene.
    lone = not is_sensed and scene.sizes["band"] == 1 and "scale_factor" not in scene.attrs
    may_be_mask = lone and scene.dtype.kind in "iu" and scene.dtype.itemsize in (1, 8)
    if chosen is None and may_be_mask and scene.dtype.name != fit.sensed.dtype:
        chosen = "nearest"
    method = resampling_for(fit, scene, chosen)
    if chosen is None and may_be_mask and method != "nearest":
        log.warning(
            "%s has the sensed scene's type, so it is interpolated as one of its bands. If it is a "
            "mask or holds classes, choose nearest resampling.",
            scene.encoding.get("source", "The raster"),
        )
    own = _source_nodata(fit, scene, is_sensed, method)
    if nodata is None and own is None:
        # An alpha band or a mask marks the empty pixels, and leaves every value free.
        if _has_alpha(scene):
            return Resampler(method, None, 0, keep_off_fill=False)
        if method == "nearest" and scene.dtype.itemsize == 1:
            return Resampler(method, None, fill_for(scene, None, None, method), keep_off_fill=False)
    classes = method == "nearest" and (may_be_mask or _holds_classes(scene))
    fill = fill_for(scene, nodata, own, method)
    return (_ClassResampler if classes else Resampler)(method, own, fill)


def _with_validity(resampler: Resampler, scene: xr.DataArray) -> tuple[Resampler, da.Array | None]:
    """The scene's `(y, x)` mask. It takes over from a nodata value that colours must share."""
    valid = da.asarray(scene["valid"].data) if "valid" in scene.coords else None
    picture = scene.shape[0] == 3 and scene.dtype == np.uint8 and colour_bands(scene)
    if not picture or resampler.nodata not in (0, 255) or resampler.method == "nearest":
        return resampler, valid
    # Shadows and highlights reach 0 or 255 in single channels.
    coloured = (scene.data != resampler.nodata).any(axis=0)
    return replace(resampler, nodata=None), coloured if valid is None else coloured & valid


def _has_alpha(scene: xr.DataArray) -> bool:
    return "alpha" in scene.attrs.get("colorinterp", ()) and "valid" in scene.coords


def _holds_classes(scene: xr.DataArray) -> bool:
    return "colormap" in scene.attrs or scene.attrs.get("resampling") == "nearest"


def relocate(fit: Fit, scene: xr.DataArray) -> xr.DataArray:
    """The scene under the geotransform that comes closest to the fit."""
    reference, own = fit.reference.grid, grid_of(scene)
    if not reference.georeferenced:
        raise InputError(
            "The reference has no georeferencing, so there is no geotransform to correct. "
            "Resample the pixels instead."
        )
    to_scene = Mapping.of(fit.correction, fit.prior, _sensed_to_scene(fit.sensed.grid, scene))
    cells = fit.evidence
    places = cells.centres[np.isfinite(cells.values)]
    places = places[:: len(places) // 20_000 + 1] if len(places) > 8 else cells.extent.lattice(8)
    pixels = to_scene(places)
    # The scene keeps its CRS if it has one that the fit used.
    usable = own.crs == reference.crs or (own.crs is not None and _used_georeferencing(fit))
    georeferenced = grid_warp(reference, own) if usable and own.transform is not None else None
    frame, to_frame = (reference, Warp()) if georeferenced is None else (own, georeferenced)
    true_places = frame.to_map(to_frame(places))
    candidates = [Affine().estimate(pixels, true_places)]
    if frame is own:
        candidates.append(Translation().estimate(own.to_map(pixels), true_places) @ own.matrix)
    errors = [
        rmse(np.hypot(*(to_frame.invert(frame.to_pixels(Warp(matrix)(pixels))) - places).T))
        for matrix in candidates
    ]
    # A rotated geotransform troubles many readers, so it has to earn its place.
    best = -1 if errors[-1] <= errors[0] + 0.05 else 0
    valid = scene["valid"].data if "valid" in scene.coords else None
    attrs = _lasting_attrs(scene) | {"relocation_rmse": errors[best]}
    grid = Grid.from_matrix(own.shape, candidates[best], frame.crs)
    return labelled_like(scene, fit, build_scene(scene.data, grid, attrs, valid))


def _used_georeferencing(fit: Fit) -> bool:
    unmoved = fit.prior.mesh is None and np.array_equal(fit.prior.matrix, np.eye(3))
    return not unmoved or fit.sensed.grid == fit.reference.grid


def _lasting_attrs(scene: xr.DataArray) -> dict[str, Any]:
    return {
        key: value
        for key, value in scene.attrs.items()
        if key not in _STALE and not key.lower().startswith(_STALE_PREFIXES)
    }


def labelled_like(scene: xr.DataArray, fit: Fit, result: xr.DataArray) -> xr.DataArray:
    """The result with the scene's name and band labels, and the inputs that it must not replace."""
    labels = {
        name: coordinate.variable
        for name, coordinate in scene.coords.items()
        if coordinate.dims == ("band",) or (name == "time" and not coordinate.dims)
    }
    result = result.assign_coords(labels).rename(scene.name)
    inputs = scene.encoding.get("source"), *fit.locations
    result.encoding["inputs"] = tuple(dict.fromkeys(filter(None, inputs)))
    return result


def resampling_for(fit: Fit, scene: xr.DataArray, chosen: Resampling | None) -> Resampling:
    if chosen is None:
        return "nearest" if _holds_classes(scene) else fit.settings["resampling"]
    if chosen not in RESAMPLINGS:
        raise InputError(f"There is no resampling {chosen!r}. Use {', '.join(RESAMPLINGS)}.")
    if chosen != "nearest" and "colormap" in scene.attrs:
        raise InputError(
            f"The scene holds indices into a colour table, which {chosen} resampling would mix "
            "into unrelated colours. Use nearest."
        )
    return chosen


def _sensed_to_scene(sensed: Grid, scene: xr.DataArray) -> Warp:
    """From the pixels that were matched to those of a raster in the same geometry."""
    own = grid_of(scene)
    if own == sensed:
        return Warp()
    name = scene.encoding.get("source", "The raster")
    if (warp := grid_warp(sensed, own)) is not None:
        if not _overlap(sensed, warp, own):
            raise InputError(
                f"{name} does not overlap the sensed scene that was registered. Give a raster "
                "in that scene's geometry, such as another of its bands."
            )
        return warp
    down, across = np.divide(own.shape, sensed.shape)
    if abs(down - across) > max(down, across, 1) / min(sensed.shape):
        raise InputError(
            f"{name} has {own.shape[1]} x {own.shape[0]} pixels and the sensed scene "
            f"{sensed.shape[1]} x {sensed.shape[0]}, and no georeferencing relates them. Give a "
            "raster that covers exactly the sensed scene."
        )
    return Warp(_stretching(across, down))


def _overlap(source: Grid, warp: Warp, target: Grid) -> bool:
    footprint = Mapping((warp,)).restricted(Window.of_shape(source.shape))[1]
    return (footprint & Window.of_shape(target.shape)).area > 0


def _stretching(across: float, down: float) -> np.ndarray:
    """The matrix that scales pixel positions about the outer corner of the first pixel."""
    return np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])


def _output_grid(
    fit: Fit, own: Grid, to_scene: Warp, wanted: Any, storage_options: dict[str, Any] | None
) -> tuple[Grid, Warp]:
    """The output's grid, and the warp from its pixels to the reference's."""
    reference = fit.reference.grid
    name = wanted if isinstance(wanted, str) else None
    if wanted is None or name == "reference":
        size = 1 if name else _own_pixel_size(fit, to_scene)
        shape = tuple(math.ceil(side / size - 1e-6) for side in reference.shape)
        first = (size - 1) / 2
        grid = reference.subgrid((shape[0], shape[1]), (first, first), (size, size))
        return grid, Warp(_stretching(size, size))
    grid = own if name == "sensed" else as_grid(wanted, storage_options=storage_options)
    if (warp := grid_warp(grid, reference)) is not None:
        if not _overlap(grid, warp, reference):
            raise InputError(
                "The output grid does not overlap the reference, so it would be empty. Give "
                "another grid, or leave it out."
            )
        return grid, warp
    if grid.shape == reference.shape and name != "sensed":
        return grid, Warp()
    if name == "sensed":
        return Grid(grid.shape), Warp(np.linalg.inv(to_scene.matrix))
    raise InputError(
        "The given grid cannot be placed on the reference, as one of them has no georeferencing. "
        "Give a georeferenced grid, or leave it out."
    )


def _own_pixel_size(fit: Fit, to_scene: Warp) -> float:
    """1 for a scene at the sensed resolution; else the size of its pixels in reference pixels."""
    finer = Mapping((to_scene,)).scale(Window.of_shape(fit.sensed.grid.shape))
    if abs(finer - 1) < 0.01:
        return 1
    size = 1 / (finer * Mapping((fit.prior,)).scale(fit.evidence.extent))
    # Another projection's scale differs by a trace, which must not spoil a whole ratio.
    whole = round(size) if size >= 1 else 1 / round(1 / size)
    return whole if abs(size / whole - 1) < 0.01 else size


def _source_nodata(
    fit: Fit, scene: xr.DataArray, is_sensed: bool, method: Resampling
) -> float | None:
    """The fill found in the sensed scene holds for its other bands, but not for its masks."""
    declared, sensed = nodata_of(scene), fit.sensed
    akin = scene.dtype.name == sensed.dtype and (is_sensed or method != "nearest")
    if sensed.nodata is not None and akin and (is_sensed or declared is None):
        return storable_nodata(sensed.nodata, scene.dtype)
    return storable_nodata(declared, scene.dtype)


def fill_for(
    scene: xr.DataArray, chosen: float | None, own: float | None, method: Resampling
) -> float:
    dtype = scene.dtype
    if chosen is not None:
        if (fill := storable_nodata(chosen, dtype)) is None:
            raise InputError(f"The nodata value {chosen} does not fit {dtype}. Give one that does.")
        return fill
    if own is not None:
        return own
    if dtype.kind in "fc":
        return math.nan
    limits = np.iinfo(dtype)
    # Zero is a class in most masks and palettes, and the highest value seldom is.
    return int(limits.max if method == "nearest" and dtype.kind == "u" else limits.min)


def footprint_of(mapping: Mapping, output: Window, source: Window) -> tuple[float, float]:
    """The width and height, in source pixels, of a typical output pixel."""
    covered = output & mapping.preimage(source, near=output)
    jacobian = mapping.jacobian((covered if covered.area else output).lattice(7))
    width, height = np.nanmedian(np.linalg.norm(jacobian, axis=2), axis=0).round(3)
    return float(width), float(height)
