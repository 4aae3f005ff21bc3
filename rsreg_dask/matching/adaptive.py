"""The partitioned adaptive search of ARRSI (Wong and Clausi, 2007)."""

import math

import numpy as np
from pydantic import Field
from scipy.spatial.distance import cdist

from rsreg_dask.base.stage import Detector, Matcher
from rsreg_dask.base.values import Features, Matches, TilePair
from rsreg_dask.filters.dispersion import cell_numbers
from rsreg_dask.matching.ratio import descriptors_of

# With georeferencing and without: the share of a partition that is matched first.
_SCOUTS_GUIDED, _SCOUTS_BLIND = 0.3, 0.5
# Radii, as shares of the smaller dimension.
_WIDEST_GUIDED, _NARROWEST, _WIDEST_ADAPTED = 0.33, 0.13, 0.30
# A tile is searched this far beyond its reach, so that most false matches fall outside it.
_REACHES = 5


class AdaptiveSearch(Matcher):
    """Pairs the points whose descriptors correlate best with each other, both ways.

    In each of about `partitions` parts of the image a few points are sought widely. Their shifts
    then set the centre and the radius of the search for the rest.
    """

    name = "adaptive-search"

    partitions: int = Field(default=16, ge=1, le=1024)

    def match(self, tile: TilePair, detector: Detector, rng: np.random.Generator) -> Matches:
        reference = detector.detect(tile.reference, tile.scene_pixels)
        sensed = detector.detect(tile.sensed, tile.scene_pixels)
        matches = self.pair(
            reference, sensed, tile.reference.shape, np.zeros(2), rng, _REACHES * tile.reach
        )
        return matches[np.hypot(*(matches.sensed - matches.reference).T) <= tile.reach]

    def pair(
        self,
        reference: Features,
        sensed: Features,
        shape: tuple[int, ...],
        guess: np.ndarray | None,
        rng: np.random.Generator,
        furthest: float = math.inf,
    ) -> Matches:
        """Match two images' points.

        `guess` is the expected shift to the sensed one, if any; the search stays within `furthest`
        pixels of it.
        """
        first, second = (_unit_rows(descriptors_of(features)) for features in (reference, sensed))
        if not (len(first) and len(second)):
            return Matches.empty()
        # One product gives every correlation sooner than a loop would give the ones in range.
        correlation = first @ second.T
        share = _SCOUTS_BLIND if guess is None else _SCOUTS_GUIDED
        if guess is not None:
            widest = min(_WIDEST_GUIDED * min(shape), furthest)
            correlation[cdist(reference.xy + guess, sensed.xy) > widest] = -1
        returned = correlation.argmax(axis=0)
        partition = cell_numbers(reference.xy, round(math.sqrt(self.partitions)))
        for number in np.unique(partition):
            members = rng.permutation(np.flatnonzero(partition == number))
            scouts, rest = np.split(members, [math.ceil(share * len(members))])
            found = correlation[scouts].argmax(axis=1)
            shifts = (sensed.xy[found] - reference.xy[scouts])[returned[found] == scouts]
            if len(shifts) >= 3:
                centre, radius = search_window(shifts, min(shape))
                beyond = cdist(reference.xy[rest] + centre, sensed.xy) > radius
                correlation[rest] = np.where(beyond, -1, correlation[rest])
        each, best = np.arange(len(first)), correlation.argmax(axis=1)
        score = correlation[each, best].astype(float)
        mutual = (correlation.argmax(axis=0)[best] == each) & (score > 0)
        return Matches(reference.xy, sensed.xy[best], score.clip(0, 1))[mutual]


def search_window(shifts: np.ndarray, side: int) -> tuple[np.ndarray, float]:
    """The centre and radius that the scouts' `shifts` suggest, where `side` is the smaller one."""
    centre = np.median(shifts, axis=0)  # a mean would follow the false matches
    deviation = np.hypot(*(shifts - centre).T).mean()
    narrowest, widest = _NARROWEST * side, _WIDEST_ADAPTED * side
    return centre, narrowest + min(deviation / narrowest, 1) * (widest - narrowest)


def _unit_rows(descriptors: np.ndarray) -> np.ndarray:
    centred = descriptors - descriptors.mean(axis=1, keepdims=True)
    return centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-12)
