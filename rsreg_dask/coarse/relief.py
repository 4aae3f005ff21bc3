"""The smooth displacement that a verified homography leaves over."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rsreg_dask.base.values import Matches
from rsreg_dask.coarse.correction import correction, simplified
from rsreg_dask.coarse.grow import Blocks, Fit, match_level
from rsreg_dask.coarse.view import Overlap, Viewer
from rsreg_dask.filters.coherent import coherent, without_strays
from rsreg_dask.geometry.warp import Warp, project
from rsreg_dask.geometry.window import Window
from rsreg_dask.matching.dense_flow import Flow
from rsreg_dask.models.matrix import residuals

_WIDTHS = (1.5, 0.5)  # of the smoothing, in blocks
_GUIDE_WIDTH = 0.75
_STEEP = 2.5  # px of a level by which a tenth of the matches leave the homography
_FEW = 0.1  # of the blocks with a distinct peak
_MOST_ROUNDS = 12
_LEAST_GAIN = 1.005  # in the matches' summed scores, for another round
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
        matrix = _refitted(self.matrix, self.matches, overlap)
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
    flow, guide, matches = None, None, Matches.empty()
    for fit in fits:
        blocks = fit.blocks
        if guide is not None:
            blocks = match_level(viewer, matrix, overlap, blocks.factor, radius, guide)
        coarser, finer = matches, _coherent(blocks, matrix, guide)
        matches = _merged(coarser, finer, blocks.size)
        if len(matches) == 0:
            continue
        # Steep relief is seen only near what is known, so each round reaches a little further.
        for _ in range(_MOST_ROUNDS):
            if not _is_steep(matches, matrix, blocks.factor):
                break
            refitted = _refitted(matrix, matches, overlap)
            if (wider := viewer.overlap(refitted)) is not None:
                matrix, overlap, flow = refitted, wider, None
            guide = _flow(viewer, matrix, matches, _GUIDE_WIDTH * blocks.size)
            blocks = match_level(viewer, matrix, overlap, blocks.factor, radius, guide)
            found = _coherent(blocks, matrix, guide)
            gain = found.score.sum() / max(finer.score.sum(), 1e-9)
            if gain > 1:
                finer, matches = found, _merged(coarser, found, blocks.size)
            if gain < _LEAST_GAIN:
                break
        flows = [] if flow is None else [flow]
        flows += [_flow(viewer, matrix, matches, width * blocks.size) for width in _WIDTHS]
        steep = _is_steep(matches, matrix, blocks.factor)
        # Under cloud no match moves the nodes, so those cannot fit noise.
        free = len(finer) / max(blocks.tested, 1) if steep else 1
        guide = flow = _simplest_that_pays(viewer, matrix, overlap, blocks.factor, flows, free)
        if flow is None and steep:
            guide = _flow(viewer, matrix, matches, _GUIDE_WIDTH * blocks.size)
    return Relief(matrix, flow, matches)


def _refitted(matrix: np.ndarray, matches: Matches, overlap: Overlap) -> np.ndarray:
    tolerance = 4 * float(np.sqrt(np.square(residuals(matrix, matches)).sum(axis=1).mean()))
    return matrix @ correction(matrix, matches, tolerance, overlap.points)


def _coherent(blocks: Blocks, matrix: np.ndarray, guide: Flow | None) -> Matches:
    """Judged by what the guide leaves, since steep ground would let chance matches pass."""
    xy, offset = blocks.matches.reference, residuals(matrix, blocks.matches)
    if guide is not None:
        offset -= guide(xy)
    xy, offset = xy / blocks.factor, offset / blocks.factor
    keep = coherent(xy, offset, rough=False)
    # Allowing for rough ground lets chance matches in, so it is a last resort.
    if keep.sum() < _FEW * len(xy):
        keep = coherent(xy, offset)
    sound = blocks.matches[keep]
    return sound[without_strays(sound.reference, blocks.size / 2)]


def _merged(coarser: Matches, finer: Matches, gap: float) -> Matches:
    """A level's matches, and the coarser ones where it has none."""
    if len(finer) and len(coarser):
        coarser = coarser[KDTree(finer.reference).query(coarser.reference)[0] > gap]
    return Matches.concatenate([finer, coarser])


def _is_steep(matches: Matches, matrix: np.ndarray, factor: float) -> bool:
    return bool(np.quantile(np.hypot(*residuals(matrix, matches).T), 0.9) > _STEEP * factor)


def _flow(viewer: Viewer, matrix: np.ndarray, matches: Matches, width: float) -> Flow:
    return Flow.fit(matches.reference, residuals(matrix, matches), viewer.reference.shape, width)


def _simplest_that_pays(
    viewer: Viewer,
    matrix: np.ndarray,
    overlap: Overlap,
    factor: float,
    flows: list[Flow],
    free: float,
) -> Flow | None:
    """The flow, or None, with the best correlation less what its freedom would gain on noise.

    `free` is the share of its nodes that matches can move.
    """

    def merit(flow: Flow | None) -> float:
        correlation = viewer.view(matrix, overlap, factor, flow).correlation()
        if flow is None:
            return (_WORTHWHILE * max(correlation, 0)) ** 2
        return correlation**2 - free * _COST_OF_A_NODE * (factor / flow.spacing) ** 2

    return max([None, *flows], key=merit)
