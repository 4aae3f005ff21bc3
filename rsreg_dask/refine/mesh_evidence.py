"""What the pixels of each small cell say of the displacement that is left there."""

from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np

from rsreg_dask.geometry.compiled import compiled
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.refine.mesh_channels import Channels

CELL = 8

_WINDOW = 1.2  # cells: the Gaussian over which gain and correlation count as constant
_PIXELS_PER_SAMPLE = 4  # neighbouring pixels are alike
_CHANCE = 2.0  # standard errors, squared, that a correlation must exceed to count
_PERFECT = 0.02  # no correlation counts as closer to 1 than this
# Central differences understate the slope of fine patterns by about these factors.
_DETAIL_SLOPE, _ORIENTATION_SLOPE = 1.65, 1.2
_TAIL = 4.0  # degrees of freedom of the cells' errors
_SHARED_NOISE = 4.0  # neighbouring cells' errors are alike: this many count as one
_DETAIL_SUFFICES = 0.4  # mean squared correlation


@dataclass(frozen=True, eq=False)
class Evidence:
    """Normal equations `precision @ d = pull` for the displacement d of cells at `xs`, `ys`.

    `precision` is `(3, rows, columns)`, holding xx, xy and yy; `pull` is `(2, rows, columns)`.
    """

    xs: np.ndarray
    ys: np.ndarray
    precision: np.ndarray
    pull: np.ndarray

    @property
    def weakest(self) -> np.ndarray:
        """The precision in each cell's least certain direction."""
        xx, xy, yy = self.precision
        return (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)

    def times(self, displacement: np.ndarray) -> np.ndarray:
        (xx, xy, yy), (dx, dy) = self.precision, displacement
        return np.array([xx * dx + xy * dy, xy * dx + yy * dy])

    def solved(self, ridge: float | np.ndarray) -> np.ndarray:
        """Each cell's own displacement, drawn to zero with the precision `ridge`."""
        (xx, xy, yy), (x, y) = self.precision, self.pull
        xx, yy = xx + ridge, yy + ridge
        return np.array([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy * xy)

    def plus(self, field: Mesh, sign: int = 1) -> Self:
        """The evidence for the displacement with `field` added to it."""
        return replace(self, pull=self.pull + sign * self.times(field.on_grid(self.xs, self.ys)))

    def weighted(self, weights: np.ndarray) -> Self:
        return replace(self, precision=self.precision * weights, pull=self.pull * weights)

    def smoothed(self, sigma: float) -> Self:
        """Each cell with the evidence around it, by a Gaussian of `sigma` cells and peak 1."""
        layers = (_blur(layer, sigma) for layer in (*self.precision, *self.pull))
        sums = 2 * np.pi * sigma**2 * np.array(list(layers))
        return replace(self, precision=sums[:3], pull=sums[3:])

    def pooled(self, size: int) -> Self:
        """Sums over whole blocks of `size` x `size` cells."""
        rows, columns = len(self.ys) // size, len(self.xs) // size

        def pool(layers: np.ndarray) -> np.ndarray:
            whole = layers[:, : rows * size, : columns * size]
            return whole.reshape(len(layers), rows, size, columns, size).sum(axis=(2, 4))

        xs = self.xs[: columns * size].reshape(columns, size).mean(axis=1)
        ys = self.ys[: rows * size].reshape(rows, size).mean(axis=1)
        return type(self)(xs, ys, pool(self.precision), pool(self.pull))


def measure(
    reference: Channels, sensed: Channels, step: int, oriented: bool
) -> tuple[Evidence, bool]:
    """The evidence of two nearly aligned images reduced by `step`, in unreduced pixels.

    Orientation is consulted if `oriented`, or if the detail agrees too little; the flag returned
    tells whether it was.
    """
    clear = reference.clear & sensed.clear
    sums, agreement = _channel_sums(reference.detail[0], sensed.detail[0], clear, _DETAIL_SLOPE)
    oriented = oriented or agreement < _DETAIL_SUFFICES
    if oriented:
        for first, second in zip(reference.orientation, sensed.orientation, strict=True):
            sums += _channel_sums(first, second, clear, _ORIENTATION_SLOPE)[0]
    xs, ys = (_cell_centres(side, step) for side in clear.shape[::-1])
    return _calibrated(Evidence(xs, ys, sums[:3] / step**2, sums[3:] / step)), oriented


def _cell_centres(side: int, step: int) -> np.ndarray:
    starts = np.arange(0, side, CELL)
    return step * (starts + np.minimum(starts + CELL, side)) / 2 - 0.5


def _channel_sums(
    reference: np.ndarray, sensed: np.ndarray, clear: np.ndarray, slope: float
) -> tuple[np.ndarray, float]:
    """Precision and pull, weighted by the local correlation rho; and the mean of rho^2.

    Two noisy views of one signal tell of their offset in proportion to rho^2 / (1 - rho^2), so
    cloud and change count for next to nothing. The sign of rho undoes inverted contrast.
    """
    sums = _cell_sums(reference, sensed, clear).astype(float)
    rr, ss, rs, pixels = (_blur(layer, _WINDOW) for layer in sums[:4])
    rho = rs / np.sqrt(rr * ss + 1e-12)
    samples = pixels * 4 * np.pi * _WINDOW**2 / _PIXELS_PER_SAMPLE
    shared = np.maximum(rho**2 - _CHANCE / (samples + 1), 0)
    contrast = np.sqrt(rr * ss) / np.maximum(pixels, 1e-3) + 1e-3
    weight = 1 / (1 + _PERFECT - shared) / contrast
    (a, b), (c, d) = _directional_rho(sums[6:9], sums[9:]) * np.sqrt(shared) / (np.abs(rho) + 1e-9)
    x, y, xx, xy, yy = sums[4:9] * weight
    precision = [
        a * a * xx + 2 * a * b * xy + b * b * yy,
        a * c * xx + (a * d + b * c) * xy + b * d * yy,
        c * c * xx + 2 * c * d * xy + d * d * yy,
    ]
    weighted = np.array([*(slope * each for each in precision), a * x + b * y, c * x + d * y])
    return weighted, float((shared * sums[3]).sum() / max(sums[3].sum(), 1))


def _directional_rho(own: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """`(2, 2, rows, columns)`: the gradients' cross tensor over their own tensor.

    Along furrows and roads the gradients are mere noise, however well the images correlate.
    """
    (xx, xy, yy), (cxx, cxy, cyy) = ([_blur(a, _WINDOW) for a in each] for each in (own, cross))
    ridge = 0.02 * (xx + yy) + 1e-9
    xx, yy = xx + ridge, yy + ridge
    rows = [[x * yy - y * xy, y * xx - x * xy] for x, y in ((cxx, cxy), (cxy, cyy))]
    return np.array(rows) / (xx * yy - xy * xy)


def _calibrated(evidence: Evidence) -> Evidence:
    """Scaled to the scatter that the cells really have, with the outlying ones discounted."""
    strength = evidence.precision[0] + evidence.precision[2]
    if not strength.any():
        return evidence
    # An offset that a cell shares with its neighbours is still to be corrected, and is no error.
    around = evidence.smoothed(1.0)
    shared = around.solved(1e-3 * (around.precision[0] + around.precision[2]) + 1e-9)
    own = replace(evidence, pull=evidence.pull - evidence.times(shared))
    misfit = (own.pull * own.solved(1e-3 * strength + 1e-9)).sum(axis=0) / 2
    telling = strength >= np.median(strength[strength > 0])
    variance = max(np.median(misfit[telling]) / np.log(2), 1e-3)
    trust = (_TAIL + 1) / (_TAIL + np.maximum(misfit / variance, 1))
    return evidence.weighted(trust / (variance * _SHARED_NOISE))


def _blur(layer: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(layer, (0, 0), sigma, borderType=cv2.BORDER_CONSTANT)


@compiled
def _cell_sums(reference: np.ndarray, sensed: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """Per cell: rr, ss, rs, the pixel count, (r grad s - s grad r) / 2; own and cross tensors."""
    rows, columns = reference.shape
    sums = np.zeros((12, -(-rows // CELL), -(-columns // CELL)), np.float32)
    terms = np.zeros((12, CELL * sums.shape[2]), np.float32)
    a, b = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    ax, ay, bx, by, used = a.copy(), a.copy(), a.copy(), a.copy(), a.copy()
    quarter, eighth = np.float32(1 / 4), np.float32(1 / 8)
    # Each loop touches few arrays, or it would not be vectorised.
    for row in range(sums.shape[1]):
        terms[:] = 0
        for y in range(max(row * CELL, 1), min((row + 1) * CELL, rows - 1)):
            for x in range(columns):
                used[x] = clear[y, x]
            _masked_row(reference, y, used, a, ax, ay)
            _masked_row(sensed, y, used, b, bx, by)
            for x in range(columns):
                terms[3, x] += used[x]
            _add_products(terms[0], a, a, a, a, np.float32(1), np.float32(0))
            _add_products(terms[1], b, b, b, b, np.float32(1), np.float32(0))
            _add_products(terms[2], a, b, a, b, np.float32(1), np.float32(0))
            _add_products(terms[4], a, bx, b, ax, quarter, -quarter)
            _add_products(terms[5], a, by, b, ay, quarter, -quarter)
            _add_products(terms[6], ax, ax, bx, bx, eighth, eighth)
            _add_products(terms[7], ax, ay, bx, by, eighth, eighth)
            _add_products(terms[8], ay, ay, by, by, eighth, eighth)
            _add_products(terms[9], ax, bx, ax, bx, eighth, eighth)
            _add_products(terms[10], ax, by, ay, bx, eighth, eighth)
            _add_products(terms[11], ay, by, ay, by, eighth, eighth)
        for k in range(12):
            for column in range(sums.shape[2]):
                total = np.float32(0)
                for x in range(CELL):
                    total += terms[k, np.uint64(column * CELL + x)]
                sums[k, row, column] = total
    return sums


@compiled
def _masked_row(
    image: np.ndarray, y: int, used: np.ndarray, value: np.ndarray, dx: np.ndarray, dy: np.ndarray
) -> None:
    up, row, down = image[y - 1], image[y], image[y + 1]
    for x in range(len(row)):
        value[x] = used[x] * row[x]
        dy[x] = used[x] * (down[x] - up[x])
    for x in range(len(row) - 2):
        dx[x + 1] = used[x + 1] * (row[x + 2] - row[x])


@compiled
def _add_products(
    total: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    d: np.ndarray,
    first: float,
    second: float,
) -> None:
    for x in range(len(a)):
        total[x] += first * a[x] * b[x] + second * c[x] * d[x]
