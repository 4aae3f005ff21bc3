"""Lazy rasters made from a mapping. Each task holds only its own part of the mesh."""

import hashlib
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from rsreg_dask.geometry.cells import Cells
from rsreg_dask.geometry.mapping import Mapping
from rsreg_dask.geometry.resample import Resampler
from rsreg_dask.geometry.warp import Warp, translation
from rsreg_dask.geometry.window import Window
from rsreg_dask.tiling.cutout import ChunkIndex, Cutout, array_of, task

_CHUNK = 1024
_MOST_SMALL_CHUNKS = 2000  # beyond that many, the graph costs more than the cache misses
_MOST_SOURCE_SIDE = 4096
_MOST_CHUNK_BYTES = 2**25


def resample(
    source: da.Array,
    valid: da.Array | None,
    mapping: Mapping,
    shape: tuple[int, int],
    resampler: Resampler,
) -> da.Array:
    """`(band, y, x)` pixels on a grid of `shape`; `mapping` leads from that grid to `source`."""
    side = _chunk_side(shape)
    while side > 32 and side * max(resampler.footprint) > _MOST_SOURCE_SIDE:
        side //= 2
    touched = (side * max(*resampler.footprint, 1)) ** 2 * source.dtype.itemsize
    source = source.rechunk({0: max(int(_MOST_CHUNK_BYTES / touched), 1)})
    inputs = [source] if valid is None else [source, valid]
    index, valid_index = ChunkIndex(source), None if valid is None else ChunkIndex(valid)
    name = "resample-" + _digest(mapping, [a.name for a in inputs], shape, resampler)
    layer: dict[Any, Any] = {}
    for (i, j), window in _chunk_windows(shape, side):
        own, under = mapping.restricted(window)
        under = under.grown(resampler.support) & index.extent
        # Far beyond the usual size lies a homography's horizon, where the mapping means nothing.
        empty = not 0 < under.area <= (4 * side * max(*resampler.footprint, 1) + 256) ** 2
        local = Mapping.of(translation(window.origin), *own.steps, translation(-under.origin))
        for k, bands in enumerate(source.chunks[0]):
            if empty:
                blank = {"shape": (bands, *window.shape), "dtype": source.dtype}
                layer[name, k, i, j] = task(np.full, fill_value=resampler.fill, **blank)
                continue
            cutout, keys = index.locate(under, (k,))
            valid_cutout, valid_keys = valid_index.locate(under) if valid_index else (None, [])
            layer[name, k, i, j] = task(
                _resample_chunk,
                keys,
                valid_keys,
                cutouts=(cutout, valid_cutout),
                mapping=local,
                shape=window.shape,
                resampler=resampler,
            )
    return array_of(name, layer, inputs, (source.chunks[0], *_chunks(shape, side)), source.dtype)


def displacement_field(correction: Warp, shape: tuple[int, int], to_map: np.ndarray) -> da.Array:
    """Bands dx and dy in pixels, then the same through the 2x2 matrix `to_map`."""
    mapping = Mapping((correction,))

    def chunk(window: Window) -> tuple:
        own = mapping.restricted(window)[0]
        return task(_displacement_chunk, mapping=own, window=window, to_map=to_map)

    return _generated(f"displacement-{_digest(mapping, shape, to_map.tolist())}", 4, shape, chunk)


def cell_field(cells: Cells, shape: tuple[int, int]) -> da.Array:
    """One band: the cells' values at every pixel, and NaN beyond them."""

    def chunk(window: Window) -> tuple:
        return task(_cell_chunk, cells=cells.under(window), window=window)

    name = f"evidence-{tokenize(cells.values, cells.extent, cells.size, shape)}"
    return _generated(name, 1, shape, chunk)


def _generated(
    name: str, bands: int, shape: tuple[int, int], chunk: Callable[[Window], tuple]
) -> da.Array:
    side = _chunk_side(shape)
    layer = {(name, 0, i, j): chunk(window) for (i, j), window in _chunk_windows(shape, side)}
    return array_of(name, layer, [], ((bands,), *_chunks(shape, side)), np.float32)


def _chunk_side(shape: tuple[int, int]) -> int:
    return _CHUNK * (2 if shape[0] * shape[1] > _MOST_SMALL_CHUNKS * _CHUNK**2 else 1)


def _chunks(shape: tuple[int, int], side: int) -> tuple[tuple[int, ...], ...]:
    return da.core.normalize_chunks(side, shape)


def _chunk_windows(shape: tuple[int, int], side: int) -> list[tuple[tuple[int, int], Window]]:
    ys, xs = ([0, *accumulate(sizes)] for sizes in _chunks(shape, side))
    return [
        ((i, j), Window(xs[j], ys[i], xs[j + 1], ys[i + 1]))
        for i in range(len(ys) - 1)
        for j in range(len(xs) - 1)
    ]


def _digest(mapping: Mapping, *settings: object) -> str:
    """Names a result alike in every process, and after its fit was saved and loaded."""
    digest = hashlib.sha1(repr(settings).encode(), usedforsecurity=False)
    for step in mapping.steps:
        mesh = step.mesh
        parts = [] if mesh is None else [mesh.coefficients, [*mesh.origin, mesh.spacing]]
        for part in (step.matrix, *parts):
            digest.update(np.ascontiguousarray(part, dtype=float).data)
    return digest.hexdigest()


def _resample_chunk(
    blocks: list[np.ndarray],
    valid_blocks: list[np.ndarray],
    cutouts: tuple[Cutout, Cutout | None],
    mapping: Mapping,
    shape: tuple[int, int],
    resampler: Resampler,
) -> np.ndarray:
    valid = None if cutouts[1] is None else cutouts[1].assemble(valid_blocks)
    return resampler(cutouts[0].assemble(blocks), valid, mapping, shape)


def _displacement_chunk(mapping: Mapping, window: Window, to_map: np.ndarray) -> np.ndarray:
    xs, ys = window.axes
    shift = mapping.on_window(window)
    shift[0] -= xs
    shift[1] -= ys[:, None]
    return np.concatenate([shift, np.tensordot(to_map, shift, 1)], dtype=np.float32)


def _cell_chunk(cells: Cells, window: Window) -> np.ndarray:
    return cells.on_window(window, np.nan)[None]
