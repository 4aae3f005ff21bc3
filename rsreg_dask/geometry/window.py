"""Rectangles of whole pixels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Window:
    """The columns `left <= x < right` of the rows `top <= y < bottom`."""

    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def of_shape(cls, shape: tuple[int, ...]) -> Self:
        return cls(0, 0, shape[-1], shape[-2])

    @classmethod
    def around(cls, xy: np.ndarray) -> Self:
        """The smallest window whose pixel centres enclose the points."""
        (left, top), (right, bottom) = xy.min(axis=0), xy.max(axis=0)
        return cls(math.floor(left), math.floor(top), math.ceil(right) + 1, math.ceil(bottom) + 1)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def area(self) -> int:
        return math.prod(self.shape)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def origin(self) -> np.ndarray:
        return np.array([self.left, self.top], dtype=float)

    @property
    def centre(self) -> np.ndarray:
        return np.array([self.left + self.right - 1, self.top + self.bottom - 1]) / 2

    @property
    def corners(self) -> np.ndarray:
        """The centres of the four corner pixels."""
        xs, ys = (self.left, self.right - 1), (self.top, self.bottom - 1)
        return np.array([(x, y) for y in ys for x in xs], dtype=float)

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The x of every column and the y of every row."""
        return np.arange(self.left, self.right, 1.0), np.arange(self.top, self.bottom, 1.0)

    def lattice(self, count: int) -> np.ndarray:
        """`count` by `count` evenly spaced points, corners included, row by row."""
        xs = np.linspace(self.left, self.right - 1, count)
        ys = np.linspace(self.top, self.bottom - 1, count)
        return np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)

    def grown(self, margin: int) -> Self:
        return type(self)(
            self.left - margin, self.top - margin, self.right + margin, self.bottom + margin
        )

    def enlarged(self, factor: int) -> Self:
        """The pixels under this window of an image that was reduced by `factor`."""
        return type(self)(*(factor * e for e in (self.left, self.top, self.right, self.bottom)))

    def reduced(self, factor: int) -> Self:
        """The blocks of `factor` x `factor` pixels that lie wholly in this window."""
        left, top = -(-self.left // factor), -(-self.top // factor)
        return type(self)(left, top, self.right // factor, self.bottom // factor)

    def relative_to(self, other: "Window") -> Self:
        """This window, counted from the first pixel of `other`."""
        x, y = other.left, other.top
        return type(self)(self.left - x, self.top - y, self.right - x, self.bottom - y)

    def __and__(self, other: "Window") -> Self:
        left, top = max(self.left, other.left), max(self.top, other.top)
        right, bottom = min(self.right, other.right), min(self.bottom, other.bottom)
        return type(self)(left, top, max(right, left), max(bottom, top))

    def holds(self, xy: np.ndarray) -> np.ndarray:
        """Which points fall on a pixel of this window. Adjacent windows never share a point."""
        x, y = xy[..., 0] + 0.5, xy[..., 1] + 0.5
        return (x >= self.left) & (x < self.right) & (y >= self.top) & (y < self.bottom)

    def split(self, height: int, width: int) -> Iterator[Self]:
        """Parts of at most that size, row by row."""
        for top in range(self.top, self.bottom, height):
            for left in range(self.left, self.right, width):
                right, bottom = min(left + width, self.right), min(top + height, self.bottom)
                yield type(self)(left, top, right, bottom)
