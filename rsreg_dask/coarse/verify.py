"""Grows a proposed start over the whole overlap, and decides whether it can be trusted."""

import math
from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from rsreg_dask.base.values import Matches, Overviews
from rsreg_dask.coarse.ambiguity import Bound, is_ambiguous
from rsreg_dask.coarse.grow import RADIUS, Fit, grow
from rsreg_dask.coarse.overlay import is_confined, without_shared_fill
from rsreg_dask.coarse.relief import follow_relief
from rsreg_dask.coarse.view import Viewer
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.models.matrix import residuals

#: Unrelated blocks agree this well once in ten to this power.
NEEDED_EVIDENCE = 7.0

_LEAST_MATCHES = 12
_NARROWEST_RADIUS = 3
_WIDESPREAD = 1 / 3
_MAJORITY = 0.6


@dataclass(frozen=True, eq=False)
class Verified:
    warp: Warp
    matches: Matches
    evidence: float


@dataclass(frozen=True)
class Rejected:
    """`final` says that no other proposal could fare better."""

    reason: str
    evidence: float = 0.0
    final: bool = False


def verify(
    overviews: Overviews, matrix: np.ndarray, rng: np.random.Generator
) -> Verified | Rejected:
    """Judge a matrix from reference to sensed overview pixels, which may be rough."""
    verdict = _verify(overviews, matrix, RADIUS, rng)
    if overviews.max_shift is not None and isinstance(verdict, Rejected):
        # Only a search narrower than its period can single out one repeat of a fine pattern.
        radius = max(math.ceil(overviews.max_shift) + 1, _NARROWEST_RADIUS)
        if radius < RADIUS and isinstance(
            narrow := _verify(overviews, matrix, radius, rng), Verified
        ):
            return narrow
    return verdict


def _verify(
    overviews: Overviews, matrix: np.ndarray, radius: int, rng: np.random.Generator
) -> Verified | Rejected:
    viewer = Viewer.of(overviews)
    fits = grow(viewer, matrix, radius, rng)
    if not fits:
        return Rejected("too few valid pixels would overlap")
    if not any(fit.blocks.tested for fit in fits):
        return Rejected("there is no texture to match")
    evidence = _strongest(fits)
    if evidence < NEEDED_EVIDENCE:
        reason = f"too few blocks agree (evidence {evidence:.1f}, {NEEDED_EVIDENCE:g} needed)"
        return Rejected(reason, evidence)
    if not any(map(_is_convincing, fits)):
        return Rejected(f"too small a part agrees (evidence {evidence:.1f})", evidence)
    fits = list(dropwhile(lambda fit: fit.evidence < NEEDED_EVIDENCE, fits))
    relief, last = follow_relief(viewer, fits, radius), fits[-1]
    if len(relief.matches) < _LEAST_MATCHES:
        return Rejected("the blocks that agree are too scattered", evidence)
    bound = None
    if overviews.max_shift is not None:
        shifts = residuals(
            np.eye(3) if overviews.guess is None else overviews.guess, relief.matches
        )
        if np.median(np.hypot(*shifts.T)) > overviews.max_shift + 0.5:
            return Rejected("the scenes match further apart than max_shift allows", evidence)
        bound = Bound(np.median(shifts, axis=0), overviews.max_shift)
    if is_confined(viewer, last.matrix, last.overlap, relief.matches):
        reason = (
            "only one spot, a strip or the rim agrees; if that is ground, give it as the region"
        )
        return Rejected(reason, evidence)
    if last.agrees.sum() < _MAJORITY * last.blocks.tested:
        masked = without_shared_fill(viewer, last.matrix)
        if masked and not any(map(_is_convincing, grow(masked, last.matrix, radius, rng))):
            return Rejected(
                "only the outline of a flat fill agrees; declare it as nodata", evidence
            )
    factors = [fit.blocks.factor for fit in fits if fit.evidence >= NEEDED_EVIDENCE]
    if is_ambiguous(viewer, relief, last.overlap, factors, bound):
        reason = "the pattern repeats, so that other shifts fit as well; bound them with max_shift"
        return Rejected(reason, evidence, final=True)
    warp = relief.as_warp(last.overlap, Window.of_shape(overviews.reference.shape))
    return Verified(warp, relief.matches, evidence)


def _is_convincing(fit: Fit) -> bool:
    """One like object, such as a stadium or a plaza, is no accident of chance, and yet no match."""
    widespread = fit.agrees.sum() >= _WIDESPREAD * fit.blocks.tested
    return fit.evidence >= (1 if widespread else 2) * NEEDED_EVIDENCE


def _strongest(fits: list[Fit]) -> float:
    return max((fit.evidence for fit in fits), default=0.0)
