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
_SPAN = 48 * CELL  # the sums over this many columns stay in the fastest cache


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
        return (xx + yy) / 2 - np.sqrt((xx - yy) ** 2 / 4 + xy**2)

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
            by_rows = whole.reshape(len(layers), rows, size, columns * size).sum(axis=2)
            return by_rows.reshape(len(layers), rows, columns, size) @ np.ones(size)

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
    """Per cell: rr, ss, rs, the pixel count, (r grad s - s grad r) / 2; own and cross tensors.

    The outermost pixels are left out.
    """
    rows, columns = reference.shape
    sums = np.zeros((12, -(-rows // CELL), -(-columns // CELL)), np.float32)
    # One flat array of fixed strides, or the loop would not be vectorised.
    terms = np.empty(12 * _SPAN, np.float32)
    r, s, usable = reference.reshape(-1), sensed.reshape(-1), clear.reshape(-1)
    one, line = np.uint64(1), np.uint64(columns)
    quarter, eighth = np.float32(1 / 4), np.float32(1 / 8)
    for row in range(sums.shape[1]):
        for left in range(0, columns, _SPAN):
            terms[:] = 0
            first, last = max(1 - left, 0), min(columns - 1 - left, _SPAN)
            for y in range(max(row * CELL, 1), min((row + 1) * CELL, rows - 1)):
                for x in range(last - first):
                    at, t = np.uint64(y * columns + left + first + x), first + x
                    used = np.float32(usable[at])
                    a, b = used * r[at], used * s[at]
                    ax, ay = (
                        used * (r[at + one] - r[at - one]),
                        used * (r[at + line] - r[at - line]),
                    )
                    bx, by = (
                        used * (s[at + one] - s[at - one]),
                        used * (s[at + line] - s[at - line]),
                    )
                    values = (
                        a * a,
                        b * b,
                        a * b,
                        used,
                        quarter * (a * bx - b * ax),
                        quarter * (a * by - b * ay),
                        eighth * (ax * ax + bx * bx),
                        eighth * (ax * ay + bx * by),
                        eighth * (ay * ay + by * by),
                        quarter * (ax * bx),
                        eighth * (ax * by + ay * bx),
                        quarter * (ay * by),
                    )
                    for k in range(12):
                        terms[np.uint64(k * _SPAN + t)] += values[k]
            for k in range(12):
                cells = sums[k, row, left // CELL : (left + _SPAN) // CELL]
                for cell in range(len(cells)):
                    total = np.float32(0)
                    for x in range(CELL):
                        total += terms[np.uint64(k * _SPAN + cell * CELL + x)]
                    cells[cell] = total
    return sums
