"""The smooth mesh that best explains the cells' evidence, and how smooth it should be."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.remesh import design_matrix
from rsreg_dask.geometry.window import Window
from rsreg_dask.refine.mesh_evidence import Evidence

SPACINGS = (64, 32, 16)

_CUTOFFS = 30 * 1.35 ** np.arange(17)  # px: the wavelengths from which the mesh follows the cells
_NODES_PER_WAVE = 2.5
_LOWEST_ORDER = 2
_CORRELATION_LENGTH = 200.0  # px: beyond this, gaps are bridged by plain bending alone
_ANCHOR_PRECISION = (3.0 * 64) ** -2  # the start is taken to be right within 3 px every 64 px
# In -2 log likelihood per cell. Errors that neighbouring cells share look like rough relief.
_GAIN_FOR_FINER, _GAIN_FOR_ROUGHER = 0.003, 0.015

Stencil = dict[tuple[int, int], np.ndarray]


@dataclass(frozen=True)
class Smoothness:
    """Node spacing; the order of the differences that are penalised; an index into the cutoffs."""

    spacing: int = SPACINGS[0]
    order: int = 4
    cutoff: int = 8


class MeshFit:
    """Fits meshes over `window`. Where there is no evidence, they drift back to `anchor`."""

    def __init__(self, evidence: Evidence, window: Window, anchor: Mesh) -> None:
        self._evidence, self._window, self._anchor = evidence, window, anchor
        cell_area = window.area / evidence.precision[0].size
        self.density = float(evidence.precision[::2].mean()) / cell_area
        self._systems: dict[int, _NormalEquations] = {}
        self._solved: dict[Smoothness, tuple[Mesh, float]] = {}

    def mesh(self, smoothness: Smoothness) -> Mesh:
        return self._solve(smoothness)[0]

    def likeliest(self, start: Smoothness) -> Smoothness:
        """The smoothness of the greatest marginal likelihood, by descent from `start`."""
        best = self._best_cutoff(start)
        while better := self._finer(best) or self._rougher(best):
            best = better
        return best

    def _finer(self, best: Smoothness) -> Smoothness | None:
        if best.spacing == SPACINGS[-1]:
            return None
        # Detail that this mesh cannot hold leaves no trace in its best cutoff, so it is probed for.
        cutoff = min(best.cutoff, _shortest_cutoff(best.spacing) + 1)
        finer = replace(best, spacing=best.spacing // 2, cutoff=cutoff)
        if best.cutoff > cutoff and not self._gains(finer, best, _GAIN_FOR_FINER):
            return None
        finer = self._best_cutoff(finer)
        return finer if self._gains(finer, best, _GAIN_FOR_FINER) else None

    def _rougher(self, best: Smoothness) -> Smoothness | None:
        if best.order == _LOWEST_ORDER or best.spacing == SPACINGS[0]:
            return None
        rougher = self._best_cutoff(replace(best, order=best.order - 1))
        return rougher if self._gains(rougher, best, _GAIN_FOR_ROUGHER) else None

    def _gains(self, new: Smoothness, old: Smoothness, per_cell: float) -> bool:
        margin = 10 + per_cell * np.count_nonzero(self._evidence.precision[0])
        return self._solve(new)[1] < self._solve(old)[1] - margin

    def _best_cutoff(self, best: Smoothness) -> Smoothness:
        first = best
        for direction in (-1, 1):
            while 0 <= best.cutoff + direction < len(_CUTOFFS):
                trial = replace(best, cutoff=best.cutoff + direction)
                if self._solve(trial)[1] >= self._solve(best)[1]:
                    break
                best = trial
            if best != first:
                break
        return best

    def _solve(self, smoothness: Smoothness) -> tuple[Mesh, float]:
        if smoothness not in self._solved:
            spacing, order = smoothness.spacing, smoothness.order
            if spacing not in self._systems:
                self._systems[spacing] = _NormalEquations(
                    self._evidence, self._window, spacing, self._anchor
                )
            stiffness = self.density * (_CUTOFFS[smoothness.cutoff] / (2 * np.pi)) ** (2 * order)
            self._solved[smoothness] = self._systems[spacing].solve(stiffness, order)
        return self._solved[smoothness]


def _shortest_cutoff(spacing: int) -> int:
    return int(np.searchsorted(_CUTOFFS, _NODES_PER_WAVE * spacing))


class _NormalEquations:
    """The evidence summed onto the nodes of one mesh, by a few matrix products."""

    def __init__(self, evidence: Evidence, window: Window, spacing: int, anchor: Mesh) -> None:
        nodes = Mesh.zeros(window, spacing)
        self._anchor = replace(nodes, coefficients=anchor.on_grid(*nodes.node_axes()))
        self._ridge = _ANCHOR_PRECISION * spacing**2
        across = design_matrix(self._anchor, evidence.xs, axis=0)
        down = design_matrix(self._anchor, evidence.ys, axis=1)
        pairs_across = np.hstack([across * _shifted(across, by) for by in range(-3, 4)])
        pairs_down = np.hstack([down * _shifted(down, by) for by in range(4)])
        sums = pairs_down.T @ evidence.precision @ pairs_across
        self._sums = sums.reshape(3, 4, down.shape[1], 7, across.shape[1])
        # Solved for the departure from an affine field, on which the penalty's huge terms cancel.
        self._trend = _affine_part(self._anchor)
        off_trend = self._anchor.coefficients - self._trend.coefficients
        pull = down.T @ evidence.plus(self._trend, -1).pull @ across + self._ridge * off_trend
        self._right = pull.transpose(1, 2, 0).ravel()
        at_cells = self._trend.on_grid(evidence.xs, evidence.ys)
        self._trend_misfit = np.sum(at_cells * (evidence.times(at_cells) - 2 * evidence.pull))
        self._trend_misfit += self._ridge * np.sum(off_trend**2)

    def solve(self, stiffness: float, order: int) -> tuple[Mesh, float]:
        """The mesh, and -2 log of the marginal likelihood up to a constant."""
        trend = self._trend
        _, rows, columns = trend.coefficients.shape
        weight = stiffness * trend.spacing ** (2 - 2 * order)
        penalty, log_determinant = _penalty(rows, columns, order, trend.spacing)
        band = self._band(penalty, weight, max(order, 3))
        try:
            factor = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        except LinAlgError:  # too stiff for float64
            return self._anchor, math.inf
        change = cho_solve_banded((factor, True), self._right, check_finite=False)
        prior = log_determinant + (rows * columns - 3) * math.log(weight)
        cost = self._trend_misfit - change @ self._right + 2 * (np.log(factor[0]).sum() - prior)
        coefficients = trend.coefficients + change.reshape(rows, columns, 2).transpose(2, 0, 1)
        return replace(trend, coefficients=coefficients), float(cost)

    def _band(self, penalty: Stencil, weight: float, reach: int) -> np.ndarray:
        """LAPACK's lower band, with the unknowns ordered by row, column, then component."""
        _, rows, columns = self._anchor.coefficients.shape
        band = np.zeros((rows, columns, 2, 2 * reach * columns + 8))
        band[..., 0] = self._ridge
        for (down, across), values in penalty.items():
            band[..., 2 * (down * columns + across)] += weight * values[..., None]
        for down in range(4):
            for across in range(-3 if down else 0, 4):
                xx, xy, yy = self._sums[:, down, :, across + 3]
                at = 2 * (down * columns + across)
                band[:, :, 0, at] += xx
                band[:, :, 1, at] += yy
                band[:, :, 0, at + 1] += xy
                if at:
                    band[:, :, 1, at - 1] += xy
        return band.reshape(2 * rows * columns, -1).T


def _shifted(matrix: np.ndarray, by: int) -> np.ndarray:
    """Column j holds column j + `by`, or zeros where there is none."""
    padded = np.pad(matrix, [(0, 0), (abs(by), abs(by))])
    return padded[:, abs(by) + by :][:, : matrix.shape[1]]


def _affine_part(mesh: Mesh) -> Mesh:
    xs, ys = (axis - axis.mean() for axis in mesh.node_axes())
    values = mesh.coefficients
    slope_x, slope_y = values.mean(axis=1) @ xs / (xs @ xs), values.mean(axis=2) @ ys / (ys @ ys)
    plane = slope_x[:, None, None] * xs + slope_y[:, None, None] * ys[:, None]
    return replace(mesh, coefficients=plane + values.mean(axis=(1, 2), keepdims=True))


@functools.lru_cache(64)
def _penalty(rows: int, columns: int, order: int, spacing: float) -> tuple[Stencil, float]:
    """A Matern-like penalty that leaves affine fields free, and its log determinant beside them."""

    def diagonals(count: int, degree: int) -> dict[int, np.ndarray]:
        differences = np.diff(np.eye(count), degree, axis=0)
        gram = differences.T @ differences
        offsets = [offset for offset in range(-degree, degree + 1) if abs(offset) < count]
        return {offset: np.diagonal(_shifted(gram, offset)) for offset in offsets}

    stencil: Stencil = {}
    for degree in range(2, order + 1):
        share = math.comb(order, degree) * (spacing / _CORRELATION_LENGTH) ** (2 * (order - degree))
        for in_y in range(degree + 1):
            for down, along_y in diagonals(rows, in_y).items():
                for across, along_x in diagonals(columns, degree - in_y).items():
                    if (down, across) >= (0, 0):
                        term = share * math.comb(degree, in_y) * np.outer(along_y, along_x)
                        stencil[down, across] = stencil.get((down, across), 0) + term
    band = np.zeros((rows, columns, order * columns + 1))
    for (down, across), values in stencil.items():
        band[..., down * columns + across] += values
    band[[0, 0, -1], [0, -1, 0], 0] += 1  # three pinned corners remove the affine fields
    factor = cholesky_banded(band.reshape(rows * columns, -1).T, lower=True)
    return stencil, 2 * float(np.log(factor[0]).sum())
