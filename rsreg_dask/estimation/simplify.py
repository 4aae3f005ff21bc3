"""After refinement: a global model where the user asks for one, or where nothing more is seen."""

import contextlib

import numpy as np

from rsreg_dask.base.refinement import HeldOutBlocks
from rsreg_dask.base.stage import Model
from rsreg_dask.base.values import Matches
from rsreg_dask.errors import DegeneratePointsError
from rsreg_dask.geometry.warp import Warp, project
from rsreg_dask.geometry.window import Window
from rsreg_dask.models.matrix import Affine, MatrixModel, Projective, Similarity, Translation
from rsreg_dask.quality.held_out import misses
from rsreg_dask.tiling.refine import Refined

_SIMPLEST_FIRST = Translation(), Similarity(), Affine(), Projective()
_MOST_SAMPLES = 20_000
_FEWEST_BLOCKS = 12


def settle(refined: Refined, model: Model, fitted: Warp) -> tuple[Warp, np.ndarray | None]:
    """The final correction, and its errors at the refinement's held-out blocks if it has any."""
    blocks, samples = refined.held_out, _supported_samples(refined)
    if blocks is not None and len(blocks.xy) < _FEWEST_BLOCKS:
        blocks = None
    if model.is_global:
        with contextlib.suppress(DegeneratePointsError):
            fitted = _fit_to_majority(model, samples, refined.support.extent)
        if blocks is None:
            return fitted, None
        return fitted, np.hypot(*_block_misses(fitted, refined, blocks).T)
    if blocks is None:
        return refined.correction, None
    mesh_misses = blocks.measured - blocks.predicted
    for simple in _SIMPLEST_FIRST:
        with contextlib.suppress(DegeneratePointsError):
            candidate = _fit_to_blocks(simple, refined, blocks)
            own_misses = _block_misses(candidate, refined, blocks)
            departure = np.hypot(*misses(candidate, samples).T)
            if _is_no_worse(own_misses, mesh_misses, blocks.precision, departure):
                return candidate, np.hypot(*own_misses.T)
    return refined.correction, np.hypot(*mesh_misses.T)


def _supported_samples(refined: Refined) -> Matches:
    support = refined.support
    supported = support.values >= 0.5 * support.values.max()
    xy = support.centres[supported & (support.values > 0)]
    xy = xy[:: max(len(xy) // _MOST_SAMPLES, 1)]
    return Matches(xy, refined.correction(xy), np.ones(len(xy)))


def _fit_to_majority(model: Model, samples: Matches, extent: Window) -> Warp:
    """A fit that ground which has really moved does not pull along."""
    fitted = model.fit(samples, extent)
    for _ in range(10):
        distance = np.hypot(*misses(fitted, samples).T)
        fitted = model.fit(samples[distance <= 2.5 * np.median(distance) + 1e-6], extent)
    return fitted


def _fit_to_blocks(model: MatrixModel, refined: Refined, blocks: HeldOutBlocks) -> Warp:
    """The model closest to the refined field, each block counting by its precision."""
    (xx, xy), (_, yy) = blocks.precision.transpose(1, 2, 0)
    weights = (xx * yy - xy * xy) / (xx + yy)
    return Warp(model.estimate(blocks.xy, refined.correction(blocks.xy), weights))


def _block_misses(warp: Warp, refined: Refined, blocks: HeldOutBlocks) -> np.ndarray:
    undone = project(np.linalg.inv(refined.correction.matrix), warp(blocks.xy))
    return blocks.xy + blocks.measured - undone


def _is_no_worse(
    own: np.ndarray, mesh: np.ndarray, precision: np.ndarray, departure: np.ndarray
) -> bool:
    """Whether a global model predicts unseen blocks as well as the mesh, and hides no movement."""
    own_loss, mesh_loss = (np.einsum("ni,nij,nj->n", m, precision, m) for m in (own, mesh))
    typical = max(np.median(mesh_loss), 1e-12)
    own_mean, mesh_mean = (np.log1p(loss / (4 * typical)).mean() for loss in (own_loss, mesh_loss))
    noise = np.sqrt(np.mean(np.sum(mesh**2, axis=1)))
    return bool(own_mean <= 1.03 * mesh_mean and departure.max(initial=0) <= 3 * noise + 0.02)
