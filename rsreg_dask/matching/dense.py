"""Block matching of orientation fields, coarse to fine."""

import math

import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Detector, Matcher
from rsreg_dask.base.values import Matches, TilePair
from rsreg_dask.features.grid import lattice
from rsreg_dask.features.orientation import orientation_field, shrink
from rsreg_dask.filters.coherent import coherent
from rsreg_dask.geometry.warp import project
from rsreg_dask.matching.dense_blocks import Peaks, match_blocks
from rsreg_dask.matching.dense_flow import Flow, pull

_RADIUS = 8  # searched on each level, in its own pixels
_GUIDE_BLOCK = 24
_SPARSE = 48  # px between points, beyond which matching at half resolution loses little
_SMALLEST_LEVEL = 32


class DenseMatcher(Matcher):
    """Finds a block around each point by the correlation of orientation fields.

    `block` is its side in pixels; where points lie far apart, as on a large scene, blocks are
    matched at half resolution and so cover twice that. A match is dropped unless its peak exceeds
    every other by the share `distinctness`, which is also its score.
    """

    name = "dense"
    follows_relief = True

    block: int = Field(32, ge=12, le=128, multiple_of=2)
    distinctness: float = Field(0.15, ge=0, lt=1)

    def margin(self, reach: float) -> int:
        return int(reach) + self.block

    def match(self, tile: TilePair, detector: Detector, rng: np.random.Generator) -> Matches:
        xy = detector.detect(tile.reference, tile.scene_pixels).xy
        if len(xy) == 0:
            return Matches.empty()
        sparse = np.count_nonzero(np.isfinite(tile.reference)) > _SPARSE**2 * len(xy)
        finest = 2 if sparse and min(tile.reference.shape) >= 8 * self.block else 1
        flow = _guide(tile.reference, tile.sensed, tile.reach, finest)
        xy = xy[tile.core.grown(finest).holds(xy)]
        peaks = _match_level(tile.reference, tile.sensed, flow, finest, xy, self.block, _RADIUS)
        peaks = peaks[peaks.distinctness > self.distinctness]
        peaks = peaks[np.hypot(*peaks.offset.T) <= tile.reach + finest]
        return Matches(peaks.xy, peaks.xy + peaks.offset, peaks.distinctness)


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
    peaks = _match_level(reference, sensed, None, 1, xy, settings.block, search)
    near = np.hypot(*peaks.offset.T) <= radius
    peaks = peaks[near & (peaks.distinctness > settings.distinctness)]
    return Matches(peaks.xy, peaks.xy + peaks.offset, peaks.distinctness)


def _guide(reference: np.ndarray, sensed: np.ndarray, reach: float, finest: int) -> Flow | None:
    """The displacement seen on the levels coarser than `finest`; None if it needs none."""
    factor, flow = finest, None
    while reach > _RADIUS * factor and min(reference.shape) >= 2 * factor * _SMALLEST_LEVEL:
        factor *= 2
    radius = min(max(math.ceil(reach / factor) + 1, _RADIUS), 4 * _RADIUS)
    while factor > finest:
        spacing = factor * _GUIDE_BLOCK * (0.5 if factor > 2 * finest else 0.75)
        xy = lattice(reference.shape, spacing)
        peaks = _match_level(reference, sensed, flow, factor, xy, _GUIDE_BLOCK, radius)
        peaks = peaks[peaks.distinctness > 0.15]
        peaks = peaks[coherent(peaks.xy / factor, peaks.offset / factor)]
        if len(peaks):
            flow = Flow.fit(peaks.xy, peaks.offset, reference.shape, spacing)
        factor, radius = factor // 2, _RADIUS
    return flow


def _match_level(
    reference: np.ndarray,
    sensed: np.ndarray,
    flow: Flow | None,
    factor: int,
    xy: np.ndarray,
    block: int,
    radius: int,
) -> Peaks:
    """Match at reduced resolution, starting from `flow`. Positions are in full pixels."""
    (reference, to_full), (sensed, _) = shrink(reference, factor), shrink(sensed, factor)
    if flow is not None:
        sensed = pull(sensed, flow.positions(to_full, reference.shape), np.linalg.inv(to_full))
    at = np.minimum((xy / factor + 0.5).astype(int), np.array(reference.shape[::-1]) - 1)
    peaks = match_blocks(orientation_field(reference), orientation_field(sensed), at, block, radius)
    start, end = project(to_full, peaks.xy), project(to_full, peaks.xy + peaks.offset)
    if flow is not None:
        end += flow(end)
    return Peaks(start, end - start, peaks.correlation, peaks.distinctness)
