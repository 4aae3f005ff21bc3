"""The ten-parameter fit of single blocks, with Huber weights and the structure-tensor gate.

A block's parameters are its shift in x as a combination of (1, u, v, uv), where u and v run from
-1 to 1 across the block; the same for y; and the offset and the gain of the sensed intensities.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from rsreg_dask.geometry.compiled import compiled

_TENSOR_SIGMA = 1.5
_GREY_LEVELS = 255  # the paper's gate compares a residual with a square, so it has this unit
_MOST_STEPS = 8
_SETTLED = 0.02  # px
_WEAKEST_CORRELATION = 0.3
_SMALLEST_VARIANCE = 1e-6
_DAMPING = 10.0  # px^-2; holds the parameters that a block's texture does not fix


@dataclass(frozen=True, eq=False)
class BlockFits:
    """`(rows, columns, 8)` geometric parameters, and their `(rows, columns, 8, 8)` precision.

    A block that could not be fitted has zeros in both.
    """

    parameters: np.ndarray
    precision: np.ndarray


def gate_limits(reference: np.ndarray, gate: float) -> np.ndarray:
    """The residual from which a pixel is an outlier: `gate` times the structure tensor's trace."""
    gx, gy = _gradients(reference)
    energy = np.nan_to_num(gx * gx + gy * gy)
    return gate * _GREY_LEVELS * cv2.GaussianBlur(energy, (0, 0), _TENSOR_SIGMA)


def fit_ois_blocks(
    reference: np.ndarray, sensed: np.ndarray, limits: np.ndarray, block: int, huber: float
) -> BlockFits:
    """Fit every block of `block` pixels, so that `sensed` at the shifted place is `reference`."""
    rows, columns = (-(-side // block) for side in reference.shape)
    fits = BlockFits(np.zeros((rows, columns, 8)), np.zeros((rows, columns, 8, 8)))
    layers = cv2.merge([sensed, *_gradients(sensed)])
    _fit_all(reference, layers, limits, block, huber, fits.parameters, fits.precision)
    return fits


def _gradients(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (
        cv2.Sobel(image, -1, 1, 0, ksize=1, scale=0.5),
        cv2.Sobel(image, -1, 0, 1, ksize=1, scale=0.5),
    )


@compiled
def _fit_all(
    reference: np.ndarray,
    layers: np.ndarray,
    limits: np.ndarray,
    block: int,
    huber: float,
    parameters: np.ndarray,
    precision: np.ndarray,
) -> None:
    pixels = np.empty((7, block * block), np.float32)
    for row in range(parameters.shape[0]):
        for column in range(parameters.shape[1]):
            trial, best = np.zeros(10), _WEAKEST_CORRELATION
            for step in range(_MOST_STEPS):
                count = _gather(reference, layers, limits, row, column, block, trial, pixels)
                if count < block * block // 4:
                    break
                correlation, offset, gain = _regress(pixels[0, :count], pixels[1, :count])
                if step == 0:
                    trial[8], trial[9] = offset, gain
                elif not abs(correlation) > best:
                    break
                normal = _normal_equations(pixels, count, trial[8], trial[9], huber)
                change = _gauss_newton_step(normal)
                if abs(correlation) > best:
                    best = abs(correlation)
                    _record(trial, normal, parameters[row, column], precision[row, column])
                largest = 0.0
                for k in range(10):
                    trial[k] += change[k]
                    largest = max(largest, abs(change[k]) if k < 8 else 0.0)
                if step > 0 and largest < _SETTLED:
                    break


@compiled
def _gather(
    reference: np.ndarray,
    layers: np.ndarray,
    limits: np.ndarray,
    row: int,
    column: int,
    block: int,
    p: np.ndarray,
    pixels: np.ndarray,
) -> int:
    """Fill `pixels` with each valid pixel's I1, I2, gradient of I2, u, v and gate; count them."""
    height, width = reference.shape
    count = 0
    for i in range(row * block, min((row + 1) * block, height)):
        v = (2 * (i - row * block) + 1) / block - 1
        for j in range(column * block, min((column + 1) * block, width)):
            u = (2 * (j - column * block) + 1) / block - 1
            x = j + p[0] + p[2] * v + (p[1] + p[3] * v) * u
            y = i + p[4] + p[6] * v + (p[5] + p[7] * v) * u
            if not (0 <= x < width - 1 and 0 <= y < height - 1):
                continue
            left, top = np.uint32(x), np.uint32(y)
            across, down = np.float32(x - left), np.float32(y - top)
            total = pixels[0, count] = reference[i, j]
            for k in range(3):
                a, b = layers[top, left, k], layers[top, left + 1, k]
                c, d = layers[top + 1, left, k], layers[top + 1, left + 1, k]
                upper, lower = a + across * (b - a), c + across * (d - c)
                pixels[k + 1, count] = value = upper + down * (lower - upper)
                total += value
            pixels[4, count], pixels[5, count], pixels[6, count] = u, v, limits[i, j]
            count += not np.isnan(total)
    return count


@compiled
def _regress(first: np.ndarray, second: np.ndarray) -> tuple[float, float, float]:
    """The correlation, and the offset and gain that bring `second` closest to `first`."""
    a = b = aa = ab = bb = 0.0
    for n in range(len(first)):
        x, y = float(first[n]), float(second[n])
        a, b, aa, ab, bb = a + x, b + y, aa + x * x, ab + x * y, bb + y * y
    count = len(first)
    floor = count * _SMALLEST_VARIANCE
    aa, ab, bb = aa - a * a / count + floor, ab - a * b / count, bb - b * b / count + floor
    return ab / np.sqrt(aa * bb), (a - ab / bb * b) / count, ab / bb


@compiled
def _normal_equations(
    pixels: np.ndarray, count: int, offset: float, gain: float, huber: float
) -> np.ndarray:
    """[J r]' W [J r] over the residuals' variance, `(11, 11)`."""
    first, second, gx, gy = pixels[0], pixels[1], pixels[2], pixels[3]
    u, v, limit = pixels[4], pixels[5], pixels[6]
    terms = np.empty((11, count), np.float32)
    residual, root = terms[10], terms[8]
    squares = inner = 0.0
    for n in range(count):
        residual[n] = offset + gain * second[n] - first[n]
        root[n] = abs(residual[n]) < limit[n]
        squares += root[n] * residual[n] ** 2
        inner += root[n]
    variance = squares / max(inner, 1.0) + _SMALLEST_VARIANCE
    knee = np.float32(huber * np.sqrt(variance))
    for n in range(count):
        root[n] *= np.sqrt(knee / max(abs(residual[n]), knee))
        residual[n] *= root[n]
    for n in range(count):
        terms[9, n] = root[n] * second[n]
    for base, slope in ((0, gx), (4, gy)):
        constant, by_u, by_v, by_uv = terms[base], terms[base + 1], terms[base + 2], terms[base + 3]
        for n in range(count):
            constant[n] = value = root[n] * np.float32(gain) * slope[n]
            by_u[n], by_v[n], by_uv[n] = value * u[n], value * v[n], value * u[n] * v[n]
    normal = np.empty((11, 11))
    for i in range(11):
        for j in range(i + 1):
            total, one, other = np.float32(0), terms[i], terms[j]
            for n in range(count):
                total += one[n] * other[n]
            normal[i, j] = normal[j, i] = total / variance
    return normal


@compiled
def _eliminate(normal: np.ndarray, pivot: int, damping: float) -> None:
    """One step of Gauss-Jordan elimination, in place; `np.linalg` is slow to compile."""
    normal[pivot, pivot] += damping
    for i in range(10):
        if i != pivot:
            factor = normal[i, pivot] / normal[pivot, pivot]
            for j in range(11):
                normal[i, j] -= factor * normal[pivot, j]


@compiled
def _gauss_newton_step(normal: np.ndarray) -> np.ndarray:
    """The step. `normal[:8, :8]` is left as the precision of the geometry at any radiometry."""
    for pivot in range(8, 10):
        _eliminate(normal, pivot, _DAMPING)
    reduced, change = normal.copy(), np.empty(10)
    for pivot in range(8):
        _eliminate(reduced, pivot, _DAMPING)
    for k in range(10):
        change[k] = -reduced[k, 10] / reduced[k, k]
    return change


@compiled
def _record(
    trial: np.ndarray, normal: np.ndarray, parameters: np.ndarray, precision: np.ndarray
) -> None:
    for i in range(8):
        parameters[i] = trial[i]
        for j in range(8):
            precision[i, j] = normal[i, j]
