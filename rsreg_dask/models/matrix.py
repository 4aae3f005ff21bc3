"""Global models that one 3x3 matrix holds."""

from abc import abstractmethod
from contextlib import suppress
from typing import ClassVar

import numpy as np

from rsreg_dask.base.stage import Model
from rsreg_dask.base.values import Matches
from rsreg_dask.errors import DegeneratePointsError
from rsreg_dask.geometry.warp import Warp, project, scaling, translation
from rsreg_dask.geometry.window import Window

_THINNEST_SPREAD = 1e-3  # across the points' main axis, relative to the spread along it
_MOST_FORESHORTENING = 4.0


def check_points(name: str, xy: np.ndarray, needed: int) -> None:
    """Raise unless `needed` of the points are distinct and, if that is over two, off one line."""
    distinct = len(np.unique(xy[: 8 * needed], axis=0))
    if distinct < needed:
        distinct = len(np.unique(xy, axis=0))
    if distinct < needed:
        duplicates = f" among {len(xy)}" if distinct < len(xy) else ""
        raise DegeneratePointsError(
            f"The {name} model needs {needed} distinct control points, but there are "
            f"{distinct}{duplicates}. Give more points, or choose a simpler model."
        )
    if needed > 2:
        centred = xy - xy.mean(axis=0)
        across, along = np.linalg.eigvalsh(centred.T @ centred)
        if across <= _THINNEST_SPREAD**2 * along:
            raise DegeneratePointsError(
                f"The control points are collinear, so they do not fix the {name} model. "
                "Give points off that line, or choose a simpler model."
            )


def normalising_matrix(xy: np.ndarray) -> np.ndarray:
    """Hartley's normalisation: centred, at a mean distance of sqrt(2) from the origin."""
    centre = xy.mean(axis=0)
    scale = np.sqrt(2) / np.hypot(*(xy - centre).T).mean()
    return scaling(scale, -scale * centre)


def dlt_rows(reference: np.ndarray, sensed: np.ndarray) -> np.ndarray:
    """Each pair's two rows of the direct linear transformation: `(..., 2, 9)`."""
    point = np.concatenate([reference, np.ones_like(reference[..., :1])], axis=-1)
    rows = np.zeros((*reference.shape[:-1], 2, 9))
    rows[..., 0, 0:3] = rows[..., 1, 3:6] = point
    rows[..., 6:9] = -sensed[..., :, None] * point[..., None, :]
    return rows


def residuals(matrix: np.ndarray, matches: Matches) -> np.ndarray:
    """The `(N, 2)` displacements, in reference pixels, that `matrix` leaves unexplained."""
    return project(np.linalg.inv(matrix), matches.sensed) - matches.reference


class MatrixModel(Model):
    """A global model, which robust estimators can fit to `sample_size` points."""

    is_global = True
    sample_size: ClassVar[int]

    def fit(self, matches: Matches, extent: Window) -> Warp:
        return Warp(self.estimate(matches.reference, matches.sensed))

    def estimate(
        self, reference: np.ndarray, sensed: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """The least-squares matrix; `weights` multiply the squared residuals."""
        for xy in (reference, sensed):
            check_points(self.name, xy, self.sample_size)
        weights = np.ones(len(reference)) if weights is None else weights
        return self._solve(reference, sensed, weights / weights.sum())

    @abstractmethod
    def _solve(self, reference: np.ndarray, sensed: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """As `estimate`, for checked points and weights that sum to one."""

    def through_samples(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The `(B, 3, 3)` matrices through `(B, sample_size, 2)` points; NaN where degenerate."""
        with np.errstate(divide="ignore", invalid="ignore"):
            start, end = _frames(source), _frames(target)
            usable = np.isfinite(start + end).all(axis=(1, 2))
            usable &= (np.abs(np.linalg.det(start)) > 1e-6) & (np.abs(np.linalg.det(end)) > 1e-6)
        matrices = np.full(start.shape, np.nan)
        matrices[usable] = end[usable] @ np.linalg.inv(start[usable])
        return matrices


def _frames(samples: np.ndarray) -> np.ndarray:
    """Matrices that take fixed standard points to each sample of one to four points.

    A shift or a similarity is the affine map through a right triangle built on its sample.
    """
    if samples.shape[1] == 1:
        samples = samples + np.array([[0, 0], [1, 0]])
    if samples.shape[1] == 2:
        normal = (samples[:, 1:] - samples[:, :1])[..., ::-1] * [-1, 1]
        samples = np.concatenate([samples, samples[:, :1] + normal], axis=1)
    points = np.concatenate([samples, np.ones_like(samples[..., :1])], axis=-1)
    corners = points[:, :3]
    if samples.shape[1] == 4:
        # Scaled by the fourth point's barycentric coordinates, so that they sum to it.
        opposite = np.cross(np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1))
        areas = (opposite * points[:, 3:]).sum(axis=-1, keepdims=True)
        corners = corners * areas / areas.sum(axis=1, keepdims=True)
    return corners.swapaxes(1, 2)


class Translation(MatrixModel):
    """A shift."""

    name = "translation"
    sample_size = 1

    def _solve(self, reference: np.ndarray, sensed: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return translation(weights @ (sensed - reference))


class Similarity(MatrixModel):
    """A shift, a rotation and one scale."""

    name = "similarity"
    sample_size = 2

    def _solve(self, reference: np.ndarray, sensed: np.ndarray, weights: np.ndarray) -> np.ndarray:
        source, target = reference @ [1, 1j], sensed @ [1, 1j]
        centred = source - weights @ source
        turn = weights @ (centred.conj() * target) / (weights @ np.abs(centred) ** 2)
        shift = weights @ (target - turn * source)
        return np.array(
            [[turn.real, -turn.imag, shift.real], [turn.imag, turn.real, shift.imag], [0, 0, 1]]
        )


class Affine(MatrixModel):
    """Six parameters: parallel lines stay parallel."""

    name = "affine"
    sample_size = 3

    def _solve(self, reference: np.ndarray, sensed: np.ndarray, weights: np.ndarray) -> np.ndarray:
        source, target = weights @ reference, weights @ sensed
        root = np.sqrt(weights)[:, None]
        linear = np.linalg.lstsq(root * (reference - source), root * (sensed - target))[0].T
        return np.vstack([np.column_stack([linear, target - linear @ source]), [0, 0, 1]])


class Projective(MatrixModel):
    """A homography, by the normalised direct linear transformation."""

    name = "projective"
    sample_size = 4

    def _solve(self, reference: np.ndarray, sensed: np.ndarray, weights: np.ndarray) -> np.ndarray:
        source, target = normalising_matrix(reference), normalising_matrix(sensed)
        rows = dlt_rows(project(source, reference), project(target, sensed))
        rows = (rows * np.sqrt(weights)[:, None, None]).reshape(-1, 9)
        values, vectors = np.linalg.eigh(rows.T @ rows)
        matrix = vectors[:, 0].reshape(3, 3)
        if values[1] < 1e-12 * values[-1] or abs(np.linalg.det(matrix)) < 1e-9:
            raise DegeneratePointsError(
                "Too many of the control points are collinear to fix the projective model. "
                "Give points off that line, or choose a simpler model."
            )
        # Scaled so that the homogeneous weight is one at the points' centre, where it is safe.
        return np.linalg.inv(target) @ (matrix / matrix[2, 2]) @ source


MATRIX_MODELS: dict[str, MatrixModel] = {
    model.name: model() for model in (Translation, Similarity, Affine, Projective)
}


def trend(name: str, matches: Matches, extent: Window, needed: int = 4) -> np.ndarray:
    """The global part of the local model `name`, which needs `needed` points.

    A homography, unless its horizon would come near `extent`: then an affine map.
    """
    for xy in (matches.reference, matches.sensed):
        check_points(name, xy, needed)
    with suppress(DegeneratePointsError):
        matrix = Projective().estimate(matches.reference, matches.sensed)
        depth = extent.corners @ matrix[2, :2] + matrix[2, 2]
        if depth.min() > depth.max() / _MOST_FORESHORTENING:
            return matrix
    return Affine().estimate(matches.reference, matches.sensed)
