"""Outlier-insensitive area-based refinement (Feng et al., 2019)."""

from dataclasses import replace

import cv2
import numpy as np
from pydantic import Field

from rsreg_dask.base.refinement import HeldOutBlocks, RefinedTile, Refinement, RefinementTile
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.sampling import SPLINE_SMOOTHING, reduce
from rsreg_dask.geometry.window import Window
from rsreg_dask.refine.ois_blocks import BlockFits, fit_ois_blocks, gate_limits
from rsreg_dask.refine.ois_merge import block_parameters, merge_blocks

_REDUCTIONS = (4, 2, 2, 1, 1)
_CORRELATED_PIXELS = 10.0  # neighbouring residuals are alike: this many count as one observation
_USUAL_MISFIT = 12.0  # of a block's eight parameters, in squared standard deviations
_SUPPORTING_PRECISION = 16.0  # px^-2


class Ois(Refinement):
    """Fits a bilinear map, a gain and an offset to each `block` pixels, and joins the blocks.

    Residuals beyond `huber` standard deviations weigh less, and those beyond `gate` times the
    trace of the reference's structure tensor, in 8-bit grey levels, weigh nothing. `stiffness`
    resists bending of the joined correction.
    """

    name = "ois"

    block: int = Field(default=24, ge=12, le=128)
    huber: float = Field(default=1.345, gt=0)
    gate: float = Field(default=20.0, gt=0)
    stiffness: float = Field(default=2.0, ge=1e-3, le=1e6)

    def refine(self, tile: RefinementTile) -> RefinedTile:
        extent = Window.of_shape(tile.reference.shape)
        correction = _block_mesh(extent, self.block)
        start = _resampled(tile.start, correction)
        if min(extent.shape) < self.block:
            return RefinedTile(tile.start, np.zeros((1, 1)))
        for step in _REDUCTIONS:
            if min(extent.shape) < step * self.block:
                continue
            fits = self._measure(tile, _sum(start, _resampled(correction, start)), step)
            blocks = Window(0, 0, *(step * (side // step) for side in extent.shape[::-1]))
            correction = _resampled(correction, _block_mesh(blocks, step * self.block))
            measured = block_parameters(correction.coefficients) / step + fits.parameters
            coefficients, precision = self._join(measured, fits.precision / _CORRELATED_PIXELS)
            correction = replace(correction, coefficients=step * coefficients)
        if not precision.any():
            return RefinedTile(tile.start, np.zeros((1, 1)))
        weakest = np.linalg.eigvalsh(precision[..., ::4, ::4])[..., 0]
        return RefinedTile(
            _sum(start, correction),
            (weakest / _SUPPORTING_PRECISION).clip(0, 1),
            self._held_out(start, measured, precision),
        )

    def _measure(self, tile: RefinementTile, displacement: Mesh, step: int) -> BlockFits:
        # The spline kernel smooths the sensed image, so the reference is smoothed to match.
        reference = cv2.sepFilter2D(
            reduce(tile.reference, step), -1, SPLINE_SMOOTHING, SPLINE_SMOOTHING
        )
        sensed = tile.sensed_through(displacement, step, "spline")
        limits = gate_limits(reference, self.gate)
        return fit_ois_blocks(reference, sensed, limits, self.block, self.huber)

    def _join(self, measured: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mesh, and the blocks' precision after those that it cannot follow are discounted."""
        misfit = block_parameters(merge_blocks(measured, precision, self.stiffness)) - measured
        distance = np.einsum("...i,...ij,...j", misfit, precision, misfit)
        precision = precision / (1 + distance / _USUAL_MISFIT)[..., None, None]
        return merge_blocks(measured, precision, self.stiffness), precision

    def _held_out(self, start: Mesh, measured: np.ndarray, precision: np.ndarray) -> HeldOutBlocks:
        """Every other block of every other row, as predicted by the rest."""
        left_out = np.zeros(measured.shape[:2], bool)
        left_out[::2, ::2] = True
        rest = np.where(left_out[..., None, None], 0, precision)
        predicted = block_parameters(merge_blocks(measured, rest, self.stiffness))
        left_out &= np.linalg.det(precision[..., ::4, ::4]) > 0
        xy = (np.argwhere(left_out)[:, ::-1] + 0.5) * self.block - 0.5
        return HeldOutBlocks(
            xy,
            start(xy) + measured[left_out][:, ::4],
            start(xy) + predicted[left_out][:, ::4],
            precision[left_out][:, ::4, ::4],
        )


def _block_mesh(extent: Window, block: int) -> Mesh:
    """A zero mesh whose cells are the blocks, which begin at the first pixel's outer corner."""
    rows, columns = (-(-side // block) for side in extent.shape)
    return Mesh(np.zeros((2, rows + 3, columns + 3)), (-0.5 - block, -0.5 - block), float(block))


def _resampled(mesh: Mesh, like: Mesh) -> Mesh:
    """The field of `mesh` on the nodes of `like`."""
    if mesh.origin == like.origin and mesh.coefficients.shape == like.coefficients.shape:
        return mesh
    _, rows, columns = like.coefficients.shape
    spacing = int(like.spacing)
    cells = Window(0, 0, (columns - 3) * spacing, (rows - 3) * spacing)
    fitted = Mesh.from_grid_function(lambda x, y: mesh.on_grid(x - 0.5, y - 0.5), cells, spacing)
    return replace(like, coefficients=fitted.coefficients)


def _sum(first: Mesh, second: Mesh) -> Mesh:
    return replace(first, coefficients=first.coefficients + second.coefficients)
