"""The one engine that runs every pipeline."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rsreg_dask.base.stage import Filter, Model
from rsreg_dask.base.values import Matches
from rsreg_dask.errors import NoMatchError
from rsreg_dask.estimation.simplify import settle
from rsreg_dask.geometry.cells import Cells
from rsreg_dask.geometry.remesh import unfolded
from rsreg_dask.geometry.warp import Warp, enlargement, project
from rsreg_dask.geometry.window import Window
from rsreg_dask.pipeline import Pipeline
from rsreg_dask.quality.held_out import held_out_errors, misses
from rsreg_dask.quality.support import support_of_points
from rsreg_dask.tiling.match import match_tiles
from rsreg_dask.tiling.pair import Pair
from rsreg_dask.tiling.placement import Placement, Problem, place, place_by_seed
from rsreg_dask.tiling.refine import EVIDENCE_CELL, refine_tiles

log = logging.getLogger("rsreg_dask")

_FEWEST_POINTS = 6
_REACH = 4.0, 160.0
_GAP = 64  # overview pixels
_WITHIN_REFINEMENT = 2.0  # px
_CLEARLY_CLOSER, _FAR_CLOSER = 0.7, 0.25
_FINEST_START, _MOST_NODES = 16.0, 40_000


@dataclass(frozen=True, eq=False)
class Estimate:
    """A correction that is yet to be judged. All is in the pair's working pixels.

    `rejected_by` names, for each match, the filter that dropped it, and is empty for those kept.
    `verified` are the matches that confirmed the start. `held_out` are errors at unseen places.
    """

    pair: Pair
    placement: Placement
    extent: Window
    correction: Warp
    matches: Matches
    rejected_by: np.ndarray
    verified: Matches
    support: Cells
    held_out: np.ndarray


def estimate(problem: Problem, pipeline: Pipeline, given: Matches | None = None) -> Estimate:
    """`given` points, from reference pixels to their corrected places, replace the matching."""
    logarithmic = pipeline.stretch == "log"
    if given is None:
        placement = place(problem, pipeline.coarse, pipeline.search_margin, logarithmic)
    else:
        placement = place_by_seed(problem, logarithmic)
    log.info("start found by %s, on %d matches", placement.found_by, len(placement.matches))

    pair = Pair.of(
        placement.reference, placement.sensed, problem.prior, placement.homography, problem.region
    )
    guide = pair.to_working(
        placement.relief if pipeline.matcher.follows_relief else placement.homography
    )
    inward = np.linalg.inv(enlargement(pair.factor))
    verified = placement.matches.moved(inward)
    reach = _reach(guide, verified, placement.factor / pair.factor)
    extent = pair.overlap(guide, margin=int(reach) + 8)

    if given is None:
        stages = pipeline.detector, pipeline.matcher
        matches = match_tiles(pair, guide, extent, reach, *stages, pipeline.tile_size)
        rejected_by = _filter(_levelled(matches, guide, pipeline), pipeline.filters)
    else:
        matches = given.moved(inward)
        rejected_by = np.full(len(matches), "", object)
    kept = matches[rejected_by == ""]
    log.info("%d of %d control points kept", len(kept), len(matches))

    guiding = verified if pipeline.matcher.follows_relief else Matches.empty()
    fillers = _in_gaps(guiding, kept, _GAP * placement.factor / pair.factor)
    points = Matches.concatenate([kept, fillers])
    correction, held_out = pipeline.model.fit(points, extent), None
    if pipeline.refinement is None:
        support = support_of_points(kept.reference, extent, EVIDENCE_CELL)
    else:
        if pipeline.matcher.follows_relief and not pipeline.model.is_global:
            correction = _closer_start(correction, pipeline.model, guide, points, extent)
        refined = refine_tiles(pair, correction, extent, pipeline.refinement, pipeline.tile_size)
        correction, held_out = settle(refined, pipeline.model, correction)
        support = refined.support
    if held_out is None:
        held_out = held_out_errors(pipeline.model, kept, extent)
    if correction.mesh is not None:
        correction = Warp(correction.matrix, unfolded(correction.mesh))
    return Estimate(
        pair, placement, extent, correction, matches, rejected_by, verified, support, held_out
    )


def _reach(guide: Warp, verified: Matches, overview_pixel: float) -> float:
    """How far the guide may be off: what the overviews saw it miss, and what they cannot see."""
    seen = np.percentile(np.hypot(*misses(guide, verified).T), 98) if len(verified) else 0
    return float(np.clip(1.5 * seen + 1.5 * overview_pixel + 2, *_REACH))


def _in_gaps(verified: Matches, kept: Matches, gap: float) -> Matches:
    """The overviews' matches where the tiles found none, as where only broad shapes are shared."""
    return verified[KDTree(kept.reference).query(verified.reference)[0] > gap]


def _closer_start(fitted: Warp, model: Model, guide: Warp, points: Matches, extent: Window) -> Warp:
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


def _levelled(matches: Matches, guide: Warp, pipeline: Pipeline) -> Matches:
    """Less the relief already known, on whose slopes filters could not tell true from false."""
    if not pipeline.matcher.follows_relief or guide.mesh is None or len(matches) == 0:
        return matches
    relief = guide(matches.reference) - project(guide.matrix, matches.reference)
    return Matches(matches.reference, matches.sensed - relief, matches.score)


def _filter(matches: Matches, filters: tuple[Filter, ...]) -> np.ndarray:
    rejected_by = np.full(len(matches), "", object)
    for number, stage in enumerate(filters):
        alive = np.flatnonzero(rejected_by == "")
        if len(alive):
            keep = stage.keep(matches[alive], np.random.default_rng(number))
            rejected_by[alive[~keep]] = stage.name
    kept = np.count_nonzero(rejected_by == "")
    if kept < _FEWEST_POINTS:
        raise NoMatchError(
            f"The scenes were placed roughly, but matching found {len(matches)} control points "
            f"and the filters kept {kept}, which is too few. Try other bands, or the method auto."
        )
    return rejected_by
