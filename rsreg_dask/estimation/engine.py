"""The one engine that runs every pipeline."""

import logging
from dataclasses import dataclass

import numpy as np

from rsreg_dask.base.stage import Filter
from rsreg_dask.base.values import Matches
from rsreg_dask.errors import NoMatchError
from rsreg_dask.estimation.guiding import closer_start, in_gaps, levelled, reach_of
from rsreg_dask.estimation.simplify import settle
from rsreg_dask.geometry.cells import Cells
from rsreg_dask.geometry.remesh import unfolded
from rsreg_dask.geometry.warp import Warp, enlargement
from rsreg_dask.geometry.window import Window
from rsreg_dask.pipeline import Pipeline
from rsreg_dask.quality.held_out import held_out_errors
from rsreg_dask.quality.support import support_of_points
from rsreg_dask.tiling.match import match_tiles
from rsreg_dask.tiling.pair import Pair
from rsreg_dask.tiling.placement import Placement, Problem, place, place_by_seed
from rsreg_dask.tiling.refine import EVIDENCE_CELL, refine_tiles

log = logging.getLogger("rsreg_dask")

_FEWEST_POINTS = 6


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
    follows_relief, overview_pixel = pipeline.matcher.follows_relief, placement.factor / pair.factor
    guide = pair.to_working(placement.relief if follows_relief else placement.homography)
    inward = np.linalg.inv(enlargement(pair.factor))
    verified = placement.matches.moved(inward)
    reach = reach_of(guide, verified, overview_pixel)
    extent = pair.overlap(guide, margin=int(reach) + 8)

    if given is None:
        stages = pipeline.detector, pipeline.matcher
        matches = match_tiles(pair, guide, extent, reach, *stages, pipeline.tile_size)
        rejected_by = _filter(levelled(matches, guide), pipeline.filters)
    else:
        matches = given.moved(inward)
        rejected_by = np.full(len(matches), "", object)
    kept = matches[rejected_by == ""]
    log.info("%d of %d control points kept", len(kept), len(matches))

    points = kept
    if follows_relief:
        points = Matches.concatenate([kept, in_gaps(guide, verified, kept, overview_pixel)])
    correction, held_out = pipeline.model.fit(points, extent), None
    if pipeline.refinement is None:
        support = support_of_points(kept.reference, extent, EVIDENCE_CELL)
    else:
        if follows_relief and not pipeline.model.is_global:
            correction = closer_start(correction, pipeline.model, guide, points, extent)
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
