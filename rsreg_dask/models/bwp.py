"""The block-weighted projective model (Feng et al., 2019)."""

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from rsreg_dask.base.stage import Model
from rsreg_dask.base.values import Matches
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.models.blockwise import fit_blocks
from rsreg_dask.models.matrix import trend


class Bwp(Model):
    """A homography per `block` pixels, with points weighted by inverse distance from its centre.

    A block uses the points within one block of its centre, and at least its `neighbours` nearest.
    `floor` is the weight of the global model, relative to a point at the usual reach of a block.
    """

    name = "bwp"

    block: int = Field(default=200, ge=8)
    neighbours: int = Field(default=12, ge=4, le=256)
    floor: float = Field(default=0.1, gt=0, le=100)

    def fit(self, matches: Matches, extent: Window) -> Warp:
        matrix = trend(self.name, matches, extent)
        xy = matches.reference
        reaches, _ = KDTree(xy).query(xy[:: len(xy) // 500 + 1], [min(self.neighbours, len(xy))])
        reach = max(self.block, np.median(reaches))
        return fit_blocks(
            matches,
            matrix,
            extent,
            block=self.block,
            anchor=0,
            radius=self.block,
            neighbours=self.neighbours,
            # Softened, so that a point on the very centre does not take all the weight.
            weigh=lambda distance: reach / np.hypot(distance, reach / 6),
            floor=self.floor,
        )
