"""A search over rotation, scale and offset, by correlating orientation fields."""

import math
from collections.abc import Iterator

import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import CoarseSearch
from rsreg_dask.base.values import Overviews
from rsreg_dask.coarse.grow import SIDES, fit_level
from rsreg_dask.coarse.orientation_sweep import Footprint, Sweep, plan
from rsreg_dask.coarse.view import Viewer
from rsreg_dask.geometry.warp import project

# Each pass: how many pixels across the smaller scene is seen, and the most pixels it transforms.
_PASSES = ((36, 25e6), (68, 55e6))
_LEAST_SIDE = 24
_EXAMINED = 24
_PROPOSED = 2
_PROMISING = 12.0


class OrientationSearch(CoarseSearch):
    """Any offset and rotation, across sensors, at a scale within 1:`most_scale` either way.

    A quick pass comes first, then a finer one. `effort` multiplies the work that each may do,
    which limits the search for a small scene in a much larger one.
    """

    name = "orientation-search"

    most_scale: float = Field(default=2.0, ge=1, le=8)
    effort: float = Field(default=1.0, gt=0, le=100)

    def propose(self, overviews: Overviews, rng: np.random.Generator) -> Iterator[np.ndarray]:
        viewer = Viewer.of(overviews)
        footprints = Footprint.of(overviews.reference), Footprint.of(overviews.sensed)
        most_scale, most_turn = self.most_scale, math.pi
        if overviews.max_shift is not None:
            most_turn = 2 * overviews.max_shift / min(each.radius for each in footprints)
            most_scale = min(most_scale, math.exp(min(most_turn, 3)))
        seen: list[np.ndarray] = []
        for side, pixels in _PASSES:
            sweeps = _affordable(footprints, side, most_scale, most_turn, self.effort * pixels)
            found = [entry for sweep in sweeps for entry in sweep.run(viewer.pyramids)]
            found.sort(key=lambda entry: -entry[0])
            matrices = [matrix for height, matrix in found if height > 0]
            yield from _likeliest(viewer, matrices, seen, rng)


def _affordable(
    footprints: tuple[Footprint, Footprint],
    side: float,
    most_scale: float,
    most_turn: float,
    pixels: float,
) -> list[Sweep]:
    """The finest plan within the budget; failing that, the likeliest scales of the coarsest."""
    while True:
        sweeps = plan(footprints, side, most_scale, most_turn)
        spent = np.cumsum([sweep.pixels for sweep in sweeps])
        if spent[-1] <= pixels or side <= _LEAST_SIDE:
            return sweeps[: np.count_nonzero(spent <= pixels)]
        side = max(0.94 * side, _LEAST_SIDE)


def _likeliest(
    viewer: Viewer, matrices: list[np.ndarray], seen: list[np.ndarray], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Of the first few distinct matrices, those that block matching bears out best."""
    examined: list[np.ndarray] = []
    ranked = []
    for matrix in matrices[: 10 * _EXAMINED]:
        if len(examined) == _EXAMINED:
            break
        if _is_among(viewer, matrix, examined, 0.08):
            continue
        examined.append(matrix)
        fit = fit_level(viewer, matrix, SIDES[0], rng)
        fit = fit and fit_level(viewer, fit.matrix, SIDES[1], rng)
        if fit is None or _is_among(viewer, fit.matrix, seen, 0.01):
            continue
        if fit.evidence >= _PROMISING and len(seen) < _PROPOSED:
            seen.append(fit.matrix)
            yield fit.matrix
        else:
            # The order of the correlation peaks settles what the blocks leave open.
            ranked.append((fit.evidence + 2 / len(examined), fit.matrix))
    for _, matrix in sorted(ranked, key=lambda entry: -entry[0])[:_PROPOSED]:
        seen.append(matrix)
        yield matrix


def _is_among(viewer: Viewer, matrix: np.ndarray, others: list[np.ndarray], share: float) -> bool:
    """Whether another matrix does the same to within `share` of the overlap's side."""
    overlap = viewer.overlap(matrix) if others else None
    if overlap is None:
        return False
    xy = overlap.window.lattice(3)
    there, limit = project(matrix, xy), share * overlap.side * overlap.scale
    return any(np.hypot(*(project(other, xy) - there).T).mean() < limit for other in others)
