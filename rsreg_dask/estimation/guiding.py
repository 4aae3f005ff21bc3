"""How the start that the overviews gave guides the matching, the filters and the model."""

import math

import numpy as np
from scipy.spatial import KDTree

from rsreg_dask.base.stage import Model
from rsreg_dask.base.values import Matches
from rsreg_dask.geometry.warp import Warp, project
from rsreg_dask.geometry.window import Window
from rsreg_dask.quality.held_out import misses

_REACH = 4.0, 160.0
_GAP = 64  # overview pixels
_WITHIN_REFINEMENT = 2.0  # px
_CLEARLY_CLOSER, _FAR_CLOSER = 0.7, 0.25
_FINEST_START, _MOST_NODES = 16.0, 40_000


def reach_of(guide: Warp, verified: Matches, overview_pixel: float) -> float:
    """How far the guide may be off: what the overviews saw it miss, and what they cannot see."""
    seen = np.percentile(np.hypot(*misses(guide, verified).T), 98) if len(verified) else 0
    return float(np.clip(1.5 * seen + 1.5 * overview_pixel + 2, *_REACH))


def in_gaps(guide: Warp, verified: Matches, kept: Matches, overview_pixel: float) -> Matches:
    """The guide's word where only the overviews matched, as where only broad shapes are shared."""
    lone = verified[KDTree(kept.reference).query(verified.reference)[0] > _GAP * overview_pixel]
    return Matches(lone.reference, guide(lone.reference), lone.score)


def closer_start(fitted: Warp, model: Model, guide: Warp, points: Matches, extent: Window) -> Warp:
    """Where the model is too stiff for its points, the guide plus a fit of what that leaves.

    Refinement reaches only a few pixels from where it starts.
    """

    def miss(warp: Warp) -> float:
        return float(np.quantile(np.hypot(*misses(warp, points).T), 0.95))

    # Under strong perspective, local models fall back on an affine trend.
    lost_trend = miss(Warp(guide.matrix)) < _FAR_CLOSER * miss(Warp(fitted.matrix))
    if miss(fitted) <= _WITHIN_REFINEMENT and not lost_trend:
        return fitted
    left = points.sensed - guide(points.reference)
    rest = model.fit(Matches(points.reference, points.reference + left, points.score), extent)
    spacing = max(_FINEST_START, math.sqrt(extent.area / _MOST_NODES))
    joined = Warp.from_function(lambda xy: guide(xy) + rest(xy) - xy, guide.matrix, extent, spacing)
    return joined if lost_trend or miss(joined) < _CLEARLY_CLOSER * miss(fitted) else fitted


def levelled(matches: Matches, guide: Warp) -> Matches:
    """Less the relief already known, on whose slopes filters could not tell true from false."""
    if guide.mesh is None or len(matches) == 0:
        return matches
    relief = guide(matches.reference) - project(guide.matrix, matches.reference)
    return Matches(matches.reference, matches.sensed - relief, matches.score)
