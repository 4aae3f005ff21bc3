"""Representations of an image that another date, band or sensor is likely to share.

The finest detail carries most of what two scenes agree on to a fraction of a pixel; illumination,
haze and land cover differ at the coarser scales.
"""

from functools import cached_property

import cv2
import numpy as np

from rsreg_dask.geometry.compiled import compiled

_EDGE = np.ones((5, 5), np.uint8)  # pixels this close to a gap have seen its filling


class Channels:
    """One image's channels, each made on first use. `clear` is 1 away from invalid pixels.

    `taps` is a separable filter that is applied first.
    """

    def __init__(self, image: np.ndarray, taps: np.ndarray) -> None:
        valid = np.isfinite(image)
        if not valid.all():
            image = np.where(valid, image, np.float32(0))
            total, weight = (cv2.blur(a, (9, 9)) for a in (image, valid.astype(np.float32)))
            np.copyto(image, total / np.maximum(weight, 1e-3), where=~valid)
        self._image = cv2.sepFilter2D(image, -1, taps, taps)
        self.clear = cv2.erode(
            valid.view(np.uint8), _EDGE, borderType=cv2.BORDER_CONSTANT, borderValue=0
        )

    @cached_property
    def detail(self) -> list[np.ndarray]:
        """Fine detail at an even local contrast, so that no pixel can outweigh its neighbours."""
        band = _blur(self._image, 0.8)
        np.subtract(self._image, band, out=band)
        energy = _blur(band * band, 2.0)
        _divide_by_root(band, energy, self._floor(energy, 0.1))
        return [band]

    @cached_property
    def orientation(self) -> list[np.ndarray]:
        """The doubled angle of the gradient, which an inversion of contrast leaves unchanged."""
        cosine, sine, energy = _doubled_gradient(self._image)
        energy = _blur(energy, 1.0)
        energy += self._floor(energy, 0.3)
        channels = [_blur(cosine, 0.5), _blur(sine, 0.5)]
        for channel in channels:
            channel /= energy
            channel -= _blur(channel, 1.5)
        return channels

    def _floor(self, energy: np.ndarray, share: float) -> np.float32:
        """Keeps flat ground from being amplified to full contrast."""
        sample = energy[::8, ::8][self.clear[::8, ::8] > 0]
        return np.float32(share * (np.median(sample) if len(sample) else 0) + 1e-10)


def _blur(image: np.ndarray, sigma: float) -> np.ndarray:
    size = 2 * int(2.5 * sigma + 0.5) + 1
    return cv2.GaussianBlur(image, (size, size), sigma, borderType=cv2.BORDER_REFLECT)


@compiled
def _divide_by_root(image: np.ndarray, energy: np.ndarray, floor: float) -> None:
    values, energies = image.reshape(-1), energy.reshape(-1)
    for n in range(len(values)):
        values[n] /= np.sqrt(energies[n] + floor)


@compiled
def _doubled_gradient(image: np.ndarray) -> np.ndarray:
    """gx^2 - gy^2, 2 gx gy and gx^2 + gy^2 of Scharr's gradient."""
    result = np.zeros((3, *image.shape), np.float32)
    side, middle = np.float32(3 / 32), np.float32(10 / 32)
    for y in range(1, len(image) - 1):
        up, row, down = image[y - 1], image[y], image[y + 1]
        cosine, sine, energy = result[0, y], result[1, y], result[2, y]
        for x in range(len(row) - 2):
            falling, rising = down[x + 2] - up[x], up[x + 2] - down[x]
            gx = side * (falling + rising) + middle * (row[x + 2] - row[x])
            gy = side * (falling - rising) + middle * (down[x + 1] - up[x + 1])
            cosine[x + 1] = gx * gx - gy * gy
            sine[x + 1] = gx * gy + gx * gy
            energy[x + 1] = gx * gx + gy * gy
    return result
