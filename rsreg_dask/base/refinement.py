"""The last kind of stage: area-based refinement of the fitted model."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rsreg_dask.base.stage import Settings
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.sampling import Kernel
from rsreg_dask.geometry.window import Window


@dataclass(frozen=True, eq=False)
class RefinementTile:
    """One tile to refine. All positions count from the first pixel of `reference`.

    The mapping is a global part applied after a displacement d. `start` is the d of the fitted
    model. `sensed_through(d, step, kernel)` resamples the original sensed pixels through a trial
    d, at the centres of the tile's blocks of `step` x `step` pixels, averaging to suit. So the
    aim is the d for which `sensed_through(d, 1, ...)` lines up with `reference`.
    """

    reference: np.ndarray
    core: Window
    start: Mesh
    sensed_through: Callable[[Mesh, int, Kernel], np.ndarray]
    scene_pixels: int


@dataclass(frozen=True, eq=False)
class HeldOutBlocks:
    """Blocks whose displacement was measured, and also predicted by a fit that left them out.

    `xy`, `measured` and `predicted` are `(N, 2)`; `precision` is `(N, 2, 2)`, the inverse
    covariance of `measured`.
    """

    xy: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    precision: np.ndarray

    def __getitem__(self, index: np.ndarray) -> Self:
        return type(self)(*(values[index] for values in vars(self).values()))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True, eq=False)
class RefinedTile:
    """The refined displacement over the whole tile, overlap included.

    `support` covers the tile with equal cells of any size: 1 where the pixels fixed the result,
    down to 0 where it is interpolated.
    """

    displacement: Mesh
    support: np.ndarray
    held_out: HeldOutBlocks | None = None


class Refinement(Settings):
    """Improves a mapping from the pixels themselves. Neighbouring tiles' results are blended."""

    @property
    def margin(self) -> int:
        """The overlap, in pixels, that a tile needs on each side of its core."""
        return 64

    @abstractmethod
    def refine(self, tile: RefinementTile) -> RefinedTile:
        """Where the tile holds no evidence, the result is `tile.start`."""
