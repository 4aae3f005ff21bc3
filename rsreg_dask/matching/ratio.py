"""Nearest-neighbour matching of descriptors with Lowe's ratio test."""

from typing import Literal

import cv2
import numpy as np
from pydantic import Field

from rsreg_dask.base.stage import Detector, Matcher
from rsreg_dask.base.values import Features, Matches, TilePair
from rsreg_dask.errors import InputError

Search = Literal["exact", "kd-tree"]

_KD_TREES = {"algorithm": 1, "trees": 4}
_BINS_CHECKED = 64
_ROWS_AT_ONCE = 512


class RatioTest(Matcher):
    """Accepts a nearest descriptor that is closer than `ratio` times the second nearest.

    `search` is "exact", or "kd-tree" for the approximate best-bin-first search.
    """

    name = "ratio"

    ratio: float = Field(default=0.8, gt=0, le=1)
    search: Search = "exact"

    def match(self, tile: TilePair, detector: Detector, rng: np.random.Generator) -> Matches:
        reference = detector.detect(tile.reference, tile.scene_pixels)
        sensed = detector.detect(tile.sensed, tile.scene_pixels)
        # The whole tile competes, so that a false match seldom lands within reach.
        matches = match_features(reference, sensed, self.ratio, self.search)
        return matches[np.hypot(*(matches.sensed - matches.reference).T) <= tile.reach]


def match_features(
    reference: Features, sensed: Features, ratio: float = 0.8, search: Search = "exact"
) -> Matches:
    """Pairs that pass the ratio test, best first. A score is one minus the pair's ratio."""
    first, second, ratios = pair_features(reference, sensed, ratio, search)
    return Matches(reference.xy[first], sensed.xy[second], 1 - ratios)


def pair_features(
    reference: Features, sensed: Features, ratio: float, search: Search = "exact"
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair's index in `reference`, its index in `sensed` and its ratio, best first.

    No position of either image is used twice, so duplicates cannot vouch for each other.
    """
    queries, known = descriptors_of(reference), descriptors_of(sensed)
    if len(reference) == 0 or len(sensed) < 2:
        return np.empty(0, int), np.empty(0, int), np.empty(0)
    find = _two_nearest if search == "exact" else _two_nearest_in_tree
    nearest, squared = find(queries, known)
    ratios = np.sqrt((squared[:, 0] + 1e-12) / (squared[:, 1] + 1e-12))
    order = np.argsort(ratios, kind="stable")
    order = order[ratios[order] < ratio]
    for xy in (reference.xy, sensed.xy[nearest]):
        order = order[np.sort(np.unique(xy[order] @ [1, 1j], return_index=True)[1])]
    return order, nearest[order], ratios[order]


def descriptors_of(features: Features) -> np.ndarray:
    if features.descriptors is None:
        raise InputError(
            "The matcher compares descriptors, but the detector gives none. Choose the detector "
            "'sift', 'harris-sift' or 'phase-congruency', or the matcher 'ncc'."
        )
    return features.descriptors


def _two_nearest(queries: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each query's nearest row of `known`, and its two smallest squared distances."""
    nearest, squared = np.empty(len(queries), int), np.empty((len(queries), 2))
    lengths, doubled = np.einsum("ij,ij->i", known, known), -2 * known.T
    for start in range(0, len(queries), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        table = queries[part] @ doubled
        table += lengths
        nearest[part] = table.argmin(axis=1)
        best = np.arange(len(table)), nearest[part]
        squared[part, 0] = table[best]
        table[best] = np.inf
        squared[part, 1] = table.min(axis=1)
    return nearest, np.maximum(squared + np.einsum("ij,ij->i", queries, queries)[:, None], 0)


def _two_nearest_in_tree(queries: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cv2.setRNGSeed(1)  # FLANN draws its trees from OpenCV's generator, which is per thread
    index = cv2.flann_Index(known, _KD_TREES)
    nearest, squared = index.knnSearch(queries, 2, params={"checks": _BINS_CHECKED})
    return nearest[:, 0].astype(int), squared.astype(float)
