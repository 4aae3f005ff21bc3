"""Interpolation and reduction of images in which NaN marks the invalid pixels.

OpenCV's `remap` is not used: its cubic kernel displaces a ramp by up to 0.05 px, some versions
round positions to 1/32 px, and it fails on sides of 32767 px.
"""

from typing import Literal

import numpy as np

from rsreg_dask.geometry.compiled import compiled

Kernel = Literal["bilinear", "cubic", "spline"]

# Each row is one tap's polynomial in the fractional position, highest power first.
_TAPS = {
    "cubic": np.array([[-1, 2, -1, 0], [3, -5, 0, 2], [-3, 4, 1, 0], [1, -1, 0, 0]]) / 2,
    "spline": np.array(
        [
            [-1, 5, -10, 10, -5, 1],
            [5, -20, 20, 20, -50, 26],
            [-10, 30, 0, -60, 0, 66],
            [10, -20, -20, 20, 50, 26],
            [-5, 5, 10, 10, 5, 1],
            [1, 0, 0, 0, 0, 0],
        ]
    )
    / 120,
}
_SHORTEST_RUN = 16

#: The separable filter by which the "spline" kernel smooths an image.
SPLINE_SMOOTHING = _TAPS["spline"][:-1, -1].astype(np.float32)


def sample(image: np.ndarray, x: np.ndarray, y: np.ndarray, kernel: Kernel = "cubic") -> np.ndarray:
    """Values of a float32 or float64 image at the positions `x`, `y`.

    "cubic" is Keys' kernel (a = -0.5). "spline" is the quintic B-spline without its prefilter: it
    smooths, but shifts even fine detail by next to nothing.

    A position is valid when its nearest pixel is.
    Next to invalid pixels and the edge, the valid ones among the nearest four are weighted
    bilinearly, so nothing bleeds and the valid area does not shrink.
    """
    image = np.ascontiguousarray(image)
    result = np.full(x.shape, np.nan, image.dtype)
    xs, ys = (np.ascontiguousarray(a, dtype=float).reshape(-1) for a in (x, y))
    if kernel != "bilinear":
        taps = tuple(map(tuple, _TAPS[kernel].astype(image.dtype)))
        _interpolate(image, xs, ys, taps, result.reshape(-1))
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
def _interpolate(
    image: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    taps: tuple[tuple[float, ...], ...],
    result: np.ndarray,
) -> None:
    """Works on a batch of positions at a time, in loops simple enough to be vectorised."""
    rows, columns = image.shape
    flat, size, batch = image.reshape(-1), len(taps), 512
    before = size // 2 - 1
    across, down = np.empty((size, batch), image.dtype), np.empty((size, batch), image.dtype)
    tx, ty = np.empty(batch, image.dtype), np.empty(batch, image.dtype)
    first = np.empty(batch, np.int64)
    for begin in range(0, len(xs), batch):
        xb, yb = xs[begin : begin + batch], ys[begin : begin + batch]
        count = len(xb)
        for n in range(count):
            x, y = np.floor(xb[n]), np.floor(yb[n])
            tx[n], ty[n] = xb[n] - x, yb[n] - y
            left, top = x - before, y - before
            inside = (left >= 0) & (left + size <= columns) & (top >= 0) & (top + size <= rows)
            first[n] = int(top * columns + left if inside else -1.0)
        for k in range(size):
            _polynomial(taps[k], tx[:count], across[k])
            _polynomial(taps[k], ty[:count], down[k])
        n = 0
        while n < count:
            # Where the mapping is close to a shift, long runs read consecutive pixels.
            end = n + 1
            while end < count and first[n] >= 0 and first[end] == first[n] + end - n:
                end += 1
            if end - n >= _SHORTEST_RUN:
                run = result[begin + n : begin + end]
                run[:] = 0
                for i in range(size):
                    _add_row(flat[first[n] + i * columns :], across, down[i], n, taps, run)
            elif first[n] >= 0:
                for m in range(n, end):
                    total = image.dtype.type(0)
                    for i in range(size):
                        line = image.dtype.type(0)
                        for j in range(size):
                            line += (
                                across[j, np.uint64(m)]
                                * flat[np.uint64(first[m] + i * columns + j)]
                            )
                        total += down[i, np.uint64(m)] * line
                    result[begin + m] = total
            n = end


@compiled
def _polynomial(coefficients: tuple[float, ...], at: np.ndarray, result: np.ndarray) -> None:
    for n in range(len(at)):
        value = coefficients[0]
        for k in range(1, len(coefficients)):
            value = value * at[n] + coefficients[k]
        result[n] = value


@compiled
def _add_row(
    pixels: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    start: int,
    taps: tuple,
    run: np.ndarray,
) -> None:
    for n in range(len(run)):
        at = np.uint64(start + n)
        line = across[0, at] * pixels[n]
        for j in range(1, len(taps)):
            line += across[j, at] * pixels[np.uint64(n + j)]
        run[n] += down[at] * line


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
