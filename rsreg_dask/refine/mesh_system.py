"""The banded linear system of one mesh: the cells' evidence plus a penalty on roughness."""

import functools
import math
from dataclasses import replace

import numpy as np

from rsreg_dask.geometry.compiled import compiled
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.remesh import design_matrix
from rsreg_dask.geometry.window import Window
from rsreg_dask.refine.banded import solve_in_place
from rsreg_dask.refine.mesh_evidence import Evidence

_CORRELATION_LENGTH = 200.0  # px: beyond this, gaps are bridged by plain bending alone
_ANCHOR_ERROR, _ANCHOR_SPAN = 3.0, 64  # px: how far off the anchor is, anew over each such span


class MeshSystem:
    """The evidence summed onto the nodes of one mesh, by a few matrix products.

    A stencil `[down, row, reach + across, column]` couples the node (row, column) with the node
    `down` rows below it and `across` columns to its right.
    """

    def __init__(self, evidence: Evidence, window: Window, spacing: int, anchor: Mesh) -> None:
        nodes = Mesh.zeros(window, spacing)
        self._anchor = replace(nodes, coefficients=anchor.on_grid(*nodes.node_axes()))
        # In its own gaps the anchor is off by about as much as the relief that it shows.
        relief = anchor.coefficients - _affine_part(anchor).coefficients
        error = max(_ANCHOR_ERROR, math.sqrt(np.square(relief).sum(axis=0).mean()))
        self._ridge = (spacing / _ANCHOR_SPAN / error) ** 2
        across = design_matrix(nodes, evidence.xs, axis=0)
        down = design_matrix(nodes, evidence.ys, axis=1)
        pairs_across = (across[:, None] * _shifted(across, 3)).reshape(len(across), -1)
        pairs_down = (down[:, None] * _shifted(down, 3)[:, 3:]).reshape(len(down), -1)
        sums = pairs_down.T @ evidence.precision @ pairs_across
        self._stencils = sums.reshape(3, 4, down.shape[1], 7, across.shape[1])
        # Solved for the departure from an affine field, on which the penalty's huge terms cancel.
        self._trend = _affine_part(self._anchor)
        off_trend = self._anchor.coefficients - self._trend.coefficients
        at_cells = self._trend.on_grid(evidence.xs, evidence.ys)
        left = evidence.pull - evidence.times(at_cells)
        self._right = (down.T @ left @ across + self._ridge * off_trend).transpose(1, 2, 0).ravel()
        self._trend_misfit = self._ridge * np.sum(off_trend**2)
        self._trend_misfit -= np.sum(at_cells * (left + evidence.pull))

    def solve(self, stiffness: float, order: int) -> tuple[Mesh, float]:
        """The mesh, and -2 log of the marginal likelihood up to a constant."""
        trend = self._trend
        _, rows, columns = trend.coefficients.shape
        weight = stiffness * trend.spacing ** (2 - 2 * order)
        penalty, prior = _penalty(rows, columns, order, trend.spacing)
        band = _band(self._stencils, weight * penalty, self._ridge)
        change = self._right.copy()
        posterior = solve_in_place(band, change)
        if posterior is None:  # too stiff for float64
            return self._anchor, math.inf
        prior += 2 * (rows * columns - 3) * math.log(weight)
        cost = self._trend_misfit - change @ self._right + posterior - prior
        coefficients = trend.coefficients + change.reshape(rows, columns, 2).transpose(2, 0, 1)
        return replace(trend, coefficients=coefficients), float(cost)


def _shifted(matrix: np.ndarray, reach: int) -> np.ndarray:
    """`[i, reach + by, j]` is `matrix[i, j + by]`, or zero where there is none."""
    padded = np.zeros((len(matrix), matrix.shape[1] + 2 * reach))
    padded[:, reach:-reach] = matrix
    return np.lib.stride_tricks.sliding_window_view(padded, matrix.shape[1], axis=1)


def _affine_part(mesh: Mesh) -> Mesh:
    xs, ys = (axis - axis.mean() for axis in mesh.node_axes())
    values = mesh.coefficients
    slope_x, slope_y = values.mean(axis=1) @ xs / (xs @ xs), values.mean(axis=2) @ ys / (ys @ ys)
    plane = slope_x[:, None, None] * xs + slope_y[:, None, None] * ys[:, None]
    return replace(mesh, coefficients=plane + values.mean(axis=(1, 2), keepdims=True))


@functools.lru_cache(64)
def _penalty(rows: int, columns: int, order: int, spacing: float) -> tuple[np.ndarray, float]:
    """A Matern-like stencil that leaves affine fields free, and its log determinant beside them."""

    def diagonals(count: int, degree: int) -> np.ndarray:
        differences = np.diff(np.eye(count), degree, axis=0)
        return np.diagonal(_shifted(differences.T @ differences, order), axis1=0, axis2=2)

    stencil = np.zeros((order + 1, rows, 2 * order + 1, columns))
    for degree in range(2, order + 1):
        share = math.comb(order, degree) * (spacing / _CORRELATION_LENGTH) ** (2 * (order - degree))
        for in_y in range(degree + 1):
            along_y, along_x = diagonals(rows, in_y)[order:], diagonals(columns, degree - in_y)
            stencil += share * math.comb(degree, in_y) * np.multiply.outer(along_y, along_x)
    pinned = stencil.copy()
    pinned[0, [0, 0, -1], order, [0, -1, 0]] += 1  # three corners fix an affine field
    band = _band(np.zeros((3, 4, rows, 7, columns)), pinned, 0.0)
    log_determinant = solve_in_place(band, np.zeros(len(band)))
    assert log_determinant is not None
    return stencil, log_determinant


@compiled
def _band(stencils: np.ndarray, penalty: np.ndarray, ridge: float) -> np.ndarray:
    """The band of the matrix, with the unknowns ordered by row, column, then component."""
    _, rows, _, columns = penalty.shape
    order = len(penalty) - 1
    band = np.zeros((2 * rows * columns, 2 * max(order, 3) * columns + 8))
    for row in range(rows):
        for column in range(columns):
            x = 2 * (row * columns + column)
            band[x, 0] = band[x + 1, 0] = ridge
            for down in range(order + 1):
                # No difference reaches further than its order, along both axes together.
                for across in range(down - order if down else 0, order - down + 1):
                    at = 2 * (down * columns + across)
                    band[x, at] += penalty[down, row, order + across, column]
                    band[x + 1, at] += penalty[down, row, order + across, column]
            for down in range(4):
                for across in range(-3 if down else 0, 4):
                    at = 2 * (down * columns + across)
                    band[x, at] += stencils[0, down, row, 3 + across, column]
                    band[x + 1, at] += stencils[2, down, row, 3 + across, column]
                    band[x, at + 1] += stencils[1, down, row, 3 + across, column]
                    if at:
                        band[x + 1, at - 1] += stencils[1, down, row, 3 + across, column]
    return band
