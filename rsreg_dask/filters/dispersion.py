"""Filters that spread control points evenly."""

import math

import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Filter
from rsreg_dask.base.values import Matches
from rsreg_dask.filters.least_squares import aligning_errors
from rsreg_dask.geometry.compiled import compiled
from rsreg_dask.models.polynomial import term_count


class Dispersion(Filter):
    """Adaptive-distance dispersion: the less accurate a point, the more room it must have.

    Points are visited by ascending error e from a polynomial of `degree`. One is kept if no kept
    point lies within e * `distance` reference pixels.
    """

    name = "dispersion"

    distance: float = Field(default=20.0, ge=0)
    degree: int = Field(default=2, ge=1, le=5)

    def keep(self, matches: Matches, rng: np.random.Generator) -> np.ndarray:
        if len(matches) <= term_count(self.degree):
            return np.zeros(len(matches), bool)
        return disperse(matches.reference, self.distance * aligning_errors(matches, self.degree))


class Subdivision(Filter):
    """Keeps the best-scored point in each of about `cells` cells of the points' bounding box."""

    name = "subdivision"

    cells: int = Field(default=256, ge=1, le=10**8)

    def keep(self, matches: Matches, rng: np.random.Generator) -> np.ndarray:
        kept = np.zeros(len(matches), bool)
        if len(matches):
            order = np.argsort(-matches.score, kind="stable")
            cell = cell_numbers(matches.reference[order], round(math.sqrt(self.cells)))
            kept[order[np.unique(cell, return_index=True)[1]]] = True
        return kept


def cell_numbers(xy: np.ndarray, side: int) -> np.ndarray:
    """Which of `side` x `side` equal cells of the points' bounding box holds each point."""
    share = (xy - xy.min(axis=0)) / np.maximum(np.ptp(xy, axis=0), 1e-9)
    return np.minimum((side * share).astype(int), side - 1) @ [1, side]


def disperse(xy: np.ndarray, room: np.ndarray) -> np.ndarray:
    """By ascending `room`, keep each point that has no kept point closer than its room."""
    cell = max(np.ptp(xy, axis=0).max() / math.sqrt(len(xy)), 1e-9)
    scaled = np.ascontiguousarray((xy - xy.min(axis=0)) / cell)
    newest = np.full(scaled.max(axis=0).astype(int) + 1, -1)
    return _disperse(scaled, room / cell, np.argsort(room, kind="stable"), newest)


@compiled
def _disperse(
    xy: np.ndarray, room: np.ndarray, order: np.ndarray, newest: np.ndarray
) -> np.ndarray:
    """`newest` holds each unit cell's last kept point, and `earlier` links it to the one before."""
    kept, earlier = np.zeros(len(xy), np.bool_), np.empty(len(xy), np.int64)
    for point in order:
        x, y, radius = xy[point, 0], xy[point, 1], room[point]
        free = True
        for i in range(max(int(x - radius), 0), min(int(x + radius) + 1, newest.shape[0])):
            for j in range(max(int(y - radius), 0), min(int(y + radius) + 1, newest.shape[1])):
                other = newest[i, j]
                while free and other >= 0:
                    free = (xy[other, 0] - x) ** 2 + (xy[other, 1] - y) ** 2 >= radius**2
                    other = earlier[other]
            if not free:
                break
        if free:
            kept[point] = True
            earlier[point], newest[int(x), int(y)] = newest[int(x), int(y)], point
    return kept
