"""Interpolation and reduction of images in which NaN marks the invalid pixels.

OpenCV's `remap` is not used: its cubic kernel displaces a ramp by up to 0.05 px, some versions
round positions to 1/32 px, and it fails on sides of 32767 px.
"""

from typing import Literal

import numpy as np

from rsreg_dask.geometry.compiled import compiled

Kernel = Literal["bilinear", "cubic", "spline"]

# Each row is one tap's cubic in the fractional position, constant term first.
_TAPS = {
    "cubic": np.array([[0, -1, 2, -1], [2, 0, -5, 3], [0, 1, 4, -3], [0, 0, -1, 1]]) / 2,
    "spline": np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6,
}


def sample(image: np.ndarray, x: np.ndarray, y: np.ndarray, kernel: Kernel = "cubic") -> np.ndarray:
    """Values of a float32 or float64 image at the positions `x`, `y`.

    "cubic" is Keys' kernel (a = -0.5). "spline" is the cubic B-spline without its prefilter: it
    smooths a little, and has the least phase error. A position is valid when its nearest pixel is.
    Next to invalid pixels and the edge, the valid ones among the nearest four are weighted
    bilinearly, so nothing bleeds and the valid area does not shrink.
    """
    image = np.ascontiguousarray(image)
    result = np.full(x.shape, np.nan, image.dtype)
    xs, ys = (np.ascontiguousarray(a, dtype=float).reshape(-1) for a in (x, y))
    if kernel != "bilinear" and min(image.shape) >= 4:
        _sample_cubic(image, xs, ys, _TAPS[kernel].astype(image.dtype), result.reshape(-1))
    _fill_bilinear(image, xs, ys, result.reshape(-1))
    return result


def reduce(image: np.ndarray, factor: int) -> np.ndarray:
    """Means over blocks of `factor` x `factor` pixels; NaN where over half a block is invalid.

    A partial block at the right or bottom edge is dropped, so every block's centre is exact.
    """
    if factor == 1:
        return image
    return _block_means(np.ascontiguousarray(image), factor)


@compiled
def _block_means(image: np.ndarray, factor: int) -> np.ndarray:
    # Every block is summed in one order, so the result does not depend on how a scene is cut.
    rows, columns = image.shape[0] // factor, image.shape[1] // factor
    means = np.empty((rows, columns), image.dtype)
    totals, counts = np.empty(columns * factor), np.empty(columns * factor)
    for row in range(rows):
        totals[:] = 0
        counts[:] = 0
        for y in range(row * factor, (row + 1) * factor):
            line = image[y]
            for x in range(len(totals)):
                valid = line[x] == line[x]
                totals[x] += line[x] if valid else 0.0
                counts[x] += valid
        for column in range(columns):
            total = count = 0.0
            for x in range(column * factor, (column + 1) * factor):
                total += totals[x]
                count += counts[x]
            means[row, column] = total / count if 2 * count >= factor * factor else np.nan
    return means


@compiled
def _sample_cubic(
    image: np.ndarray, xs: np.ndarray, ys: np.ndarray, taps: np.ndarray, result: np.ndarray
) -> None:
    rows, columns = image.shape
    flat = image.reshape(-1)
    batch = 256
    across, down = np.empty((4, batch), image.dtype), np.empty((4, batch), image.dtype)
    tx, ty = np.empty(batch, image.dtype), np.empty(batch, image.dtype)
    first = np.empty(batch, np.int64)
    # Weights are made for a batch at a time, in loops simple enough to vectorise.
    for begin in range(0, len(xs), batch):
        xb, yb = xs[begin : begin + batch], ys[begin : begin + batch]
        for n in range(len(xb)):
            inside = (xb[n] >= 1) & (xb[n] < columns - 2) & (yb[n] >= 1) & (yb[n] < rows - 2)
            x, y = np.floor(xb[n]), np.floor(yb[n])
            tx[n], ty[n] = xb[n] - x, yb[n] - y
            first[n] = int((y - 1) * columns + x - 1 if inside else -1.0)
        for k in range(4):
            a, b, c, d = taps[k, 0], taps[k, 1], taps[k, 2], taps[k, 3]
            for n in range(len(xb)):
                across[k, n] = a + tx[n] * (b + tx[n] * (c + tx[n] * d))
                down[k, n] = a + ty[n] * (b + ty[n] * (c + ty[n] * d))
        out = result[begin : begin + batch]
        for n in range(len(xb)):
            if first[n] >= 0:
                total = image.dtype.type(0)
                for i in range(4):
                    at = np.uint64(first[n] + i * columns)
                    total += down[i, n] * (
                        across[0, n] * flat[at]
                        + across[1, n] * flat[at + np.uint64(1)]
                        + across[2, n] * flat[at + np.uint64(2)]
                        + across[3, n] * flat[at + np.uint64(3)]
                    )
                out[n] = total


@compiled
def _fill_bilinear(image: np.ndarray, xs: np.ndarray, ys: np.ndarray, result: np.ndarray) -> None:
    rows, columns = image.shape
    for n in range(len(xs)):
        if not np.isnan(result[n]):
            continue
        x, y = xs[n], ys[n]
        if not (0 <= x + 0.5 < columns and 0 <= y + 0.5 < rows):
            continue
        if np.isnan(image[int(y + 0.5), int(x + 0.5)]):
            continue
        left, top = int(np.floor(x)), int(np.floor(y))
        total = weight = 0.0
        for i in range(max(top, 0), min(top + 2, rows)):
            for j in range(max(left, 0), min(left + 2, columns)):
                if not np.isnan(image[i, j]):
                    share = (1 - abs(y - i)) * (1 - abs(x - j))
                    total += share * image[i, j]
                    weight += share
        result[n] = total / weight
