"""Tries coarse searches in order until one proposes a start that can be verified."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsreg_dask.base.stage import CoarseSearch
from rsreg_dask.base.values import Matches, Overviews
from rsreg_dask.coarse.verify import verify
from rsreg_dask.coarse.view import Viewer
from rsreg_dask.errors import NoMatchError
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.matching.dense_flow import Flow
from rsreg_dask.models.matrix import residuals


@dataclass(frozen=True, eq=False)
class Start:
    """A verified mapping from reference to sensed overview pixels.

    `relief` is `matrix` preceded by the smooth local displacement that `matches` support, if any.
    `evidence` is minus the decimal logarithm of the chance that unrelated scenes agree as well.
    """

    matrix: np.ndarray
    relief: Warp
    matches: Matches
    found_by: str
    evidence: float


def find_start(
    overviews: Overviews, searches: Sequence[CoarseSearch], rng: np.random.Generator
) -> Start:
    """The first proposal that passes verification. Raises `NoMatchError` if none does."""
    viewer, failures = Viewer(overviews), []
    for search in searches:
        fault = "it found nothing to propose"
        for proposal in search.propose(overviews, rng):
            verdict = verify(viewer, proposal, rng)
            if verdict.fault is None:
                matrix, matches, shape = verdict.matrix, verdict.matches, overviews.reference.shape
                width = max(np.ptp(matches.reference, axis=0).max() / 32, 16)
                flow = Flow.fit(matches.reference, residuals(matrix, matches), shape, width)
                mesh = Mesh.from_function(flow, Window.of_shape(shape), width)
                return Start(matrix, Warp(matrix, mesh), matches, search.name, verdict.evidence)
            fault = verdict.fault
        failures.append(f"{search.name}: {fault}")
    raise NoMatchError(f"No reliable match was found. Tried {'; '.join(failures)}.")
