"""A global polynomial."""

import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Model
from rsreg_dask.base.values import Matches
from rsreg_dask.errors import DegeneratePointsError
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.models.matrix import Affine, check_points, residuals

_CELLS = 64  # along the longer side of the mesh
_FURTHEST = 1.5  # from the points' centre, in half widths of their bounding box


class Polynomial(Model):
    """Each sensed coordinate is a polynomial of total degree `degree` in x and y.

    From a quarter of the points' width beyond them, only the affine part goes on growing.
    """

    name = "polynomial"
    is_global = True

    degree: int = Field(default=2, ge=1, le=5)

    def fit(self, matches: Matches, extent: Window) -> Warp:
        for xy in (matches.reference, matches.sensed):
            check_points(self.name, xy, term_count(self.degree))
        matrix = Affine().estimate(matches.reference, matches.sensed)
        terms = monomials(matches.reference, matches.reference, self.degree)
        coefficients, _, rank, _ = np.linalg.lstsq(terms, residuals(matrix, matches), rcond=1e-8)
        if rank < len(coefficients):
            raise DegeneratePointsError(
                f"The control points lie on one curve, so they do not fix a polynomial of degree "
                f"{self.degree}. Give points off that curve, or choose a lower degree."
            )
        mesh = Mesh.from_function(
            lambda xy: monomials(xy, matches.reference, self.degree) @ coefficients,
            extent,
            max(*extent.shape, _CELLS) / _CELLS,
        )
        return Warp(matrix, mesh)


def term_count(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


def monomials(xy: np.ndarray, fitted: np.ndarray, degree: int) -> np.ndarray:
    """The `(N, terms)` powers of `xy`, scaled to the bounding box of the points `fitted`."""
    low, high = fitted.min(axis=0), fitted.max(axis=0)
    x, y = ((2 * xy - low - high) / np.maximum(high - low, 1e-9)).clip(-_FURTHEST, _FURTHEST).T
    return np.column_stack([x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)])
