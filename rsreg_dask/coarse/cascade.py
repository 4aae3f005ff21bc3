"""Tries coarse searches in order until one proposes a start that can be verified."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsreg_dask.base.stage import CoarseSearch
from rsreg_dask.base.values import Matches, Overviews
from rsreg_dask.coarse.verify import Rejected, Verified, verify
from rsreg_dask.errors import NoMatchError
from rsreg_dask.geometry.warp import Warp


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
    failures = []
    for search in searches:
        closest = Rejected("it found nothing to propose", -1)
        for proposal in search.propose(overviews, rng):
            verdict = verify(overviews, proposal, rng)
            if isinstance(verdict, Verified):
                warp = verdict.warp
                return Start(warp.matrix, warp, verdict.matches, search.name, verdict.evidence)
            if verdict.final or verdict.evidence > closest.evidence:
                closest = verdict
            if closest.final:
                break
        failures.append(f"{search.name}: {closest.reason}")
        if closest.final:
            break
    raise NoMatchError(
        f"No reliable match was found. Tried {'. Tried '.join(failures) or 'no search'}. "
        "Check that the scenes show the same ground, try other bands, or give control points."
    )
