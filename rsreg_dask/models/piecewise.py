"""The piecewise linear model on a Delaunay triangulation (Goshtasby, 1986)."""

import numpy as np
from scipy.spatial import KDTree

from rsreg_dask.base.stage import Model
from rsreg_dask.base.values import Matches
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.models.matrix import residuals, trend
from rsreg_dask.models.scattered import merge_duplicates, resolving_spacing

_FRAME_POINTS = 17  # along each side


class PiecewiseLinear(Model):
    """Linear within each triangle of points, in what a global homography leaves over.

    A frame of points around the scene, each moving as its nearest three do, carries the
    triangles beyond the outermost points.
    """

    name = "piecewise-linear"

    def fit(self, matches: Matches, extent: Window) -> Warp:
        from scipy.interpolate import LinearNDInterpolator

        matrix = trend(self.name, matches, extent, needed=3)
        xy, shifts = merge_duplicates(matches.reference, residuals(matrix, matches))
        tree = KDTree(xy)
        spacing = resolving_spacing(tree, extent)
        bounds = Window.around(np.vstack([xy, extent.corners])).grown(int(4 * spacing))
        frame = bounds.lattice(_FRAME_POINTS)
        frame = frame[~bounds.grown(-1).holds(frame)]
        field = LinearNDInterpolator(
            np.vstack([xy, frame]),
            np.vstack([shifts, shifts[tree.query(frame, 3)[1]].mean(axis=1)]),
        )
        return Warp(matrix, Mesh.from_function(field, extent, spacing))
