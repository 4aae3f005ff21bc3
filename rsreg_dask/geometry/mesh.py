"""A smooth displacement field, held as a uniform cubic B-spline."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rsreg_dask.geometry.compiled import compiled
from rsreg_dask.geometry.window import Window


@dataclass(frozen=True, eq=False)
class Mesh:
    """A displacement (dx, dy) at every point.

    `coefficients` is `(2, rows, columns)`, and node (0, 0) lies at `origin`. The field is defined
    from the second node to the second last, and keeps its edge value beyond them.
    """

    coefficients: np.ndarray
    origin: tuple[float, float]
    spacing: float

    @classmethod
    def zeros(cls, extent: Window, spacing: float) -> Self:
        rows, columns = (max(math.ceil((side - 1) / spacing), 1) + 3 for side in extent.shape)
        origin = extent.left - spacing, extent.top - spacing
        return cls(np.zeros((2, rows, columns)), origin, float(spacing))

    @classmethod
    def from_grid_function(
        cls, field: Callable[[np.ndarray, np.ndarray], np.ndarray], extent: Window, spacing: float
    ) -> Self:
        """Approximate `field(xs, ys) -> (2, len(ys), len(xs))`; cubic polynomials are exact.

        The field is sampled up to three spacings beyond the extent.
        """
        mesh = cls.zeros(extent, spacing)
        values = field(*mesh.node_axes(padding=1))
        values = (8 * values[:, 1:-1] - values[:, :-2] - values[:, 2:]) / 6
        values = (8 * values[..., 1:-1] - values[..., :-2] - values[..., 2:]) / 6
        return replace(mesh, coefficients=values)

    @classmethod
    def from_function(
        cls, field: Callable[[np.ndarray], np.ndarray], extent: Window, spacing: float
    ) -> Self:
        """As `from_grid_function`, for a field from `(N, 2)` points to `(N, 2)` displacements."""

        def on_grid(xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
            points = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
            return np.ascontiguousarray(field(points).T).reshape(2, len(ys), len(xs))

        return cls.from_grid_function(on_grid, extent, spacing)

    def node_axes(self, padding: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The x of every column of nodes and the y of every row."""
        _, rows, columns = self.coefficients.shape
        return (
            self.origin[0] + self.spacing * np.arange(-padding, columns + padding),
            self.origin[1] + self.spacing * np.arange(-padding, rows + padding),
        )

    def __call__(self, xy: np.ndarray) -> np.ndarray:
        """The `(N, 2)` displacements at `(N, 2)` points."""
        nodes = np.ascontiguousarray((xy - np.array(self.origin)) / self.spacing, dtype=float)
        return _at_points(np.ascontiguousarray(self.coefficients, dtype=float), nodes)

    def on_grid(self, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """The `(2, len(ys), len(xs))` displacements at every pairing of an x with a y."""
        if not (len(xs) and len(ys)):
            return np.zeros((2, len(ys), len(xs)))
        return _along_y(*self.along_x(xs, ys))

    def along_x(self, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first half of `on_grid`: the rows of nodes at every x, and the `basis` of each y."""
        columns, across = self.basis(xs, axis=0)
        rows, down = self.basis(ys, axis=1)
        top, left = rows.min(), columns.min()
        used = self.coefficients[:, top : rows.max() + 4, left : columns.max() + 4]
        return _along_x(np.array(used, float, order="C"), columns - left, across), rows - top, down

    def basis(self, positions: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Along x (axis 0) or y (1): each position's first node, and the weights of its four."""
        nodes = (np.asarray(positions, dtype=float) - self.origin[axis]) / self.spacing
        return _basis(nodes, self.coefficients.shape[2 - axis])

    def cropped(self, window: Window) -> Self:
        """Only the nodes that act on the window; within it the field is unchanged."""
        (left, right), _ = self.basis(np.array([window.left - 1, window.right]), axis=0)
        (top, bottom), _ = self.basis(np.array([window.top - 1, window.bottom]), axis=1)
        origin = self.origin[0] + left * self.spacing, self.origin[1] + top * self.spacing
        part = self.coefficients[:, top : bottom + 4, left : right + 4].copy()
        return type(self)(part, (float(origin[0]), float(origin[1])), self.spacing)

    def rescaled(self, scale: float, offset: np.ndarray | tuple[float, float]) -> Self:
        """The same field in the coordinates `scale * xy + offset`."""
        x, y = scale * np.array(self.origin) + offset
        return type(self)(self.coefficients * scale, (float(x), float(y)), self.spacing * scale)


@compiled
def spline_weights(t: float) -> tuple[float, float, float, float]:
    """The cubic B-spline's weights for the four nodes around a point `t` past the second."""
    s = 1 - t
    first, last = s * s * s / 6, t * t * t / 6
    second = 2 / 3 - t * t + 3 * last
    return first, second, 1 - first - second - last, last


@compiled
def _locate(node: float, count: int) -> tuple[int, float]:
    node = min(node, count - 2.0) if node > 1 else 1.0
    cell = min(int(node), count - 3)
    return cell - 1, node - cell


@compiled
def _basis(nodes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    first, weights = np.empty(len(nodes), np.int64), np.empty((len(nodes), 4))
    for n in range(len(nodes)):
        first[n], t = _locate(nodes[n], count)
        weights[n, 0], weights[n, 1], weights[n, 2], weights[n, 3] = spline_weights(t)
    return first, weights


@compiled
def _at_points(coefficients: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    result = np.empty((len(nodes), 2))
    for n in range(len(nodes)):
        left, tx = _locate(nodes[n, 0], coefficients.shape[2])
        top, ty = _locate(nodes[n, 1], coefficients.shape[1])
        across, down = spline_weights(tx), spline_weights(ty)
        dx = dy = 0.0
        for i in range(4):
            for j in range(4):
                dx += down[i] * across[j] * coefficients[0, top + i, left + j]
                dy += down[i] * across[j] * coefficients[1, top + i, left + j]
        result[n, 0], result[n, 1] = dx, dy
    return result


@compiled
def _along_x(coefficients: np.ndarray, columns: np.ndarray, across: np.ndarray) -> np.ndarray:
    wide = np.empty((2, coefficients.shape[1], len(columns)))
    for k in range(2):
        for i in range(coefficients.shape[1]):
            nodes, line = coefficients[k, i], wide[k, i]
            for x in range(len(columns)):
                total = 0.0
                for j in range(4):
                    total += across[x, j] * nodes[np.uint64(columns[x] + j)]
                line[x] = total
    return wide


@compiled
def _along_y(wide: np.ndarray, rows: np.ndarray, down: np.ndarray) -> np.ndarray:
    result = np.empty((2, len(rows), wide.shape[2]))
    for k in range(2):
        for y in range(len(rows)):
            a, b = wide[k, rows[y]], wide[k, rows[y] + 1]
            c, d = wide[k, rows[y] + 2], wide[k, rows[y] + 3]
            wa, wb, wc, wd = down[y, 0], down[y, 1], down[y, 2], down[y, 3]
            line = result[k, y]
            for x in range(len(line)):
                line[x] = wa * a[x] + wb * b[x] + wc * c[x] + wd * d[x]
    return result
