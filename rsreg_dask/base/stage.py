"""The kinds of stage that a pipeline combines. A stage is a frozen record of its settings."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from rsreg_dask.base.values import Features, Matches, Overviews, TilePair
from rsreg_dask.errors import InputError
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window


class Settings(BaseModel):
    """Frozen, validated settings. An unknown or out-of-range one is refused by name."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    name: ClassVar[str]

    def __init__(self, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise InputError(self._explain(error)) from None

    @classmethod
    def _explain(cls, error: ValidationError) -> str:
        problem = error.errors()[0]
        setting = ".".join(map(str, problem["loc"]))
        if problem["type"] == "extra_forbidden":
            known = ", ".join(cls.model_fields) or "none"
            return f"{cls.name} has no setting {setting!r}. Its settings are: {known}."
        if problem["type"] == "missing":
            return f"{cls.name} needs the setting {setting!r}."
        reason = problem["msg"].removeprefix("Value error, ")
        if not setting:
            return f"{cls.name}: {reason}."
        return f"{cls.name}: {setting} = {problem['input']!r} cannot be used. {reason}."


class CoarseSearch(Settings):
    """Proposes where the sensed overview lies on the reference overview."""

    @abstractmethod
    def propose(self, overviews: Overviews, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield 3x3 matrices from reference to sensed overview pixels, the likeliest first.

        Each is verified on independent evidence before the next is asked for.
        """


class Detector(Settings):
    """Finds distinctive points in one image."""

    @abstractmethod
    def detect(self, image: np.ndarray, scene_pixels: int) -> Features:
        """Points whose support holds no NaN. `scene_pixels` is as in `TilePair`."""


class Matcher(Settings):
    """Pairs points of a reference tile with their places in the sensed tile."""

    #: Whether the sensed tile is to follow the relief seen on the overviews, or only their
    #: homography.
    follows_relief: ClassVar[bool] = False

    def reduction(self, scene_pixels: int) -> int:
        """By what factor the scenes may be reduced before their tiles are cut."""
        return 1

    def margin(self, reach: float) -> int:
        """The overlap, in pixels, that a tile needs on each side of its core."""
        return int(reach) + 48

    @abstractmethod
    def match(self, tile: TilePair, detector: Detector, rng: np.random.Generator) -> Matches:
        """Putative matches; none, and no error, where the tile holds nothing to match."""


class Filter(Settings):
    """Removes points from the global set, in time about linear in their number."""

    @abstractmethod
    def keep(self, matches: Matches, rng: np.random.Generator) -> np.ndarray:
        """One boolean per match. Too few matches to judge are all dropped, without an error."""


class Model(Settings):
    """A family of mappings from reference to sensed positions."""

    #: Whether a few parameters describe the whole scene, so that local ground motion stays visible.
    is_global: ClassVar[bool] = False

    @abstractmethod
    def fit(self, matches: Matches, extent: Window) -> Warp:
        """The mapping over `extent`. Raises `DegeneratePointsError` if the points do not fix it."""
