"""Representations of an image that another date, band or sensor is likely to share.

The finest detail carries most of what two scenes agree on to a fraction of a pixel; illumination,
haze and land cover differ at the coarser scales.
"""

from functools import cached_property

import cv2
import numpy as np

from rsreg_dask.geometry.compiled import compiled
from rsreg_dask.geometry.window import Window

_EDGE = 2  # pixels this close to a gap have seen its filling
_FILL = 9


class Channels:
    """One image's channels, each made on first use. `clear` is 1 away from invalid pixels.

    `taps` is a separable filter that is applied first.
    """

    def __init__(self, image: np.ndarray, taps: np.ndarray) -> None:
        valid = np.isfinite(image)
        if valid.all():
            self.clear = np.zeros(image.shape, np.uint8)
            self.clear[_EDGE:-_EDGE, _EDGE:-_EDGE] = 1
        else:
            image, square = _filled(image, valid), np.ones((2 * _EDGE + 1,) * 2, np.uint8)
            self.clear = cv2.erode(
                valid.view(np.uint8), square, borderType=cv2.BORDER_CONSTANT, borderValue=0
            )
        self._image = cv2.sepFilter2D(image, -1, taps, taps)

    @cached_property
    def detail(self) -> list[np.ndarray]:
        """Fine detail at an even local contrast, so that no pixel can outweigh its neighbours."""
        band = _blur(self._image, 0.8)
        energy = _blur(_subtract_and_square(self._image, band), 2.0)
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
        middle = len(sample) // 2
        median = np.partition(sample, middle)[middle] if len(sample) else 0
        return np.float32(share * median + 1e-10)


def _blur(image: np.ndarray, sigma: float) -> np.ndarray:
    size = 2 * int(2.5 * sigma + 0.5) + 1
    return cv2.GaussianBlur(image, (size, size), sigma, borderType=cv2.BORDER_REFLECT)


def _filled(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """With the mean of the valid pixels nearby in each gap."""
    image = np.where(valid, image, np.float32(0))
    # Most gaps are a sliver along one side.
    left, top, width, height = cv2.boundingRect((~valid).view(np.uint8))
    around = Window(left, top, left + width, top + height).grown(_FILL // 2)
    part, known = (each[(around & Window.of_shape(image.shape)).slices] for each in (image, valid))
    total, weight = (cv2.blur(each, (_FILL, _FILL)) for each in (part, known.astype(np.float32)))
    np.copyto(part, total / np.maximum(weight, 1e-3), where=~known)
    return image


@compiled
def _subtract_and_square(image: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Leaves the difference in `blur`, and returns its square."""
    squares = np.empty_like(image)
    values, band, flat = image.reshape(-1), blur.reshape(-1), squares.reshape(-1)
    for n in range(len(values)):
        difference = values[n] - band[n]
        band[n], flat[n] = difference, difference * difference
    return squares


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
