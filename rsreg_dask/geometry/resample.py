"""Resampling one window of a raster of any type, keeping its type and its nodata."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import cv2
import numpy as np

from rsreg_dask.geometry.mapping import Mapping
from rsreg_dask.geometry.sampling import sample
from rsreg_dask.geometry.window import Window

Resampling = Literal["nearest", "bilinear", "cubic"]
RESAMPLINGS = get_args(Resampling)

_AVERAGE_FROM = 1.5  # source pixels per output pixel


@dataclass(frozen=True)
class Resampler:
    """`nodata` marks the source's invalid pixels, besides NaN and infinity; `fill` the output's.

    `footprint` is the width and height of an output pixel in source pixels. `keep_off_fill`
    moves a valid pixel that would equal `fill` to the next value.
    """

    method: Resampling
    nodata: float | None
    fill: float
    footprint: tuple[float, float] = (1.0, 1.0)
    keep_off_fill: bool = True

    @property
    def support(self) -> int:
        """How many source pixels around a position are used."""
        return 3 + math.ceil(max(self.footprint) / 2)

    def __call__(
        self, source: np.ndarray, valid: np.ndarray | None, mapping: Mapping, shape: tuple[int, int]
    ) -> np.ndarray:
        """Resample `(band, y, x)` pixels; `mapping` leads from the output's pixels to them."""
        invalid = self._invalid(source, valid)
        result = np.empty((len(source), *shape), source.dtype)
        nearest = self.method == "nearest"
        layers = [] if nearest else list(map(self._layers, source, invalid))
        for strip, x, y in mapping.on_strips(Window.of_shape(shape)):
            if nearest:
                result[:, *strip.slices] = self._marked(*_nearest(source, invalid, x, y))
            for band, parts in enumerate(layers):
                values = [sample(part, x, y, self.method) for part in parts]  # type: ignore[arg-type]
                result[band, *strip.slices] = self._stored(values, source.dtype)
        return result

    def _invalid(self, source: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
        floating = source.dtype.kind in "fc"
        invalid = ~np.isfinite(source) if floating else np.zeros(source.shape, bool)
        if self.nodata is not None:
            invalid |= source == (source.dtype.type(self.nodata) if floating else self.nodata)
        if valid is not None:
            invalid |= ~valid
        return invalid

    def _layers(self, band: np.ndarray, invalid: np.ndarray) -> list[np.ndarray]:
        """The band's real planes, NaN where invalid and averaged over an output pixel."""
        layers = []
        for part in (band.real, band.imag) if band.dtype.kind == "c" else (band,):
            layer = part.astype(np.result_type(part.dtype, np.float32))
            layer[invalid] = np.nan
            averaged = max(self.footprint) >= _AVERAGE_FROM
            layers.append(_box_mean(layer, invalid, self.footprint) if averaged else layer)
        return layers

    def _stored(self, parts: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
        values = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
        missing = np.isnan(values)
        if dtype.kind in "iu":
            limits = np.iinfo(dtype)
            # The largest 64-bit integers have no float, and would round out of range.
            highest = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
            values[missing] = 0
            np.clip(np.rint(values, out=values), limits.min, highest, out=values)
        return self._marked(values.astype(dtype, copy=False), missing)

    def _marked(self, values: np.ndarray, missing: np.ndarray) -> np.ndarray:
        fill = values.dtype.type(self.fill)
        if self.keep_off_fill:
            values[values == fill] = _next_to(fill)
        values[missing] = fill
        return values


def _next_to(value: np.generic) -> np.generic | complex:
    if value.dtype.kind in "iu":
        return int(value.item()) + (-1 if value == np.iinfo(value.dtype).max else 1)  # type: ignore[type-var]
    real = np.real(value)
    # The smallest normal number: some readers flush anything below it to zero.
    return np.finfo(real.dtype).tiny if real == 0 else np.nextafter(real, real.dtype.type(0))


def _nearest(
    source: np.ndarray, invalid: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    height, width = source.shape[1:]
    # The nudge settles exact ties alike in every chunk, whatever the rounding.
    column, row = np.floor(x + (0.5 + 1e-7)), np.floor(y + (0.5 + 1e-7))
    inside = (column >= 0) & (column < width) & (row >= 0) & (row < height)
    at = np.where(inside, row * width + column, 0).astype(np.intp)
    values, missing = (a.reshape(len(a), -1).take(at, axis=1) for a in (source, invalid))
    return values, missing | ~inside


def _box_mean(layer: np.ndarray, invalid: np.ndarray, size: tuple[float, float]) -> np.ndarray:
    """The mean of the valid pixels in a box of fractional size around each valid pixel."""
    kernels = []
    for width in size:
        width = max(width, 1.0)
        half = math.ceil((width - 1) / 2)
        share = np.clip(width / 2 + 0.5 - np.abs(np.arange(-half, half + 1)), 0, 1)
        kernels.append((share / share.sum()).astype(layer.dtype))
    total, weight = (
        cv2.sepFilter2D(image, -1, *kernels, borderType=cv2.BORDER_CONSTANT)
        for image in (np.where(invalid, 0, layer), (~invalid).astype(layer.dtype))
    )
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=~invalid)
