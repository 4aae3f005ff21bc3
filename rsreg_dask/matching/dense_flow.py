"""A quick, smooth displacement field through scattered offsets, to guide the next search."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from rsreg_dask.features.orientation import as_channels, as_field

_DOUBT = 0.3  # the weight, in points, of the belief that nothing remains to be explained
_LEVELLING = 0.05  # keeps a plane level across points that lie in one line


@dataclass(frozen=True, eq=False)
class Flow:
    """Displacements `(rows, columns, 2)` at nodes `spacing` apart, the first at pixel (0, 0)."""

    nodes: np.ndarray
    spacing: float

    @classmethod
    def fit(cls, xy: np.ndarray, offset: np.ndarray, shape: tuple[int, ...], width: float) -> Self:
        """Local planes of ever smaller width, down to `width` pixels, each of what is left.

        Slopes carry on into gaps, and far from every point the field fades to zero.
        """
        spacing = float(width)
        ys, xs = (spacing * np.arange(int(side / spacing) + 2) for side in shape)
        nodes = np.zeros((len(ys), len(xs), 2))
        for sigma in (4 * width, 2 * width, width, width):
            left = offset - cls(nodes, spacing)(xy)
            nodes += _local_planes((xy[:, :1] - xs) / sigma, (xy[:, 1:] - ys).T / sigma, left)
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


def _local_planes(u: np.ndarray, v: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At each node, the height of the Gaussian-weighted plane through `(N, 2)` values.

    `u` `(N, columns)` and `v` `(rows, N)` are the points' offsets from the nodes, in sigmas.
    """
    across, down = (np.exp(-0.5 * np.minimum(each**2, 100)) for each in (u, v))
    across_u, down_v = across * u, down * v
    weight = down @ across + _DOUBT
    mean_u, mean_v = down @ across_u / weight, down_v @ across / weight
    ridge = _LEVELLING + _DOUBT / weight
    uu = down @ (across_u * u) / weight - mean_u**2 + ridge
    vv = (down_v * v) @ across / weight - mean_v**2 + ridge
    uv = down_v @ across_u / weight - mean_u * mean_v
    lever_u, lever_v = (vv * mean_u - uv * mean_v, uu * mean_v - uv * mean_u) / (uu * vv - uv**2)
    heights = []
    for value in values.T:
        weighted = down * value
        level = weighted @ across / weight
        along_u = weighted @ across_u / weight - level * mean_u
        along_v = (down_v * value) @ across / weight - level * mean_v
        heights.append(level - lever_u * along_u - lever_v * along_v)
    return np.stack(heights, axis=-1)


def pull(field: np.ndarray, positions: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """An orientation field at `matrix(positions)`; zero outside it."""
    positions = cv2.perspectiveTransform(positions, matrix)
    return as_field(cv2.remap(as_channels(field), positions, None, cv2.INTER_LINEAR))
