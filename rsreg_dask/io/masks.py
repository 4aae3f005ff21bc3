"""Masks of any kind, brought lazily onto a scene's grid. True means excluded."""

import itertools
import logging
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from dask.tokenize import tokenize

from rsreg_dask.errors import InputError
from rsreg_dask.geometry.warp import Warp, enlargement, project
from rsreg_dask.geometry.window import Window
from rsreg_dask.io.chunks import SIDE
from rsreg_dask.io.grid import Grid
from rsreg_dask.io.open import open_scene
from rsreg_dask.io.polygons import polygons_in_pixels, rasterised
from rsreg_dask.io.prior import grid_warp
from rsreg_dask.io.scene import grid_of, nodata_of
from rsreg_dask.io.storage import StorageOptions, redact
from rsreg_dask.io.text import read_json

logger = logging.getLogger(__name__)

Chunks = tuple[tuple[int, ...], ...]


def exclusion(
    mask: Any, grid: Grid, chunks: Chunks, name: str, storage_options: StorageOptions = None
) -> da.Array:
    """A lazy boolean `(y, x)` array on `grid`, from a raster, an array or polygons."""
    if isinstance(mask, str | os.PathLike):
        shown = redact(os.fspath(mask))
        name, suffix = f"{name} {shown}", PurePath(shown).suffix.lower()
        if suffix in (".shp", ".kml"):
            raise InputError(f"Cannot read {name}. Convert it to GeoJSON, as ogr2ogr does.")
        if suffix in (".geojson", ".json"):
            return _from_polygons(
                read_json(mask, storage_options=storage_options), grid, chunks, name
            )
    if isinstance(mask, list | tuple):
        return _from_polygons({"type": "FeatureCollection", "features": mask}, grid, chunks, name)
    labelled = isinstance(mask, xr.Dataset | xr.DataArray)
    if not labelled and (isinstance(mask, Mapping) or hasattr(mask, "__geo_interface__")):
        return _from_polygons(mask, grid, chunks, name)
    return _from_raster(open_scene(mask, storage_options=storage_options), grid, chunks, name)


def _warn_apart(name: str) -> None:
    logger.warning("Nothing of %s lies on the scene, so it excludes nothing. Check its CRS.", name)


def _from_polygons(shapes: Any, grid: Grid, chunks: Chunks, name: str) -> da.Array:
    crs = getattr(shapes, "crs", None)  # GeoPandas and odc-geo keep it beside the geometry
    geojson = getattr(shapes, "__geo_interface__", shapes)
    polygons = polygons_in_pixels(geojson, grid, name, crs and str(crs))
    if not polygons:
        _warn_apart(name)
    return rasterised(polygons, chunks)


def _from_raster(mask: xr.DataArray, grid: Grid, chunks: Chunks, name: str) -> da.Array:
    data, colours = mask.data, mask.attrs.get("colorinterp", ())
    if len(colours) > 1 and "alpha" in colours:
        data = data[[band for band, colour in enumerate(colours) if colour != "alpha"]]
    marked = (data != 0) & (data == data)
    if (nodata := nodata_of(mask)) is not None and nodata < 0:
        marked &= data != nodata
    marked = marked[0] if len(marked) == 1 else marked.any(axis=0)

    own = grid_of(mask)
    warp = None if own == grid else grid_warp(grid, own)
    if warp is not None:
        return _resampled(marked, warp, chunks, name)
    if own.shape != grid.shape:
        raise InputError(
            f"Cannot place {name}: it has {own.shape[1]} x {own.shape[0]} pixels and the scene has "
            f"{grid.shape[1]} x {grid.shape[0]}, and no georeferencing relates them. "
            "Give a mask of the scene's size, or georeference both."
        )
    return marked.rechunk(chunks)


def _resampled(marked: da.Array, warp: Warp, chunks: Chunks, name: str) -> da.Array:
    """The nearest mask pixel; a finer mask is first reduced, so that small marks survive."""
    factor = int(math.sqrt(abs(np.linalg.det(warp.matrix[:2, :2]))) + 1e-6)
    if factor > 1:
        marked = _reduced(marked, factor)
        warp = warp.then(np.linalg.inv(enlargement(factor)))
    tops, lefts = (np.cumsum([0, *sizes]).tolist() for sizes in chunks)
    mask_tops, mask_lefts = (np.cumsum([0, *sizes]) for sizes in marked.chunks)
    layer = f"mask-{tokenize(marked.name, warp, chunks)}"
    graph: dict[Any, Task] = {}
    overlaps = False
    for i, j in itertools.product(*(range(len(sizes)) for sizes in chunks)):
        window = Window(lefts[j], tops[i], lefts[j + 1], tops[i + 1])
        footprint = window.corners if warp.mesh is None else window.lattice(9)
        needed = Window.around(warp(footprint)).grown(2) & Window.of_shape(marked.shape)
        key = layer, i, j
        if not needed.area:
            graph[key] = Task(key, np.zeros, window.shape, bool)
            continue
        overlaps = True
        rows = _spanned(mask_tops, needed.top, needed.bottom)
        columns = _spanned(mask_lefts, needed.left, needed.right)
        blocks = List(*(List(*(TaskRef((marked.name, r, c)) for c in columns)) for r in rows))
        origin = int(mask_lefts[columns[0]]), int(mask_tops[rows[0]])
        local = replace(warp, mesh=warp.mesh and warp.mesh.cropped(window))
        graph[key] = Task(key, _nearest, blocks, origin, local, window)
    if not overlaps:
        _warn_apart(name)
    layers = HighLevelGraph.from_collections(layer, graph, dependencies=[marked])  # type: ignore[list-item]
    return da.Array(layers, layer, chunks, meta=np.empty((0, 0), bool))


def _spanned(edges: np.ndarray, start: int, stop: int) -> range:
    return range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))


def _reduced(marked: da.Array, factor: int) -> da.Array:
    marked = marked.rechunk(factor * max(SIDE // factor, 1))
    chunks = tuple(tuple(-(-size // factor) for size in sizes) for sizes in marked.chunks)
    return marked.map_blocks(_any_in_cells, factor, chunks=chunks, meta=np.empty((0, 0), bool))


def _any_in_cells(block: np.ndarray, factor: int) -> np.ndarray:
    for axis in (0, 1):
        block = np.logical_or.reduceat(block, np.arange(0, block.shape[axis], factor), axis)
    return block


def _nearest(
    blocks: list[list[np.ndarray]], origin: tuple[int, int], warp: Warp, window: Window
) -> np.ndarray:
    source = np.pad(np.block(blocks), 1)  # the border stands for everything outside the mask
    xy = np.stack(np.meshgrid(*window.axes), axis=-1)
    if warp.mesh is not None:
        xy += np.moveaxis(warp.mesh.on_grid(*window.axes), 0, -1)
    nearest = np.floor(project(warp.matrix, xy) - origin + 1.5 + 1e-6)
    columns, rows = np.moveaxis(
        nearest.clip(0, np.array(source.shape[::-1]) - 1).astype(int), -1, 0
    )
    return source[rows, columns]
