"""Normalised correlation of many blocks of two orientation fields at once."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from rsreg_dask.features.orientation import power

_BATCH_PIXELS = 2**16  # the transforms of this many pixels stay in the processor's cache
_LEAST_POWER = 0.05  # of a field whose mean power is one
_PEAK_RADIUS = 2
_MOST_HOLES = 0.1


@dataclass(frozen=True, eq=False)
class Peaks:
    """Blocks centred at `xy` that are found at `xy + offset` in the other image.

    `distinctness` is one minus the ratio of the best correlation away from the peak to the peak.
    It is zero for a peak on the rim of the search, and near zero along a straight edge.
    """

    xy: np.ndarray
    offset: np.ndarray
    distinctness: np.ndarray

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, index: np.ndarray) -> Self:
        return type(self)(self.xy[index], self.offset[index], self.distinctness[index])

    def __add__(self, other: Self) -> Self:
        return type(self)(
            np.concatenate([self.xy, other.xy]),
            np.concatenate([self.offset, other.offset]),
            np.concatenate([self.distinctness, other.distinctness]),
        )


def match_blocks(
    reference: np.ndarray, sensed: np.ndarray, xy: np.ndarray, block: int, radius: int
) -> Peaks:
    """Search `radius` pixels around each whole-pixel point, with a square of even side `block`.

    The fields have one shape. Blocks that are empty in either are left out.
    """
    half, span = block // 2, 2 * radius + 1
    reference, sensed = np.pad(reference, half), np.pad(sensed, half + radius)
    powers = power(reference), power(sensed)
    own, other = (cv2.blur(each, (block, block), anchor=(0, 0)) for each in powers)
    x, y = xy.T
    xy = xy[np.minimum(own[y, x], other[y + radius, x + radius]) > _LEAST_POWER]
    x, y = xy.T
    surfaces, holed = _surfaces(reference, sensed, xy, block, radius)
    variances = sliding_window_view(other, (span, span))[y, x]
    # Holes that both blocks share leave most pixels at one shift, where chance would then peak.
    variances[holed] = _surfaces(*powers, xy[holed], block, radius)[0]
    # The floor keeps a sliver of texture from winning by chance.
    floor = 0.7 * variances.mean(axis=(1, 2), keepdims=True) + 1e-6
    surfaces /= np.sqrt(np.maximum(variances, floor))
    return Peaks(xy - 0.5, *_locate_peaks(surfaces))


def _surfaces(
    reference: np.ndarray, sensed: np.ndarray, xy: np.ndarray, block: int, radius: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each block's sums of products at every shift, and whether it has holes in both images."""
    span, wide = 2 * radius + 1, block + 2 * radius
    surfaces, holed = np.empty((len(xy), span, span), np.float32), np.empty(len(xy), bool)
    batch = max(_BATCH_PIXELS // wide**2, 1)
    for start in range(0, len(xy), batch):
        part = slice(start, start + batch)
        x, y = xy[part].T
        templates = sliding_window_view(reference, (block, block))[y, x]
        windows = sliding_window_view(sensed, (wide, wide))[y, x]
        holes = (templates.real == 0) & (windows.real[:, radius:-radius, radius:-radius] == 0)
        holed[part] = np.count_nonzero(holes, axis=(1, 2)) > _MOST_HOLES * block**2
        surfaces[part] = _correlate(templates, windows, span)
    return surfaces, holed


def _correlate(templates: np.ndarray, windows: np.ndarray, span: int) -> np.ndarray:
    size = fft.next_fast_len(windows.shape[1], real=True)
    # One axis at a time, so that rows of padding and unwanted shifts are never transformed.
    product = fft.fft(fft.fft(templates, size, axis=2), size, axis=1, overwrite_x=True)
    np.conjugate(product, out=product)
    product *= fft.fft2(windows, (size, size), overwrite_x=True)
    rows = fft.ifft(product, axis=1, overwrite_x=True)[:, :span]
    return fft.ifft(rows, axis=2)[..., :span].real


def _locate_peaks(surfaces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, span, _ = surfaces.shape
    each = np.arange(count)
    row, column = np.divmod(surfaces.reshape(count, span * span).argmax(axis=1), span)
    peak = surfaces[each, row, column]
    y, x = row.clip(1, span - 2), column.clip(1, span - 2)
    inside = (y == row) & (x == column) & (peak > 0)
    near = sliding_window_view(surfaces, (3, 3), axis=(1, 2))[each, y - 1, x - 1]
    offset = np.column_stack([x, y]) - span // 2 + _summit(near.astype(float))
    far_rows, far_columns = (
        np.abs(np.arange(span) - at[:, None]) > _PEAK_RADIUS for at in (row, column)
    )
    far = far_rows[:, :, None] | far_columns[:, None, :]
    rival = (surfaces * far).max(axis=(1, 2))
    return offset, np.where(inside, 1 - rival / np.maximum(peak, 1e-9), 0).astype(float)


def _summit(near: np.ndarray) -> np.ndarray:
    """Where a Gaussian through each 3x3 neighbourhood peaks, from its centre."""
    top = np.maximum(near[:, 1:2, 1:2], 1e-9)
    log = np.log(np.maximum(near / top, -0.1) + 0.2)
    gx, gy = (log[:, 1, 2] - log[:, 1, 0]) / 2, (log[:, 2, 1] - log[:, 0, 1]) / 2
    xx = np.maximum(2 * log[:, 1, 1] - log[:, 1, 2] - log[:, 1, 0], 1e-6)
    yy = np.maximum(2 * log[:, 1, 1] - log[:, 2, 1] - log[:, 0, 1], 1e-6)
    limit = 0.8 * np.sqrt(xx * yy)
    xy = ((log[:, 0, 2] + log[:, 2, 0] - log[:, 0, 0] - log[:, 2, 2]) / 4).clip(-limit, limit)
    step = np.column_stack([yy * gx - xy * gy, xx * gy - xy * gx]) / (xx * yy - xy**2)[:, None]
    return step.clip(-1, 1)
