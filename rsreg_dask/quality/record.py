"""The figures by which a registration is judged."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quality:
    """How far to trust a registration. A figure that could not be measured is NaN.

    Attributes
    ----------
    rmse, ce90
        The error at places that the fit had not seen, in reference pixels. It includes the
        noise of measuring there, so it tends to overstate the true error.
    rmse_metres, ce90_metres
        The same on the ground, where the reference is georeferenced.
    cc_before, cc_after, nmi_before, nmi_after
        Correlation coefficient and normalised mutual information of the matched bands, placed by
        georeferencing alone and then registered. Large scenes are sampled.
    points_found, points_kept
        Control points before and after the filters.
    coverage
        The share of the valid overlap where the result rests on evidence.
    mean_shift, largest_shift
        The size of the correction over the overlap, in reference pixels.
    """

    rmse: float
    ce90: float
    rmse_metres: float
    ce90_metres: float
    cc_before: float
    cc_after: float
    nmi_before: float
    nmi_after: float
    points_found: int
    points_kept: int
    coverage: float
    mean_shift: float
    largest_shift: float
