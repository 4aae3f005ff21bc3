"""Correlation of two whole orientation fields over every translation."""

import cv2
import numpy as np
from scipy import fft

from rsreg_dask.features.orientation import power

_LEAST_OVERLAP = 0.03  # of the largest; smaller ones are judged as if they were this large


def evened(field: np.ndarray) -> np.ndarray:
    """With strong features damped, so that one river laid on another does not decide."""
    return field / np.sqrt(cv2.blur(power(field), (5, 5)) + np.float32(0.3))


class Surface:
    """The significance of each shift from the pixels of `first` to those of `second`.

    It is the correlation times the root of the overlap, so that chance reaches about the same
    height everywhere.
    """

    def __init__(self, first: np.ndarray, second: np.ndarray) -> None:
        sides = list(zip(first.shape, second.shape, strict=True))
        size = [fft.next_fast_len(a + b, real=True) for a, b in sides]

        def correlate(*pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            product = sum(fft.rfft2(a, size).conj() * fft.rfft2(b, size) for a, b in pairs)
            return fft.irfft2(product, size)

        total = correlate((first.real, second.real), (first.imag, second.imag))
        overlap = correlate((power(first), power(second)))
        overlap = np.maximum(overlap, _LEAST_OVERLAP * overlap.max() + 1e-6)
        self.significance = total / np.sqrt(overlap)
        self._dy, self._dx = (
            ((np.arange(n) + a) % n - a).astype(np.float32)
            for n, (a, _) in zip(size, sides, strict=True)
        )

    def within(self, shift: np.ndarray, radius: float) -> np.ndarray:
        """Which shifts lie within `radius` of this one."""
        dx, dy = self._dx - float(shift[0]), self._dy - float(shift[1])
        return dx**2 + dy[:, None] ** 2 <= radius**2

    def best(self, allowed: np.ndarray) -> tuple[np.ndarray, float]:
        """The most significant of the allowed shifts, and its significance; zero if none is."""
        values = self.significance * allowed
        row, column = np.unravel_index(values.argmax(), values.shape)
        return np.array([self._dx[column], self._dy[row]], float), float(values[row, column])
