"""Corrects a rough homography by block matching, from coarse to fine, over the whole overlap."""

from dataclasses import dataclass

import numpy as np

from rsreg_dask.base.values import Matches
from rsreg_dask.coarse.correction import correction
from rsreg_dask.coarse.evidence import evidence
from rsreg_dask.coarse.view import Overlap, Viewer
from rsreg_dask.features.grid import lattice
from rsreg_dask.geometry.warp import project
from rsreg_dask.matching.dense_blocks import match_blocks
from rsreg_dask.matching.dense_flow import Flow
from rsreg_dask.models.matrix import residuals

#: The overlap's side, in pixels, on each level.
SIDES = (64, 128, 256, 512)
RADIUS = 8

_DISTINCT = 0.08
_HINT = 1.5  # with less evidence than this, a level leaves the matrix as it is
_AGREES = 2.0  # px
_MOST_ROUNDS = 4
_SMALLEST_SIDE = 40


@dataclass(frozen=True, eq=False)
class Blocks:
    """The `matches` with a distinct peak, among `tested` blocks that overlap each other by half.

    `factor` is the level's pixel, and `size` a block's side, in reference pixels.
    """

    matches: Matches
    tested: int
    factor: float
    size: float


@dataclass(frozen=True, eq=False)
class Fit:
    """What one level made of a matrix. `agrees` marks the matches that fit it.

    `moved` is by how many of the level's pixels the correction moved the overlap's far parts.
    """

    matrix: np.ndarray
    overlap: Overlap
    blocks: Blocks
    agrees: np.ndarray
    evidence: float = 0.0
    moved: float = 0.0


def grow(viewer: Viewer, matrix: np.ndarray, radius: int, rng: np.random.Generator) -> list[Fit]:
    """The last fit of each level, coarse to fine; none if the scenes would hardly overlap."""
    fits: list[Fit] = []
    for side in SIDES:
        # A level that sees far less than the one before would fit some part at the rest's cost.
        least = max([_HINT, *(fit.evidence / 2 for fit in fits)])
        # Each round brings more blocks within reach.
        for _ in range(_MOST_ROUNDS):
            fit = fit_level(viewer, matrix, side, rng, radius, least)
            if fit is None:
                return []
            matrix = fit.matrix
            if fit.moved < 1.5:
                break
        assert fit is not None
        fits.append(fit)
        if fit.blocks.factor < 1.3 * fit.overlap.finest:
            break
    return fits


def fit_level(
    viewer: Viewer,
    matrix: np.ndarray,
    side: int,
    rng: np.random.Generator,
    radius: int = RADIUS,
    least_evidence: float = _HINT,
) -> Fit | None:
    """One correction, with the overlap seen `side` pixels across; None if it is too small."""
    overlap = viewer.overlap(matrix)
    if overlap is None or overlap.side < _SMALLEST_SIDE * overlap.finest:
        return None
    blocks = match_level(viewer, matrix, overlap, max(overlap.side / side, overlap.finest), radius)
    if len(blocks.matches) == 0:
        return Fit(matrix, overlap, blocks, np.zeros(0, bool))
    change = correction(matrix, blocks.matches, _AGREES * blocks.factor, overlap.points, rng)
    misses = np.hypot(*residuals(matrix @ change, blocks.matches).T) / blocks.factor
    found = evidence(misses, blocks.matches.score, blocks.tested, radius)
    agrees = misses <= _AGREES
    if found < least_evidence:
        return Fit(matrix, overlap, blocks, agrees, found)
    moves = np.hypot(*(project(change, overlap.points) - overlap.points).T)
    moved = float(np.quantile(moves, 0.9)) / blocks.factor
    return Fit(matrix @ change, overlap, blocks, agrees, found, moved)


def match_level(
    viewer: Viewer,
    matrix: np.ndarray,
    overlap: Overlap,
    factor: float,
    radius: int,
    flow: Flow | None = None,
) -> Blocks:
    """Search `radius` pixels of a level around where `matrix(p + flow(p))` puts each block."""
    view = viewer.view(matrix, overlap, factor, flow)
    # Small blocks where there is room for few; large ones, which match more surely, elsewhere.
    half = int(np.clip(0.72 * np.sqrt(overlap.side / view.factor), 6, 16))
    points = lattice(view.reference.shape, half)
    tested = match_blocks(view.reference, view.sensed, points, 2 * half, radius)
    peaks = tested[tested.distinctness > _DISTINCT]
    xy, found = (project(view.to_reference, p) for p in (peaks.xy, peaks.xy + peaks.offset))
    if flow is not None:
        found += flow(found)
    matches = Matches(xy, project(matrix, found), peaks.distinctness)
    return Blocks(matches, len(tested), view.factor, 2 * half * view.factor)
