"""The thin-plate spline (Bookstein, 1989)."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from rsreg_dask.base.stage import Model
from rsreg_dask.base.values import Matches
from rsreg_dask.errors import DegeneratePointsError
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.models.matrix import check_points, residuals, trend
from rsreg_dask.models.scattered import merge_duplicates, resolving_spacing

_MOST_IN_ONE_SPLINE = 400
_MOST_IN_A_PATCH = 160
_FEWEST_IN_A_PATCH = 32
_BLEND = 0.15  # how far a patch's weight reaches beyond it, in its own widths
_GATHER = 0.35  # and how far its points do


class ThinPlateSpline(Model):
    """The least-bending surface through what a global homography leaves over.

    `smoothing`, in square pixels, is added to the diagonal of the kernel r^2 log r; with 0 the
    spline passes through every point. Beyond 400 points, overlapping splines are blended.
    """

    name = "tps"

    smoothing: float = Field(default=1000.0, ge=0)

    def fit(self, matches: Matches, extent: Window) -> Warp:
        matrix = trend(self.name, matches, extent, needed=3)
        xy, shifts = merge_duplicates(matches.reference, residuals(matrix, matches))
        tree = KDTree(xy)
        field = partial(self._on_grid, tree, shifts)
        return Warp(matrix, Mesh.from_grid_function(field, extent, resolving_spacing(tree, extent)))

    def _on_grid(
        self, tree: KDTree, shifts: np.ndarray, xs: np.ndarray, ys: np.ndarray
    ) -> np.ndarray:
        total, weight = np.zeros((2, len(ys), len(xs))), np.zeros((len(ys), len(xs)))
        low, high = np.array([xs[0], ys[0]]), np.array([xs[-1], ys[-1]])
        everything = np.arange(tree.n)
        patches = [((low + high) / 2, high - low, everything)]
        if tree.n > _MOST_IN_ONE_SPLINE:
            patches = list(_patches(tree, *patches[0], smallest=4 * (xs[1] - xs[0])))
        for centre, size, members in patches:
            columns, across = _taper(xs, centre[0], size[0])
            rows, down = _taper(ys, centre[1], size[1])
            nodes = np.stack(np.meshgrid(xs[columns], ys[rows]), axis=-1).reshape(-1, 2)
            values = self._spline(tree.data[members], shifts[members], nodes)
            share = np.outer(down, across)
            total[:, rows, columns] += share * values.T.reshape(2, *share.shape)
            weight[rows, columns] += share
        return total / weight

    def _spline(self, xy: np.ndarray, shifts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        from scipy.interpolate import RBFInterpolator

        try:
            check_points(self.name, xy, 3)
        except DegeneratePointsError:
            return np.broadcast_to(shifts.mean(axis=0), nodes.shape)
        values = RBFInterpolator(xy, shifts, smoothing=self.smoothing)(nodes)
        # Far from its points a spline grows without bound.
        slack = np.ptp(shifts, axis=0) / 2
        return values.clip(shifts.min(axis=0) - slack, shifts.max(axis=0) + slack)


def _patches(
    tree: KDTree, centre: np.ndarray, size: np.ndarray, members: np.ndarray, smallest: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Halve a box until each part has few points; yield the parts' centres, sizes and points."""
    members = members[(np.abs(tree.data[members] - centre) <= (0.5 + _GATHER) * size).all(axis=1)]
    if len(members) > _MOST_IN_A_PATCH and size.max() > smallest:
        cut = np.eye(2)[size.argmax()] * size / 2
        for side in (-0.5, 0.5):
            yield from _patches(tree, centre + side * cut, size - cut, members, smallest)
    elif len(members) < _FEWEST_IN_A_PATCH:
        yield centre, size, np.union1d(members, tree.query(centre, _FEWEST_IN_A_PATCH)[1])
    else:
        yield centre, size, members[:: len(members) // _MOST_IN_ONE_SPLINE + 1]


def _taper(axis: np.ndarray, centre: float, size: float) -> tuple[slice, np.ndarray]:
    """The nodes that a patch reaches along one axis, and its smoothly falling weight at each."""
    reach = (0.5 + _BLEND) * size
    nodes = slice(*np.searchsorted(axis, [centre - reach, centre + reach]))
    t = ((reach - np.abs(axis[nodes] - centre)) / (2 * _BLEND * size)).clip(0, 1)
    return nodes, t * t * (3 - 2 * t)
