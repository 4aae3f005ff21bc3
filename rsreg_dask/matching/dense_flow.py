"""A quick, smooth displacement field through scattered offsets, to guide the next search."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from rsreg_dask.features.orientation import as_channels, as_field

_DOUBT = 0.3  # the weight, in points, of the belief that nothing remains to be explained


@dataclass(frozen=True, eq=False)
class Flow:
    """Displacements `(rows, columns, 2)` at nodes `spacing` apart, the first at pixel (0, 0)."""

    nodes: np.ndarray
    spacing: float

    @classmethod
    def fit(cls, xy: np.ndarray, offset: np.ndarray, shape: tuple[int, ...], width: float) -> Self:
        """Gaussian averages of ever smaller width, down to `width` pixels, each of what is left.

        Gaps take the values around them, and far from every point the field fades to zero.
        """
        spacing = float(width)
        ys, xs = (spacing * np.arange(int(side / spacing) + 2) for side in shape)
        nodes = np.zeros((len(ys), len(xs), 2))
        for sigma in (4 * width, 2 * width, width, width):
            left = offset - cls(nodes, spacing)(xy)
            across = np.exp(-0.5 * np.minimum(((xy[:, :1] - xs) / sigma) ** 2, 100))
            down = np.exp(-0.5 * np.minimum(((xy[:, 1:] - ys) / sigma) ** 2, 100)).T
            weight = down @ across + _DOUBT
            for axis in (0, 1):
                nodes[..., axis] += (down * left[:, axis]) @ across / weight
        return cls(nodes, spacing)

    def __call__(self, xy: np.ndarray) -> np.ndarray:
        """The `(N, 2)` displacements at `(N, 2)` points, interpolated bilinearly."""
        last = np.array(self.nodes.shape[1::-1]) - 1
        at = (xy / self.spacing).clip(0, last)
        cell = np.minimum(at.astype(int), last - 1)
        (x, y), (u, v) = cell.T, (at - cell).T[..., None]
        upper = (1 - u) * self.nodes[y, x] + u * self.nodes[y, x + 1]
        lower = (1 - u) * self.nodes[y + 1, x] + u * self.nodes[y + 1, x + 1]
        return (1 - v) * upper + v * lower

    def positions(self, to_pixels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """`p + flow(p)` as float32 `(*shape, 2)`, on a grid that `to_pixels` scales and shifts."""
        weights, axes = [], []
        for axis, side in enumerate(shape[::-1]):
            axes.append(to_pixels[axis, axis] * np.arange(side) + to_pixels[axis, 2])
            count = self.nodes.shape[1 - axis]
            at = (axes[axis] / self.spacing).clip(0, count - 1)
            weights.append((1 - np.abs(at[:, None] - np.arange(count))).clip(0).astype(np.float32))
        x, y = (weights[1] @ self.nodes[..., k].astype(np.float32) @ weights[0].T for k in (0, 1))
        x += axes[0].astype(np.float32)
        y += axes[1].astype(np.float32)[:, None]
        return cv2.merge([x, y])


def pull(field: np.ndarray, positions: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """An orientation field at `matrix(positions)`; zero outside it."""
    positions = cv2.perspectiveTransform(positions, matrix)
    return as_field(cv2.remap(as_channels(field), positions, None, cv2.INTER_LINEAR))
