"""One weighted homography per block, blended into a continuous mapping: the core of BWP and APAP.

Each homography acts on what the global trend leaves over, in coordinates centred on its block.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from rsreg_dask.base.values import Matches
from rsreg_dask.geometry.compiled import compiled
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.warp import Warp, affordable_spacing
from rsreg_dask.geometry.window import Window
from rsreg_dask.models.matrix import residuals

_BLOCKS_AT_ONCE = 2**15
_MOST_PERSPECTIVE = 0.1  # change of the homogeneous weight over one block


def fit_blocks(
    matches: Matches,
    matrix: np.ndarray,
    extent: Window,
    *,
    block: float,
    anchor: float,
    radius: float,
    neighbours: int,
    weigh: Callable[[np.ndarray], np.ndarray],
    floor: float,
) -> Warp:
    """Fit each block to the points within `radius` of it, or else to its `neighbours` nearest.

    Distances count from `anchor` blocks right of and below a block's centre, and `weigh` turns
    them into weights of the points' equations. The trend `matrix` joins with the weight `floor`.
    """
    spacing = affordable_spacing(extent, block / 2)
    block = 2 * spacing
    xs, ys = (
        middle + block * (np.arange(count) - (count - 1) / 2)
        for middle, side in zip(extent.centre, extent.shape[::-1], strict=True)
        for count in [math.ceil(side / block) + 2]
    )
    centres = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    tree = KDTree(matches.reference)
    xy, shifts = matches.reference / block, residuals(matrix, matches) / block
    parameters = []
    for start in range(0, len(centres), _BLOCKS_AT_ONCE):
        part = centres[start : start + _BLOCKS_AT_ONCE]
        blocks, points, distance = _pairs(tree, part + anchor * block, radius, neighbours)
        normal = _normal_matrices(part / block, xy, shifts, blocks, points, weigh(distance) ** 2)
        parameters.append(_solve(normal, floor))
    table = np.concatenate(parameters).reshape(len(ys), len(xs), 8)
    field = partial(_blend, table, (xs[0], ys[0]), float(block))
    return Warp(matrix, Mesh.from_grid_function(field, extent, spacing))


def _pairs(
    tree: KDTree, anchors: np.ndarray, radius: float, neighbours: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The block, the point and their distance, for every point that a block uses."""
    near = KDTree(anchors).sparse_distance_matrix(tree, radius, output_type="ndarray")
    neighbours = min(neighbours, tree.n)
    sparse = np.flatnonzero(np.bincount(near["i"], minlength=len(anchors)) < neighbours)
    distance, points = tree.query(anchors[sparse], range(1, neighbours + 1))
    far = distance > radius
    return (
        np.concatenate([near["i"], sparse[np.nonzero(far)[0]]]),
        np.concatenate([near["j"], points[far]]),
        np.concatenate([near["v"], distance[far]]),
    )


@compiled
def _normal_matrices(
    centres: np.ndarray,
    xy: np.ndarray,
    shifts: np.ndarray,
    blocks: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """M'W'WM of each block, for the difference of its homography from the identity."""
    normal = np.zeros((len(centres), 9, 9))
    across, down = np.zeros(9), np.zeros(9)
    for n in range(len(blocks)):
        block, point = blocks[n], points[n]
        x, y = xy[point, 0] - centres[block, 0], xy[point, 1] - centres[block, 1]
        dx, dy = shifts[point, 0], shifts[point, 1]
        across[0], across[1], across[2] = x, y, 1.0
        down[3], down[4], down[5] = x, y, 1.0
        across[6], across[7], across[8] = -x * (x + dx), -y * (x + dx), dx
        down[6], down[7], down[8] = -x * (y + dy), -y * (y + dy), dy
        for i in range(8):
            a, b = weights[n] * across[i], weights[n] * down[i]
            for j in range(9):
                normal[block, i, j] += a * across[j] + b * down[j]
    return normal


def _solve(normal: np.ndarray, floor: float) -> np.ndarray:
    """The eight free parameters of each block; at its centre the ninth is safely one."""
    total = normal[:, 2, 2] + floor**2
    # A block whose points lie to one side would extrapolate their slopes, so those are damped.
    lopsided = (normal[:, 0, 2] ** 2 + normal[:, 1, 2] ** 2) / total**2
    damping = np.zeros((len(normal), 8))
    damping[:, [0, 1, 3, 4]] = (total * (0.002 + 0.1 * lopsided))[:, None]
    damping[:, 6:] = (total * (0.01 + lopsided + lopsided**2))[:, None]
    system = normal[:, :8, :8] + (damping + floor**2)[:, None] * np.eye(8)
    parameters = np.linalg.solve(system, normal[:, :8, 8:])[..., 0]
    parameters[:, 6:] = parameters[:, 6:].clip(-_MOST_PERSPECTIVE, _MOST_PERSPECTIVE)
    return parameters


@compiled
def _blend(
    table: np.ndarray, origin: tuple[float, float], block: float, xs: np.ndarray, ys: np.ndarray
) -> np.ndarray:
    """The displacement on a grid: the four nearest blocks' own, weighted bilinearly."""
    rows, columns, _ = table.shape
    field = np.zeros((2, len(ys), len(xs)))
    for i in range(len(ys)):
        down = min(max((ys[i] - origin[1]) / block, 0), rows - 1)
        top = min(int(down), rows - 2)
        for j in range(len(xs)):
            across = min(max((xs[j] - origin[0]) / block, 0), columns - 1)
            left = min(int(across), columns - 2)
            for row in range(top, top + 2):
                for column in range(left, left + 2):
                    a, b, c, d, e, f, g, h = table[row, column]
                    x, y = across - column, down - row
                    tilt = g * x + h * y
                    share = block * (1 - abs(x)) * (1 - abs(y)) / (1 + tilt)
                    field[0, i, j] += share * (a * x + b * y + c - tilt * x)
                    field[1, i, j] += share * (d * x + e * y + f - tilt * y)
    return field
