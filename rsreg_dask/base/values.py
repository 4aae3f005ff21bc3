"""The values that stages exchange.

An image is a 2-D float32 array with NaN wherever it is invalid. It has been stretched once for
its whole scene, so that the 2nd and 98th percentiles lie at 0 and 1; it is not clipped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rsreg_dask.geometry.warp import project
from rsreg_dask.geometry.window import Window


@dataclass(frozen=True, eq=False)
class Features:
    """Points of one image: `(N, 2)` positions, `(N,)` strengths, maybe `(N, D)` descriptors."""

    xy: np.ndarray
    strength: np.ndarray
    descriptors: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.xy)


@dataclass(frozen=True, eq=False)
class Matches:
    """Pairs of `(N, 2)` float64 positions, each with a score from 0 (doubtful) to 1 (certain)."""

    reference: np.ndarray
    sensed: np.ndarray
    score: np.ndarray

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, index: np.ndarray | slice) -> Self:
        return type(self)(self.reference[index], self.sensed[index], self.score[index])

    def moved(self, matrix: np.ndarray) -> Self:
        """The matches with both of their sides in other coordinates."""
        return type(self)(project(matrix, self.reference), project(matrix, self.sensed), self.score)

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty((0, 2)), np.empty((0, 2)), np.empty(0))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        parts = [cls.empty(), *parts]
        return cls(
            np.concatenate([part.reference for part in parts]),
            np.concatenate([part.sensed for part in parts]),
            np.concatenate([part.score for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Overviews:
    """Both scenes reduced to a size that fits the client; they may differ in shape.

    With georeferencing, `sensed` has been brought to the scale and orientation of `reference`,
    and `guess` is the 3x3 translation that the georeferencing claims. Without, `guess` is None.
    `max_shift` bounds, in overview pixels, how far the truth lies from `guess`, or from the
    identity where there is no guess.
    """

    reference: np.ndarray
    sensed: np.ndarray
    guess: np.ndarray | None = None
    max_shift: float | None = None


@dataclass(frozen=True, eq=False)
class TilePair:
    """A reference tile, and the sensed scene resampled onto it through the mapping so far.

    Both images have one shape, and all positions count from their first pixel. Only points whose
    reference position lies in `core` are kept; the rest of the tile is overlap. The mapping so
    far is expected to be wrong by at most `reach` pixels. `scene_pixels` is the area of the whole
    overlap of the scenes, for stages that spread a budget of points over it.
    """

    reference: np.ndarray
    sensed: np.ndarray
    core: Window
    reach: float
    scene_pixels: int
