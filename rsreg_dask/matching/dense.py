"""Block matching of orientation fields, coarse to fine."""

import math

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from rsreg_dask.base.stage import Detector, Matcher
from rsreg_dask.base.values import Matches, TilePair
from rsreg_dask.features.grid import lattice
from rsreg_dask.features.orientation import OrientationPyramid, orientation_field
from rsreg_dask.filters.coherent import coherent, without_strays
from rsreg_dask.geometry.warp import project
from rsreg_dask.matching.dense_blocks import Peaks, match_blocks
from rsreg_dask.matching.dense_flow import Flow, pull

Pyramids = tuple[OrientationPyramid, OrientationPyramid]

_RADIUS = 8  # searched on each level, in its own pixels
_GUIDE_BLOCK = 24
_BRIDGE_BLOCK = 20
_LEAST_GAP = 0.1  # of the tile; smaller gaps are left to interpolation
_GUIDE_DISTINCTNESS = 0.1
_MOST_PIXELS, _MOST_REDUCTION = 2**24, 4
_SMALLEST_LEVEL = 32


class DenseMatcher(Matcher):
    """Finds a block around each point by the correlation of orientation fields.

    `block` is its side in pixels. A scene of over 16 megapixels is matched at a half or a quarter
    of its resolution, so that a block covers more. A match is dropped unless its peak exceeds
    every other by the share `distinctness`, which is also its score.
    """

    name = "dense"
    follows_relief = True

    block: int = Field(default=32, ge=12, le=128, multiple_of=2)
    distinctness: float = Field(default=0.15, ge=0, lt=1)

    def reduction(self, scene_pixels: int) -> int:
        factor = 1
        while scene_pixels > _MOST_PIXELS * factor**2 and factor < _MOST_REDUCTION:
            factor *= 2
        return factor

    def margin(self, reach: float) -> int:
        return int(reach) + self.block

    def match(self, tile: TilePair, detector: Detector, rng: np.random.Generator) -> Matches:
        xy = detector.detect(tile.reference, tile.scene_pixels).xy
        if len(xy) == 0:
            return Matches.empty()
        pyramids = OrientationPyramid(tile.reference), OrientationPyramid(tile.sensed)
        flow, radius = _guide(pyramids, tile.reach)
        peaks = _match_level(
            pyramids, flow, 1, xy[tile.core.grown(1).holds(xy)], self.block, radius
        )
        near = np.hypot(*peaks.offset.T) <= tile.reach + 1
        peaks = peaks[near & (peaks.distinctness > self.distinctness)]
        peaks = self._bridge_gaps(pyramids, flow, peaks)
        return Matches(peaks.xy, peaks.xy + peaks.offset, peaks.distinctness)

    def _bridge_gaps(self, pyramids: Pyramids, flow: Flow | None, peaks: Peaks) -> Peaks:
        """Where fine detail repeats or has changed, as on terraces, its grain may still match."""
        shape, sound = pyramids[0].image.shape, coherent(peaks.xy, peaks.offset)
        peaks, doubtful = peaks[sound], peaks[~sound]
        for factor in (2, 4):
            xy = lattice(shape, factor * _BRIDGE_BLOCK / 2)
            xy = xy[np.isfinite(pyramids[0].image[xy[:, 1], xy[:, 0]])]
            if _apart(xy, peaks, self.block).sum() <= _LEAST_GAP * len(xy):
                break
            found = _match_level(pyramids, flow, factor, xy, _BRIDGE_BLOCK, _RADIUS)
            found = found[found.distinctness > _GUIDE_DISTINCTNESS]
            found = found[coherent(found.xy / factor, found.offset / factor)]
            found = found[without_strays(found.xy, factor * _BRIDGE_BLOCK / 2)]
            found = found[_apart(found.xy, peaks, self.block)]
            peaks, doubtful = peaks + found, doubtful[_apart(doubtful.xy, found, self.block)]
        return peaks + doubtful


def measure_offsets(
    reference: np.ndarray, sensed: np.ndarray, *, radius: float, most_points: int
) -> Matches:
    """What displacement remains, up to `radius` pixels, between two aligned images of one shape.

    Blocks are evenly spread, and only those with a distinct peak are returned.
    """
    settings = DenseMatcher()
    spacing = max(math.sqrt(reference.size / most_points), settings.block / 2)
    xy = lattice(reference.shape, spacing)[:most_points]
    search = max(math.ceil(radius) + 1, _RADIUS)
    fields = orientation_field(reference), orientation_field(sensed)
    peaks = match_blocks(*fields, xy, settings.block, search)
    near = np.hypot(*peaks.offset.T) <= radius
    peaks = peaks[near & (peaks.distinctness > settings.distinctness)]
    return Matches(peaks.xy, peaks.xy + peaks.offset, peaks.distinctness)


def _apart(xy: np.ndarray, others: Peaks, distance: float) -> np.ndarray:
    return KDTree(others.xy).query(xy)[0] > distance


def _guide(pyramids: Pyramids, reach: float) -> tuple[Flow | None, int]:
    """The displacement seen on the coarser levels, if any, and the radius left to search."""
    shape, factor, flow = pyramids[0].image.shape, 1, None
    while reach > _RADIUS * factor and min(shape) >= 2 * factor * _SMALLEST_LEVEL:
        factor *= 2
    radius = min(max(math.ceil(reach / factor) + 1, _RADIUS), 4 * _RADIUS)
    while factor > 1:
        spacing = factor * _GUIDE_BLOCK * (0.5 if factor > 2 else 0.75)
        peaks = _match_level(pyramids, flow, factor, lattice(shape, spacing), _GUIDE_BLOCK, radius)
        peaks = peaks[peaks.distinctness > _GUIDE_DISTINCTNESS]
        peaks = peaks[coherent(peaks.xy / factor, peaks.offset / factor)]
        if len(peaks):
            flow = Flow.fit(peaks.xy, peaks.offset, shape, spacing)
        factor, radius = factor // 2, _RADIUS
    return flow, radius


def _match_level(
    pyramids: Pyramids, flow: Flow | None, factor: int, xy: np.ndarray, block: int, radius: int
) -> Peaks:
    """Match on one level, starting from `flow`. Positions are in the finest level's pixels."""
    (reference, to_finest), (sensed, _) = (pyramid.level(factor) for pyramid in pyramids)
    if flow is not None:
        sensed = pull(sensed, flow.positions(to_finest, reference.shape), np.linalg.inv(to_finest))
    at = np.minimum((xy / factor + 0.5).astype(int), np.array(reference.shape[::-1]) - 1)
    peaks = match_blocks(reference, sensed, at, block, radius)
    start, end = project(to_finest, peaks.xy), project(to_finest, peaks.xy + peaks.offset)
    if flow is not None:
        end += flow(end)
    return Peaks(start, end - start, peaks.distinctness)
