"""Phase congruency from log-Gabor filters, and its moments (Kovesi, 1999 and 2003)."""

from functools import lru_cache

import numpy as np
from scipy import fft

from rsreg_dask.geometry.compiled import compiled

_SCALES = 5
_ORIENTATIONS = 6
_SHORTEST_WAVE = 3.0  # px
_SCALE_STEP = 2.1
_BANDWIDTH = 0.55  # the ratio of a filter's width to its centre frequency
_NOISE_DEVIATIONS = 2.0
_SPREAD_CUTOFF, _SPREAD_GAIN = 0.5, 10.0
_PADDING = 24  # px, mirrored, so that opposite edges do not meet in the transform
_LEAST_NOISE = 1e-4  # so that rounding errors on flat ground are no features
_TINY = 1e-6


def congruency_moments(image: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maximum moment, high on edges, and the minimum moment, high on corners; both 0 to 1.

    `image` holds no NaN. The noise is estimated from its `valid` pixels.
    """
    a, b, c = np.zeros((3, *image.shape), np.float32)
    for turn, congruency in enumerate(oriented_congruency(image, valid)):
        angle = turn * np.pi / _ORIENTATIONS
        x, y = congruency * np.float32(np.cos(angle)), congruency * np.float32(np.sin(angle))
        a, b, c = a + x * x, b + 2 * x * y, c + y * y
    root = np.hypot(b, a - c)
    return (a + c + root) / _ORIENTATIONS, (a + c - root) / _ORIENTATIONS


def oriented_congruency(image: np.ndarray, valid: np.ndarray) -> list[np.ndarray]:
    """The phase congruency at each orientation, from along x towards along y."""
    shape = tuple(fft.next_fast_len(side + 2 * _PADDING) for side in image.shape)
    padding = [
        (_PADDING, new - old - _PADDING) for new, old in zip(shape, image.shape, strict=True)
    ]
    spectrum = fft.fft2(np.pad(image.astype(np.float32), padding, mode="reflect"))
    inside = (slice(None), *(slice(_PADDING, _PADDING + side) for side in image.shape))
    radial, angular = _filters(shape)
    maps = []
    for wedge in angular:
        responses = fft.ifft2(radial * (spectrum * wedge), overwrite_x=True)[inside]
        threshold = _noise_threshold(np.abs(responses[0][valid][::3]))
        maps.append(_congruency(responses, max(threshold, _LEAST_NOISE)))
    return maps


@lru_cache(maxsize=2)
def _filters(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The radial part of each scale's filter, and the angular part of each orientation's."""
    fy, fx = fft.fftfreq(shape[0])[:, None], fft.fftfreq(shape[1])
    frequency = np.maximum(np.hypot(fx, fy), 1e-9).astype(np.float32)
    waves = (_SHORTEST_WAVE * _SCALE_STEP ** np.arange(_SCALES, dtype=np.float32))[:, None, None]
    radial = np.exp(-(np.log(frequency * waves) ** 2) / np.float32(2 * np.log(_BANDWIDTH) ** 2))
    radial /= 1 + (frequency / 0.45) ** 30  # keeps the filters out of the spectrum's corners
    angles = (np.arange(_ORIENTATIONS) * np.pi / _ORIENTATIONS)[:, None, None]
    apart = np.abs((np.arctan2(fy, fx) - angles + np.pi) % (2 * np.pi) - np.pi)
    angular = (1 + np.cos(np.minimum(apart * _ORIENTATIONS / 2, np.pi))) / 2
    return radial, angular.astype(np.float32)


def _noise_threshold(finest_amplitudes: np.ndarray) -> float:
    """The energy that noise seldom exceeds, taking the finest scale as Rayleigh noise."""
    mode = np.median(finest_amplitudes) / np.sqrt(np.log(4))
    total = mode * np.sum(_SCALE_STEP ** -np.arange(_SCALES))
    return float(total * (np.sqrt(np.pi / 2) + _NOISE_DEVIATIONS * np.sqrt(2 - np.pi / 2)))


@compiled
def _congruency(responses: np.ndarray, threshold: float) -> np.ndarray:
    scales, rows, columns = responses.shape
    result = np.zeros((rows, columns), np.float32)
    for i in range(rows):
        for j in range(columns):
            even = odd = 0.0
            for scale in range(scales):
                even, odd = even + responses[scale, i, j].real, odd + responses[scale, i, j].imag
            length = np.sqrt(even * even + odd * odd) + _TINY
            if length <= threshold:
                continue
            energy, total, largest = length, _TINY, _TINY
            for scale in range(scales):
                e, o = responses[scale, i, j].real, responses[scale, i, j].imag
                energy -= abs(e * odd - o * even) / length
                amplitude = np.sqrt(e * e + o * o)
                total, largest = total + amplitude, max(largest, amplitude)
            if energy > threshold:
                spread = (total / largest - 1) / (scales - 1)
                weight = 1 / (1 + np.exp(_SPREAD_GAIN * (_SPREAD_CUTOFF - spread)))
                result[i, j] = weight * (energy - threshold) / total
    return result
