"""Outlier-insensitive refinement as one smooth mesh, with local and signed radiometry."""

import itertools
from dataclasses import replace

import cv2
import numpy as np

from rsreg_dask.base.refinement import HeldOutBlocks, RefinedTile, Refinement, RefinementTile
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.remesh import transfer
from rsreg_dask.geometry.sampling import SPLINE_SMOOTHING, reduce
from rsreg_dask.geometry.window import Window
from rsreg_dask.refine.mesh_channels import Channels
from rsreg_dask.refine.mesh_evidence import CELL, Evidence, measure
from rsreg_dask.refine.mesh_fit import MeshFit, Smoothness

# Spline interpolation has the least phase error, but it smooths: the reference is smoothed to
# match, and both are sharpened again.
_SENSED_TAPS = np.array([-0.3, 1.6, -0.3], np.float32)
_REFERENCE_TAPS = np.convolve(_SENSED_TAPS, SPLINE_SMOOTHING)

_APPROACH_STEPS, _MOST_APPROACHES = (4, 2), 4
_MOST_ROUNDS = 6
_SETTLED = 0.4  # px: what is left after a change this small is lost in the noise
_BLOCK = 4  # cells
_SMALL_TILE = 512**2
_SUPPORTING_PRECISION = 0.5**-2  # px^-2


class MeshOis(Refinement):
    """Aligns the finest detail that the scenes share, by a cubic B-spline mesh.

    Node spacing and smoothness are chosen for each tile by their marginal likelihood, so there is
    nothing to set. Cloud, water and changed land are bridged from around them.
    """

    name = "mesh-ois"

    def refine(self, tile: RefinementTile) -> RefinedTile:
        window = Window.of_shape(tile.reference.shape)
        unrefined = RefinedTile(tile.start, np.zeros((1, 1)))
        if min(window.shape) < 2 * CELL:
            return unrefined
        mesh = anchor = _approach(tile, window)
        reference = Channels(tile.reference, _REFERENCE_TAPS)
        smoothness, oriented = Smoothness(), False
        for _ in range(_MOST_ROUNDS):
            sensed = Channels(tile.sensed_through(mesh, 1, "spline"), _SENSED_TAPS)
            left, oriented = measure(reference, sensed, 1, oriented)
            support = _support(left)
            if support.max() < 0.5:
                return unrefined
            evidence = left.plus(mesh)
            fit = MeshFit(evidence, window, anchor)
            smoothness = fit.likeliest(smoothness)
            before, mesh = mesh, fit.mesh(smoothness)
            change = mesh.on_grid(left.xs, left.ys) - before.on_grid(left.xs, left.ys)
            if _largest(change, left) < _SETTLED:
                break
        return RefinedTile(mesh, support, _held_out(evidence, window, anchor, smoothness))


def _approach(tile: RefinementTile, window: Window) -> Mesh:
    """The start, moved on reduced images until it is within reach of the finest detail."""
    mesh = transfer(tile.start, Mesh.zeros(window, 32), window)
    for step in _APPROACH_STEPS:
        if min(window.shape) < 4 * CELL * step:
            continue
        reference = Channels(reduce(tile.reference, step), _REFERENCE_TAPS)
        for _ in range(_MOST_APPROACHES):
            sensed = Channels(tile.sensed_through(mesh, step, "spline"), _SENSED_TAPS)
            around = measure(reference, sensed, step, oriented=False)[0].smoothed(1.0)
            change = around.solved(ridge=(0.2 * step) ** -2)
            mesh = replace(mesh, coefficients=mesh.coefficients + _at_nodes(change, around, mesh))
            if _largest(change, around) < _SETTLED * step:
                break
    return mesh


def _at_nodes(field: np.ndarray, cells: Evidence, mesh: Mesh) -> np.ndarray:
    xs, ys = (
        np.interp(nodes, centres, np.arange(len(centres))).astype(np.float32)
        for nodes, centres in zip(mesh.node_axes(), (cells.xs, cells.ys), strict=True)
    )
    where = np.meshgrid(xs, ys)
    return np.array([cv2.remap(part, *where, cv2.INTER_LINEAR) for part in field])


def _largest(change: np.ndarray, evidence: Evidence) -> float:
    """The change, as far as the pixels can see it, where it is largest; a few cells aside."""
    strength = evidence.precision[0] + evidence.precision[2]
    seen = (change * evidence.times(change)).sum(axis=0) / (strength + 0.1 * strength.mean() + 1e-9)
    return float(np.sqrt(max(2 * np.percentile(seen, 99), 0)))


def _support(evidence: Evidence) -> np.ndarray:
    """One half where the pixels within about 20 px fix the displacement to half a pixel."""
    # Capped, or a sharp cell would vouch for ground far from it.
    strength = evidence.precision[0] + evidence.precision[2]
    capped = evidence.weighted(1 / np.maximum(strength / (2 * _SUPPORTING_PRECISION), 1))
    precision = np.maximum(capped.smoothed(2.0).weakest, 0)
    return precision / (precision + _SUPPORTING_PRECISION)


def _held_out(
    evidence: Evidence, window: Window, anchor: Mesh, smoothness: Smoothness
) -> HeldOutBlocks:
    """Blocks as their own pixels place them, and as a fit without them predicts them.

    Each fit leaves out one block of every two by two. A large tile needs only one such fit.
    """
    rows, columns = (np.arange(len(axis)) // _BLOCK % 2 for axis in (evidence.ys, evidence.xs))
    folds = list(itertools.product((0, 1), repeat=2))
    parts = []
    for row, column in folds[: 1 if window.area > _SMALL_TILE else 4]:
        rest = evidence.weighted(~np.outer(rows == row, columns == column))
        predicted = MeshFit(rest, window, anchor).mesh(smoothness) if rest.pull.any() else anchor
        blocks = evidence.plus(predicted, -1).pooled(_BLOCK)
        chosen = np.zeros(blocks.weakest.shape, bool)
        chosen[row::2, column::2] = blocks.weakest[row::2, column::2] >= 1
        xy = np.stack(np.meshgrid(blocks.xs, blocks.ys), axis=-1)[chosen]
        precision = blocks.precision[[0, 1, 1, 2]][:, chosen].T.reshape(-1, 2, 2)
        misses = blocks.solved(ridge=1e-6)[:, chosen].T
        parts.append(HeldOutBlocks(xy, predicted(xy) + misses, predicted(xy), precision))
    return HeldOutBlocks.concatenate(parts)
