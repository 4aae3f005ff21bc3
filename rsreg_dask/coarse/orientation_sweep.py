"""Correlates two small orientation fields at every rotation, scale and offset."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft

from rsreg_dask.coarse.correlation import evened
from rsreg_dask.features.orientation import OrientationPyramid, as_channels, as_field, power
from rsreg_dask.geometry.warp import translation

_SLACK = 2.0  # px that a typical point moves between neighbouring rotations, or scales
_LEAST_OVERLAP = 0.12
_POOL = 4  # the overlap changes slowly with the offset, so it is found at lower resolution


@dataclass(frozen=True)
class Footprint:
    """An image's shape, the root of its valid area, and that area's RMS radius, in its pixels."""

    shape: tuple[int, ...]
    side: float
    radius: float

    @classmethod
    def of(cls, image: np.ndarray) -> "Footprint":
        moments = cv2.moments(np.isfinite(image).view(np.uint8), binaryImage=True)
        area = max(moments["m00"], 1)
        radius = math.sqrt((moments["mu20"] + moments["mu02"]) / area)
        return cls(image.shape, math.sqrt(area), max(radius, 1))


@dataclass(frozen=True)
class Sweep:
    """One scale's work: image `turned` (0 or 1) is tried on the other at each of `angles`.

    The angles, in radians, stay below a half turn; each also stands for its opposite.
    """

    factors: tuple[float, float]
    turned: int
    angles: np.ndarray
    pixels: float

    def run(self, pyramids: tuple[OrientationPyramid, ...]) -> Iterator[tuple[float, np.ndarray]]:
        """Each rotation's highest significance, with its matrix from reference to sensed."""
        (moving, to_moving), (fixed, to_fixed) = (
            pyramids[k].level(self.factors[k]) for k in (self.turned, 1 - self.turned)
        )
        from_moving = np.linalg.inv(to_moving)
        for height, matrix in _best_per_angle(evened(moving), evened(fixed), self.angles):
            matrix = to_fixed @ matrix @ from_moving
            yield height, np.linalg.inv(matrix) if self.turned else matrix


def plan(
    footprints: tuple[Footprint, Footprint], side: float, most_scale: float, most_turn: float
) -> list[Sweep]:
    """Sweeps that see the smaller footprint `side` pixels across, the likeliest scale first."""
    reference, sensed = footprints
    side = min(side, reference.side, sensed.side)
    smaller = min(footprints, key=lambda footprint: footprint.side)
    step = _SLACK * smaller.side / (smaller.radius * side)
    steps = math.ceil(math.log(most_scale) / step - 0.25)
    count = math.ceil(math.pi / step)
    angles = math.pi / count * np.arange(count)
    angles = angles[np.minimum(angles, math.pi - angles) <= most_turn + step]
    sweeps = []
    for index in sorted(range(-steps, steps + 1), key=abs):
        scale = math.exp(index * step)
        factor = max(min(reference.side, sensed.side / scale) / side, 1, 1 / scale)
        factors = factor, factor * scale
        shapes = [np.array(each.shape) / f for each, f in zip(footprints, factors, strict=True)]
        turned = int(np.hypot(*shapes[1]) < np.hypot(*shapes[0]))
        pixels = len(angles) * np.prod(shapes[1 - turned] + np.hypot(*shapes[turned]))
        sweeps.append(Sweep(factors, turned, angles, float(pixels)))
    return sweeps


def _best_per_angle(
    moving: np.ndarray, fixed: np.ndarray, angles: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    side = _POOL * math.ceil(math.hypot(*moving.shape) / _POOL)
    coarse = [fft.next_fast_len(math.ceil((n + side) / _POOL), real=True) for n in fixed.shape]
    size = [_POOL * n for n in coarse]
    centre, middle = (np.array(moving.shape[::-1]) - 1) / 2, (side - 1) / 2
    half_turn = np.array([[-1, 0, side - 1], [0, -1, side - 1], [0, 0, 1]])
    # Convolving with a field correlates with its half turn, which leaves doubled angles alone.
    # So one transform serves two rotations, given the fixed field in two places.
    padded = np.zeros(size, np.complex64)
    padded[: fixed.shape[0], : fixed.shape[1]] = fixed
    places = np.stack([np.roll(padded, (side, side), (0, 1)), np.roll(padded, (1, 1), (0, 1))])
    spectra = fft.rfft2(np.stack([places.real, places.imag], axis=1))
    pooled = _pooled(power(padded))
    powers = fft.rfft2(np.stack([np.roll(pooled, (n, n), (0, 1)) for n in (side // _POOL, 1)]))
    for angle in angles:
        cos, sin = math.cos(angle), math.sin(angle)
        turn = np.array([[cos, -sin, middle], [sin, cos, middle], [0, 0, 1]]) @ translation(-centre)
        turned = as_field(cv2.warpAffine(as_channels(moving), turn[:2], (side, side)))
        turned *= np.complex64(np.exp(2j * angle))
        own = fft.rfft(np.stack([turned.real, turned.imag]), size[1])
        own = fft.fft(own, size[0], axis=1, overwrite_x=True)
        own_power = fft.rfft2(_pooled(power(turned)), coarse)
        variances = fft.irfft2(powers * np.stack([own_power.conj(), own_power]), coarse)
        weights = np.maximum(variances, _LEAST_OVERLAP * variances.max() + 1e-6) ** -0.5 / _POOL
        for opposite, spectrum in enumerate((own.conj(), own)):
            product = spectrum[0] * spectra[opposite, 0]
            product += spectrum[1] * spectra[opposite, 1]
            surface = fft.irfft2(product, size, overwrite_x=True)
            surface *= cv2.resize(weights[opposite], size[::-1])
            row, column = divmod(int(surface.argmax()), size[1])
            placed = half_turn @ turn if opposite else turn
            yield float(surface[row, column]), translation((column - side, row - side)) @ placed


def _pooled(image: np.ndarray) -> np.ndarray:
    return cv2.resize(image, None, fx=1 / _POOL, fy=1 / _POOL, interpolation=cv2.INTER_AREA)
