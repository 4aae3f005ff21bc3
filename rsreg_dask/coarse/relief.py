"""The smooth displacement that a verified homography leaves over."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rsreg_dask.base.values import Matches
from rsreg_dask.coarse.correction import correction, simplified
from rsreg_dask.coarse.grow import Blocks, Fit, match_level
from rsreg_dask.coarse.view import Overlap, Viewer
from rsreg_dask.filters.coherent import coherent
from rsreg_dask.geometry.warp import Warp, project
from rsreg_dask.geometry.window import Window
from rsreg_dask.matching.dense_flow import Flow
from rsreg_dask.models.matrix import residuals

_WIDTHS = (1.5, 0.5)  # of the smoothing, in blocks
_WORTHWHILE = 1.04  # the least by which relief must raise the correlation
_COST_OF_A_NODE = 4.0  # as in Akaike's criterion, for a node's two coordinates


@dataclass(frozen=True, eq=False)
class Relief:
    """The mapping `p -> matrix(p + flow(p))`, and the coherent matches behind it."""

    matrix: np.ndarray
    flow: Flow | None
    matches: Matches

    def as_warp(self, overlap: Overlap, extent: Window) -> Warp:
        """The same mapping, about the homography that fits all the matches best."""
        flow = self.flow
        if flow is None:
            return Warp(simplified(self.matrix, self.matches))
        offset = residuals(self.matrix, self.matches)
        tolerance = 4 * float(np.sqrt(np.square(offset).sum(axis=1).mean()))
        matrix = self.matrix @ correction(self.matrix, self.matches, tolerance, overlap.points)
        return Warp.from_function(
            lambda xy: project(self.matrix, xy + flow(xy)), matrix, extent, flow.spacing
        )

    def reversed(self, shape: tuple[int, ...], scale: float) -> "Relief":
        """From a sensed image of that shape, with `scale` of its pixels to one of the reference."""
        inverse = np.linalg.inv(self.matrix)
        matches = Matches(self.matches.sensed, self.matches.reference, self.matches.score)
        flow = self.flow and Flow.fit(
            matches.reference, residuals(inverse, matches), shape, scale * self.flow.spacing
        )
        return Relief(inverse, flow, matches)


def follow_relief(viewer: Viewer, fits: list[Fit], radius: int) -> Relief:
    """Each level searches around the relief of the one before, and keeps what pays."""
    matrix, overlap = fits[-1].matrix, fits[-1].overlap
    flow, matches = None, Matches.empty()
    for fit in fits:
        blocks = fit.blocks
        if flow is not None:
            blocks = match_level(viewer, matrix, overlap, blocks.factor, radius, flow)
        matches = _merged(matches, blocks, matrix)
        if len(matches) == 0:
            continue
        offset = residuals(matrix, matches)
        flows = [] if flow is None else [flow]
        flows += [
            Flow.fit(matches.reference, offset, viewer.reference.shape, width * blocks.size)
            for width in _WIDTHS
        ]
        flow = _simplest_that_pays(viewer, matrix, overlap, blocks.factor, flows)
    return Relief(matrix, flow, matches)


def _merged(coarser: Matches, blocks: Blocks, matrix: np.ndarray) -> Matches:
    """The level's coherent matches, and the coarser ones where it has none."""
    xy, offset = blocks.matches.reference, residuals(matrix, blocks.matches)
    finer = blocks.matches[coherent(xy / blocks.factor, offset / blocks.factor)]
    if len(finer) and len(coarser):
        coarser = coarser[KDTree(finer.reference).query(coarser.reference)[0] > blocks.size]
    return Matches.concatenate([finer, coarser])


def _simplest_that_pays(
    viewer: Viewer, matrix: np.ndarray, overlap: Overlap, factor: float, flows: list[Flow]
) -> Flow | None:
    """The flow, or None, with the best correlation less what its freedom would gain on noise."""

    def merit(flow: Flow | None) -> float:
        correlation = viewer.view(matrix, overlap, factor, flow).correlation()
        if flow is None:
            return (_WORTHWHILE * max(correlation, 0)) ** 2
        return correlation**2 - _COST_OF_A_NODE * (factor / flow.spacing) ** 2

    return max([None, *flows], key=merit)
