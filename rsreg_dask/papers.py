"""The five published methods, each as a pipeline with its paper's defaults."""

from rsreg_dask import stages
from rsreg_dask.pipeline import Pipeline

_BY_SIFT = stages.SiftSearch(), stages.Georeferencing()

PUBLISHED = {
    "bwp-ois": Pipeline(
        coarse=_BY_SIFT,
        detector=stages.Sift(),
        matcher=stages.RatioTest(),
        filters=(stages.Ransac(),),
        model=stages.Bwp(),
        refinement=stages.Ois(),
        resampling="bilinear",
    ),
    "mgmm": Pipeline(
        coarse=(stages.MixtureSearch(), *_BY_SIFT),
        detector=stages.Sift(),
        matcher=stages.Mgmm(),
        model=stages.ThinPlateSpline(),
        resampling="cubic",
    ),
    "harris-tar": Pipeline(
        coarse=_BY_SIFT,
        detector=stages.HarrisSift(),
        matcher=stages.RatioTest(search="kd-tree"),
        filters=(stages.KnnTar(),),
        model=stages.Affine(),
        resampling="bilinear",
    ),
    "dispersion": Pipeline(
        coarse=_BY_SIFT,
        detector=stages.Harris(),
        matcher=stages.Correlation(),
        filters=(stages.IteratedLeastSquares(), stages.Dispersion()),
        model=stages.Polynomial(),
    ),
    "arrsi": Pipeline(
        coarse=(stages.PhaseSearch(), stages.Georeferencing()),
        detector=stages.PhaseCorners(),
        matcher=stages.AdaptiveSearch(),
        filters=(stages.Mdsac(),),
        model=stages.Affine(),
        search_margin=0.1,
    ),
}
