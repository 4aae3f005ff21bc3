"""The as-projective-as-possible model (Zaragoza et al., 2014)."""

import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Model
from rsreg_dask.base.values import Matches
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.models.blockwise import fit_blocks
from rsreg_dask.models.matrix import trend


class Apap(Model):
    """A homography per `block` pixels, with points weighted by exp(-d^2 / sigma^2).

    d is a point's distance from the block's top left corner. `floor` is the weight of the global
    model, which takes over where no point is near.
    """

    name = "apap"

    block: int = Field(default=50, ge=8)
    sigma: float = Field(default=100.0, gt=0)
    floor: float = Field(default=0.05, gt=0, le=100)

    def fit(self, matches: Matches, extent: Window) -> Warp:
        return fit_blocks(
            matches,
            trend(self.name, matches, extent),
            extent,
            # Finer blocks would repeat one another, at a cost that grows with (sigma / block)^2.
            block=max(self.block, self.sigma / 3),
            anchor=-0.5,
            radius=1.75 * self.sigma,
            neighbours=4,
            weigh=lambda distance: np.exp(-((distance / self.sigma) ** 2)),
            floor=self.floor,
        )
