"""Judging an estimate: its quality figures, or its refusal."""

import math

import numpy as np
import pandas as pd

from rsreg_dask.errors import NoMatchError
from rsreg_dask.estimation.engine import Estimate
from rsreg_dask.geometry.cells import Cells
from rsreg_dask.geometry.mapping import Mapping
from rsreg_dask.geometry.warp import enlargement, project
from rsreg_dask.quality.bridging import bridging_errors
from rsreg_dask.quality.extrapolation import extrapolation_errors
from rsreg_dask.quality.held_out import misses
from rsreg_dask.quality.metrics import ce90, rmse
from rsreg_dask.quality.record import Quality
from rsreg_dask.tiling.audit import audit

_FEATURELESS = 0.3  # of the roughness that supported ground has
_UNFOLLOWED = 2.0  # px, well beyond the scatter of control points


def evidence_of(estimate: Estimate) -> Cells:
    """The support in reference pixels; NaN where the scenes have no valid pixels in common."""
    support = estimate.support.enlarged(estimate.pair.factor)
    shared = np.isfinite(estimate.placement.texture.at(support.centres, outside=1))
    values = np.where(shared | (support.values > 0.5), support.values, np.nan)
    return Cells(values.astype(np.float32), support.extent, support.size)


def judge(estimate: Estimate, evidence: Cells, max_error: float, metres: float | None) -> Quality:
    """`metres` is the size of a reference pixel. Raises `NoMatchError` for a doubtful result."""
    pair, correction = estimate.pair, estimate.correction
    kept = estimate.matches[estimate.rejected_by == ""]
    _check_against_start(estimate, max_error)
    seen = audit(pair, correction, estimate.extent, kept.reference)
    # Filters can keep just the points that suit the model, so the fresh look counts if it is worse.
    measured = [errors for errors in (estimate.held_out, seen.offsets) if len(errors)]
    # Neither sees ground that lies beyond their short search, though the control points may.
    missed = np.hypot(*misses(correction, kept).T)
    if np.median(missed) > _UNFOLLOWED:
        measured.append(missed)
    errors = _with_bridging(max(measured, key=rmse, default=np.empty(0)), estimate, evidence)
    if rmse(errors) > max_error:
        raise NoMatchError(
            f"The best fit is still off by about {rmse(errors):.1f} px, more than the "
            f"{max_error:g} px allowed. Try the method auto or a more flexible model, or raise "
            "the pipeline's max_error to accept it."
        )
    errors, metres = errors * pair.factor, math.nan if metres is None else metres
    shared = np.isfinite(evidence.values)
    places = evidence.centres[shared] if shared.any() else evidence.extent.lattice(8)
    places = places[:: max(len(places) // 200_000, 1)]
    shift = np.hypot(*(pair.to_reference(correction)(places) - places).T)
    return Quality(
        rmse=rmse(errors),
        ce90=ce90(errors),
        rmse_metres=rmse(errors) * metres,
        ce90_metres=ce90(errors) * metres,
        cc_before=seen.before.cc,
        cc_after=seen.after.cc,
        nmi_before=seen.before.nmi,
        nmi_after=seen.after.nmi,
        points_found=len(estimate.matches),
        points_kept=len(kept),
        coverage=float(np.mean(evidence.values[shared] >= 0.5)) if shared.any() else 0.0,
        mean_shift=float(shift.mean()),
        largest_shift=float(shift.max()),
    )


def point_table(estimate: Estimate, prior: Mapping) -> pd.DataFrame:
    """The control points in the scenes' own pixels."""
    matches, factor = estimate.matches, estimate.pair.factor
    reference = project(enlargement(factor), matches.reference)
    sensed = prior(project(enlargement(factor), matches.sensed))
    return pd.DataFrame(
        {
            "x_ref": reference[:, 0],
            "y_ref": reference[:, 1],
            "x_sen": sensed[:, 0],
            "y_sen": sensed[:, 1],
            "score": matches.score.astype(float),
            "residual": factor * np.hypot(*misses(estimate.correction, matches).T),
            "kept": estimate.rejected_by == "",
            "rejected_by": estimate.rejected_by,
        }
    )


def _with_bridging(measured: np.ndarray, estimate: Estimate, evidence: Cells) -> np.ndarray:
    """The errors over the whole overlap, less featureless ground, on which none can be seen."""
    texture = estimate.placement.texture.at(evidence.centres, outside=np.inf)
    supported = evidence.values >= 0.5
    seen = texture[supported & np.isfinite(texture)]
    if len(measured) == 0 or len(seen) == 0:
        return measured
    bridging = bridging_errors(estimate.correction.mesh, estimate.support, rmse(measured))
    beyond = extrapolation_errors(
        estimate.correction, estimate.support, estimate.verified.reference
    )
    bridging = np.fmax(bridging, beyond)
    bridging = bridging[supported | (texture >= _FEATURELESS * np.median(seen))]
    count = max(len(measured), len(bridging))
    return np.hypot(np.resize(measured, count), np.resize(bridging, count))


def _check_against_start(estimate: Estimate, max_error: float) -> None:
    """A fit to false or one-sided points leaves the matches that verified the start behind."""
    if len(estimate.verified) == 0:
        return
    off = rmse(np.hypot(*misses(estimate.correction, estimate.verified).T))
    if not off <= max_error + estimate.placement.factor / estimate.pair.factor:
        raise NoMatchError(
            f"The scenes were placed roughly, but the fitted model misses the matches that "
            f"confirmed this by {off:.1f} px. Try the method auto or a more flexible model, or "
            "raise the pipeline's max_error to accept it."
        )
