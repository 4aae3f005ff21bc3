"""The one engine that runs every pipeline."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rsreg_dask.base.stage import Filter
from rsreg_dask.base.values import Matches
from rsreg_dask.errors import NoMatchError
from rsreg_dask.estimation.simplify import settle
from rsreg_dask.geometry.cells import Cells
from rsreg_dask.geometry.remesh import unfolded
from rsreg_dask.geometry.warp import Warp, enlargement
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
        rejected_by = _filter(matches, pipeline.filters)
    else:
        matches = given.moved(inward)
        rejected_by = np.full(len(matches), "", object)
    kept = matches[rejected_by == ""]
    log.info("%d of %d control points kept", len(kept), len(matches))

    guiding = verified if pipeline.matcher.follows_relief else Matches.empty()
    fillers = _in_gaps(guiding, kept, _GAP * placement.factor / pair.factor)
    correction, held_out = pipeline.model.fit(Matches.concatenate([kept, fillers]), extent), None
    if pipeline.refinement is None:
        support = support_of_points(kept.reference, extent, EVIDENCE_CELL)
    else:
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
