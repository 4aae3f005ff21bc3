"""What the models that interpolate between scattered points share."""

import numpy as np
from scipy.spatial import KDTree

from rsreg_dask.geometry.warp import affordable_spacing
from rsreg_dask.geometry.window import Window

_SPACING_LIMITS = (4.0, 16.0)  # px


def merge_duplicates(xy: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct positions, each with the mean of its shifts."""
    _, first, group = np.unique(xy @ [1, 1j], return_index=True, return_inverse=True)
    totals = np.column_stack([np.bincount(group, column) for column in shifts.T])
    return xy[first], totals / np.bincount(group)[:, None]


def resolving_spacing(tree: KDTree, extent: Window) -> float:
    """A mesh spacing that resolves the usual gap between points, where that is affordable."""
    gaps, _ = tree.query(tree.data[:: tree.n // 500 + 1], [min(5, tree.n)])
    return affordable_spacing(extent, float(np.clip(np.median(gaps) / 2, *_SPACING_LIMITS)))
