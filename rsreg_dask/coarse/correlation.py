"""Correlation of two whole orientation fields over every translation."""

import numpy as np
from scipy import fft

from rsreg_dask.features.orientation import power


class Surface:
    """For each shift from reference to sensed pixels: the correlation, and the overlap behind it.

    `overlap` counts textured pixels. `significance` is the correlation times its root, so that
    chance reaches about the same height whatever the overlap.
    """

    def __init__(self, reference: np.ndarray, sensed: np.ndarray) -> None:
        sides = list(zip(reference.shape, sensed.shape, strict=True))
        size = [fft.next_fast_len(a + b, real=True) for a, b in sides]
        total = fft.ifft2(fft.fft2(reference, size).conj() * fft.fft2(sensed, size)).real
        first, second = (fft.rfft2(power(field), size) for field in (reference, sensed))
        variance = np.maximum(fft.irfft2(first.conj() * second, size), 0)
        self.significance = total / np.sqrt(variance + 0.02 * variance.max() + 1e-6)
        self.correlation = total / (variance + 1e-3)
        self.overlap = variance
        self.dy, self.dx = (
            (np.arange(n) + a) % n - a for n, (a, _) in zip(size, sides, strict=True)
        )

    def distance_from(self, shift: np.ndarray) -> np.ndarray:
        return np.hypot(self.dx - shift[0], self.dy[:, None] - shift[1])

    def best(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The shift at which `values`, laid out as this surface is, peak; and the peak."""
        row, column = np.unravel_index(values.argmax(), values.shape)
        return np.array([self.dx[column], self.dy[row]], float), float(values[row, column])
