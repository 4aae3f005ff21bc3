"""A chain of warps: evaluated on grids, and cut down to what one tile needs."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rsreg_dask.geometry.compiled import compiled
from rsreg_dask.geometry.sampling import Kernel, sample
from rsreg_dask.geometry.warp import Warp, project
from rsreg_dask.geometry.window import Window

_FAR = 2.0**40
_STRIP_PIXELS = 2**16  # positions for this many pixels stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Mapping:
    """Warps applied in order."""

    steps: tuple[Warp, ...]

    @classmethod
    def of(cls, *steps: Warp | np.ndarray) -> Self:
        """Chain warps and 3x3 matrices, merging those that need no pass of their own."""
        merged: list[Warp] = []
        for step in steps:
            warp = step if isinstance(step, Warp) else Warp(step)
            if merged and warp.mesh is None:
                merged[-1] = merged[-1].then(warp.matrix)
            elif merged and _only_scales_and_shifts(merged[-1]):
                merged[-1] = warp.after(merged[-1].matrix)
            else:
                merged.append(warp)
        return cls(tuple(merged))

    def __call__(self, xy: np.ndarray) -> np.ndarray:
        for step in self.steps:
            xy = step(xy)
        return xy

    def invert(self, xy: np.ndarray) -> np.ndarray:
        for step in reversed(self.steps):
            xy = step.invert(xy)
        return xy

    def jacobian(self, xy: np.ndarray) -> np.ndarray:
        """`(N, 2, 2)`: how far the result moves for a step in x (column 0) and y (column 1)."""
        return np.stack([self(xy + half) - self(xy - half) for half in np.eye(2) / 2], axis=-1)

    def scale(self, window: Window) -> float:
        """The typical length, after mapping, of one pixel of the window."""
        areas = np.abs(np.linalg.det(self.jacobian(window.lattice(5))))
        return float(np.sqrt(np.nanmedian(areas)))

    def preimage(self, target: Window, near: Window) -> Window:
        """The pixels that map into `target`; `near` where they are unbounded."""
        corners = target.corners + 0.499 * np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]])
        xs, ys = np.linspace(corners[0], corners[3], 17).T
        points = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
        for step in reversed(self.steps):
            depth = points @ np.linalg.inv(step.matrix)[2, :2] + np.linalg.inv(step.matrix)[2, 2]
            points = step.invert(points)
            points = points[np.isfinite(points).all(axis=1)]
            if len(points) == 0 or depth.min() <= 0 <= depth.max():
                return near
        return Window.around(np.floor(points.clip(-_FAR, _FAR) + 0.5))

    def on_grid(self, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """The `(2, len(ys), len(xs))` images of every pairing of an x with a y. Exact."""
        first, *rest = self.steps
        shape = (2, len(ys), len(xs))
        moved = np.zeros(shape) if first.mesh is None else first.mesh.on_grid(xs, ys)
        _project_grid(
            np.array(first.matrix, float), np.array(xs, float), np.array(ys, float), moved
        )
        if rest:
            moved = Mapping(tuple(rest))(moved.reshape(2, -1).T).T.reshape(shape)
        return moved

    def pull(self, image: np.ndarray, window: Window, kernel: Kernel = "cubic") -> np.ndarray:
        """The image that `window` sees through this mapping; NaN outside `image`."""
        result = np.empty(window.shape, image.dtype)
        image = np.ascontiguousarray(image)
        for strip in strips(window):
            x, y = self.on_grid(*strip.axes)
            result[strip.relative_to(window).slices] = sample(image, x, y, kernel)
        return result

    def restricted(self, window: Window) -> tuple[Self, Window]:
        """The part of the mapping that acts on `window`, and a window that holds all its image.

        A B-spline stays within the range of its coefficients, so the bound covers the interior.
        """
        steps = []
        for step in self.steps:
            corners = window.corners
            if step.mesh is not None:
                mesh = step.mesh.cropped(window)
                step = Warp(step.matrix, mesh)
                low, high = mesh.coefficients.min(axis=(1, 2)), mesh.coefficients.max(axis=(1, 2))
                corners = Window.around(np.array([corners[0] + low, corners[3] + high])).corners
            steps.append(step)
            depth = corners @ step.matrix[2, :2] + step.matrix[2, 2]
            crosses_horizon = depth.min() <= 0 <= depth.max()
            corners = project(step.matrix, corners)
            if crosses_horizon:
                corners = np.array([[-_FAR, -_FAR], [_FAR, _FAR]])
            window = Window.around(corners.clip(-_FAR, _FAR))
        return type(self)(tuple(steps)), window


def reduction_for(scale: float) -> int:
    """By what whole factor to reduce an image that is sampled every `scale` pixels."""
    return max(int(scale + 0.25), 1)


def strips(window: Window) -> list[Window]:
    """The window, cut into runs of rows small enough to work on in the processor's cache."""
    width = max(window.shape[1], 1)
    return list(window.split(max(_STRIP_PIXELS // width, 1), width))


def _only_scales_and_shifts(warp: Warp) -> bool:
    (a, b, _), (c, d, _), last_row = warp.matrix
    return warp.mesh is None and a == d > 0 and b == c == 0 and tuple(last_row) == (0, 0, 1)


@compiled
def _project_grid(matrix: np.ndarray, xs: np.ndarray, ys: np.ndarray, moved: np.ndarray) -> None:
    a, b, c = matrix[0, 0], matrix[0, 1], matrix[0, 2]
    d, e, f = matrix[1, 0], matrix[1, 1], matrix[1, 2]
    g, h, i = matrix[2, 0], matrix[2, 1], matrix[2, 2]
    for row in range(len(ys)):
        across, down, row_y = moved[0, row], moved[1, row], ys[row]
        for column in range(len(xs)):
            x, y = xs[column] + across[column], row_y + down[column]
            scale = 1 / (g * x + h * y + i)
            across[column] = (a * x + b * y + c) * scale
            down[column] = (d * x + e * y + f) * scale
