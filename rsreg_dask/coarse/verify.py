"""Grows a proposed start over the whole overlap, and tests it on independent blocks."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from rsreg_dask.base.values import Matches
from rsreg_dask.coarse.correction import correction
from rsreg_dask.coarse.view import Viewer
from rsreg_dask.features.grid import lattice
from rsreg_dask.filters.coherent import coherent
from rsreg_dask.geometry.warp import project
from rsreg_dask.matching.dense_blocks import match_blocks


@dataclass(frozen=True, eq=False)
class Verdict:
    matrix: np.ndarray
    matches: Matches
    evidence: float
    fault: str | None


def verify(viewer: Viewer, matrix: np.ndarray, rng: np.random.Generator) -> Verdict:
    matches, evidence = Matches.empty(), 0.0
    for side in (128, 128, 256, 256, 512):
        overlap = viewer.overlap(matrix)
        if overlap is None:
            return Verdict(matrix, matches, 0, "the scenes would not overlap")
        view = viewer.view(matrix, overlap, max(overlap.side / side, 1 / overlap.scale))
        peaks = match_blocks(view.reference, view.sensed, lattice(view.sensed.shape, 16), 32, 8)
        tested = len(peaks) // 4
        peaks = peaks[peaks.distinctness > 0.1]
        if len(peaks) < 4:
            return Verdict(matrix, matches, 0, "there is too little texture")
        xy, moved = (project(view.to_reference, p) for p in (peaks.xy, peaks.xy + peaks.offset))
        change = correction(xy, moved - xy, 2 * view.factor, overlap.points, rng)
        left = (project(np.linalg.inv(change), moved) - xy) / view.factor
        matches = Matches(xy, project(matrix, moved), peaks.distinctness)[coherent(peaks.xy, left)]
        matrix = matrix @ change
        agree = np.count_nonzero(np.hypot(*left.T) < 1.5) // 4
        evidence = max(evidence, -math.log10(bdtrc(agree - 4, tested, 0.03) + 1e-300))
    fault = "too few blocks agree" if evidence < 8 or len(matches) < 8 else None
    return Verdict(matrix, matches, evidence, fault)
