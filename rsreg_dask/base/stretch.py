"""The one contrast stretch of a scene, and the detection of an undeclared fill value."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_LIMITS = (-8.0, 9.0)  # far outside the data's range, but safe to square and sum
_QUANTISED_OFFSET = 10.0  # keeps the logarithm from blowing up the steps between dark levels
_MOST_CLASSES = 32
_SPIKE = 20  # times as common as the levels beside it

USUAL_FILLS = (0, -999, -9999, -32768, 32767, 65535)


@dataclass(frozen=True)
class Stretch:
    """Brings the 2nd and 98th percentiles to 0 and 1, after `log(value + offset)` if set."""

    low: float
    high: float
    offset: float | None = None
    floor: float = 0.0

    @classmethod
    def from_sample(cls, values: np.ndarray, logarithmic: bool) -> Self:
        """A logarithm is taken only of positive data; decibels and indices stay linear."""
        low, high = np.percentile(values, [2, 98]).tolist()
        if high == low:
            low, high = float(values.min()), float(values.max())
        if high == low:
            return cls(low, low + max(1, abs(low)))
        offset = _QUANTISED_OFFSET if (values == np.rint(values)).all() else 0.0
        if not logarithmic or low < 0:
            return cls(low, high)
        if low + offset < 1e-6 * high:
            offset = 0.04 * high
        low, high = low + offset, high + offset
        return cls(float(np.log(low)), float(np.log(high)), offset, low * (low / high) ** 0.5)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """Stretch a float32 image in place."""
        if self.offset is not None:
            image += np.float32(self.offset)
            np.log(np.maximum(image, np.float32(self.floor), out=image), out=image)
        image -= np.float32(self.low)
        image *= np.float32(1 / (self.high - self.low))
        return np.clip(image, *_LIMITS, out=image)

    def linear(self, stretched: np.ndarray) -> np.ndarray:
        """A stretched image with the logarithm undone; the percentiles stay at 0 and 1."""
        if self.offset is None:
            return stretched
        span = np.float32(self.high - self.low)
        return np.expm1(np.minimum(stretched * span, 40)) / np.expm1(span)


def fill_value(values: np.ndarray) -> int | None:
    """The usual fill value that stands alone in the histogram, as a collar or gaps make it do.

    In a dark or clipped image the levels next to zero are all common, and in a class raster zero
    is one of a few values.
    """
    count, fill = max((np.count_nonzero(values == fill), fill) for fill in USUAL_FILLS)
    if count == 0:
        return None
    levels, counts = np.unique(values[values != fill], return_counts=True)
    if len(levels) <= _MOST_CLASSES:
        return None
    beside = counts[np.abs(levels - fill) <= 3.5 * np.median(np.diff(levels))]
    common = 0.2 * counts[1:-1].max()  # the outermost levels may be piled up by clipping
    if len(beside) >= 3 and beside.min() > max(common, _SPIKE):
        return None
    return fill if count > _SPIKE * (np.sort(beside)[:-1].sum() + 1) / 2 else None
