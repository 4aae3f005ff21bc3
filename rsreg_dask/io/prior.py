"""Where georeferencing claims that the pixels of one grid lie on another."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyproj
from rasterio.crs import CRS

from rsreg_dask.errors import InputError
from rsreg_dask.geometry.warp import Warp, project, translation
from rsreg_dask.geometry.window import Window
from rsreg_dask.io.grid import Grid

_TOLERANCE = 5e-4  # target pixels
_REACH = 1024  # pixels around the overlap, for georeferencing that is off by hundreds
_PROBES = 49  # along each side of a grid, in the search for the overlap
_FAR_AWAY = 1e8  # pixels


def grid_warp(source: Grid, target: Grid) -> Warp | None:
    """From source pixels to target pixels; None unless the georeferencing relates them.

    Within one CRS this is a matrix. Otherwise a mesh follows the projections, GCPs or RPCs over
    the overlap and well around it, and farther away the warp is affine.
    """
    if not (source.georeferenced and target.georeferenced):
        return None
    if (source.crs is None) != (target.crs is None):
        return _with_one_crs(source, target)
    if source.crs == target.crs and source.transform is not None and target.transform is not None:
        turns = _whole_turns(source, target)
        return Warp(np.linalg.inv(target.matrix) @ translation((turns, 0)) @ source.matrix)
    if source == target:
        return Warp()
    route = _Route(_End.of(source), _End.of(target), _transformer(source.crs, target.crs))
    here, there = _shared_points(route)
    if not len(here):
        return _apart(route)
    route = replace(route, source=route.source.around(here), target=route.target.around(there))
    return _fit(route, here)


def _with_one_crs(source: Grid, target: Grid) -> Warp | None:
    """A world file names no CRS. It is taken to share the other's if the scenes then overlap."""
    warp = grid_warp(replace(source, crs=None), replace(target, crs=None))
    if warp is None:
        return None
    corners = warp(Window.of_shape(source.shape).corners)
    return warp if (Window.around(corners) & Window.of_shape(target.shape)).area else None


def _transformer(source: CRS | None, target: CRS | None) -> pyproj.Transformer | None:
    if source == target:
        return None
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        first, second = (pyproj.CRS.from_user_input(crs).name for crs in (source, target))
        raise InputError(
            f"There is no transformation from the CRS {first!r} to {second!r}. Correct the CRS "
            "that is wrong, or remove the georeferencing to match on content alone."
        ) from error


def map_period(crs: CRS | None) -> float | None:
    """The distance along x after which the map repeats, for longitudes and cylindrical maps."""
    if crs is None:
        return None
    described = pyproj.CRS.from_user_input(crs)
    if described.is_geographic:
        return round(2 * math.pi / described.axis_info[0].unit_conversion_factor, 9)
    method = described.coordinate_operation.method_name if described.coordinate_operation else ""
    if not method.startswith(("Mercator", "Popular Visualisation", "Equidistant Cylindrical")):
        return None
    x, _ = pyproj.Proj(described)([0, 90, 180, 270], [0, 0, 0, 0])
    return 4 * float(np.abs(np.diff(x)).min())


def _centre_x(grid: Grid) -> float:
    return float(grid.to_map(Window.of_shape(grid.shape).centre)[0])


def _whole_turns(source: Grid, target: Grid) -> float:
    """The turns around the globe, in map units, that bring the source nearest to the target."""
    period = map_period(source.crs)
    return period * round((_centre_x(target) - _centre_x(source)) / period) if period else 0


@dataclass(frozen=True)
class _End:
    """A grid, and the turn of the globe on which map positions are sought: that around `middle`."""

    grid: Grid
    period: float | None
    middle: float | np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> Self:
        return cls(grid, map_period(grid.crs), _centre_x(grid))

    def around(self, xy: np.ndarray) -> Self:
        x = self.grid.to_map(xy)[:, 0]
        return replace(self, middle=(x.min() + x.max()) / 2)

    def to_pixels(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.period:
            x = x - self.period * np.round((x - self.middle) / self.period)
        return self.grid.to_pixels(np.column_stack([x, y]))

    def larger_side(self, xy: np.ndarray) -> np.ndarray:
        """Of points at both edges of a world map, which one warp cannot join, those at one."""
        x = self.grid.to_map(xy)[:, 0]
        ordered = np.sort(x)
        gaps = np.diff(ordered)
        if not self.period or gaps.max(initial=0) < self.period / 4:
            return np.ones(len(x), bool)
        west = x <= ordered[gaps.argmax()]
        return west if west.mean() >= 0.5 else ~west


def map_to_pixels(grid: Grid, map_xy: np.ndarray, crs: CRS | None = None) -> np.ndarray:
    """Pixel positions of `(N, 2)` map points, in `crs` if that is not the grid's own."""
    x, y = map_xy.T
    if crs is not None and grid.crs is not None and (transformer := _transformer(crs, grid.crs)):
        x, y = transformer.transform(x, y)
    with np.errstate(invalid="ignore"):
        return _End.of(grid).to_pixels(x, y)


@dataclass(frozen=True)
class _Route:
    """The exact mapping, which may be infinite or wild far from where its projections belong."""

    source: _End
    target: _End
    transformer: pyproj.Transformer | None
    guide: np.ndarray | None = None  # a matrix that picks the turn, so the map's edge is no jump

    def __call__(self, xy: np.ndarray) -> np.ndarray:
        target = self.target
        if self.guide is not None and target.grid.transform is not None:
            target = replace(target, middle=target.grid.to_map(project(self.guide, xy))[:, 0])
        return self._go(xy, self.source, target, "FORWARD")

    def back(self, xy: np.ndarray) -> np.ndarray:
        return self._go(xy, self.target, self.source, "INVERSE")

    def _go(self, xy: np.ndarray, start: _End, end: _End, direction: str) -> np.ndarray:
        with np.errstate(all="ignore"):
            x, y = start.grid.to_map(xy).T
            if self.transformer is not None:
                x, y = self.transformer.transform(x, y, direction=direction)
            found = end.to_pixels(x, y)
        return np.where(np.isfinite(found), found, np.nan)

    def tangent(self, xy: np.ndarray) -> np.ndarray:
        """The affine matrix that agrees with the mapping around one point."""
        step = 0.01
        here, *beside = self(xy + step * np.array([[0, 0], [1, 0], [0, 1]]))
        linear = (np.array(beside) - here).T / step
        return np.vstack([np.column_stack([linear, here - linear @ xy]), [0, 0, 1]])


def _shared_points(route: _Route) -> tuple[np.ndarray, np.ndarray]:
    """Source and target positions spread over the overlap or, failing that, near to both grids.

    Both grids are probed, since either may be a speck on the other.
    """
    source, target = (Window.of_shape(end.grid.shape) for end in (route.source, route.target))
    ours, theirs = source.lattice(_PROBES), target.lattice(_PROBES)
    mapped, returned = route(ours), route.back(theirs)
    here, there = np.vstack([ours, returned]), np.vstack([mapped, theirs])
    drift = np.vstack([route.back(mapped) - ours, route(returned) - theirs])
    sound = np.abs(drift).max(axis=1) < 2
    shared = sound & source.grown(1).holds(here) & target.grown(1).holds(there)
    if not shared.any():
        shared = sound & source.grown(_REACH).holds(here) & target.grown(_REACH).holds(there)
    here, there = here[shared], there[shared]
    if len(here):
        kept = route.source.larger_side(here)
        here, there = here[kept], there[kept]
        kept = route.target.larger_side(there)
        here, there = here[kept], there[kept]
    return here, there


def _apart(route: _Route) -> Warp:
    """For scenes far apart: a matrix that keeps them so, and at the right distance if it can."""
    source = Window.of_shape(route.source.grid.shape)
    matrix = route.tangent(source.centre)
    if np.isfinite(matrix).all() and np.linalg.det(matrix) != 0:
        footprint = Window.around(project(matrix, source.corners))
        if not (footprint & Window.of_shape(route.target.grid.shape)).area:
            return Warp(matrix)
    return Warp(translation((_FAR_AWAY, _FAR_AWAY)))


def _fit(route: _Route, shared: np.ndarray) -> Warp:
    """Follow the route as far around the shared points as it stays smooth."""
    overlap = Window.around(shared)
    matrix = route.tangent(shared[np.hypot(*(shared - shared.mean(axis=0)).T).argmin()])
    if np.isfinite(matrix).all() and (area := abs(np.linalg.det(matrix))) > 0:
        route = replace(route, guide=matrix)
        target_pixel = 1 / math.sqrt(area)
        fine, coarse = sorted((1, target_pixel))
        side = max(overlap.shape)
        margin = max(_REACH * fine, min(_REACH * coarse, side)) + side / (_PROBES - 1)
        for shrink in (1, 4, 16):
            warp, error = _refined(route, matrix, overlap.grown(math.ceil(margin / shrink)))
            if error <= 4 * _TOLERANCE:
                return warp
        # The mapping ends or breaks at the overlap's rim, as at the edge of a world map.
        warp, _ = _refined(route, matrix, overlap, to_the_finest=True)
        if np.quantile(np.abs(warp(shared) - route(shared)).max(axis=1), 0.8) < 0.1:
            return warp
    raise InputError(
        "The georeferencing relates the scenes by a mapping that is not smooth where they overlap, "
        "as at a pole or a seam of a world map. Reproject one scene to the CRS of the other."
    )


def _refined(
    route: _Route, matrix: np.ndarray, extent: Window, to_the_finest: bool = False
) -> tuple[Warp, float]:
    """The coarsest mesh that is exact enough, and its largest error."""

    def finite(xy: np.ndarray) -> np.ndarray:
        found = route(xy)
        return np.where(np.isnan(found), project(matrix, xy), found)

    probes = extent.lattice(38)
    truth, error = route(probes), math.inf
    for cells in (256,) if to_the_finest else (16, 32, 64, 128, 256):
        warp = Warp.from_function(finite, matrix, extent, max(extent.shape) / cells)
        error = float(np.abs(warp(probes) - truth).max())
        if not error > _TOLERANCE:
            break
    return warp, error
