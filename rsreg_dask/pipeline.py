"""A method as a value: one stage of each kind, for the one tiled engine to run."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, field_validator

from rsreg_dask import stages
from rsreg_dask.base.refinement import Refinement
from rsreg_dask.base.stage import CoarseSearch, Detector, Filter, Matcher, Model, Settings
from rsreg_dask.errors import InputError
from rsreg_dask.geometry.resample import Resampling

_KINDS: dict[str, type[Settings]] = {
    "coarse": CoarseSearch,
    "detector": Detector,
    "matcher": Matcher,
    "filters": Filter,
    "model": Model,
    "refinement": Refinement,
}
_SEQUENCES = ("coarse", "filters")
_NO_REFINEMENT = "none"


class Pipeline(Settings):
    """The stages of a registration method. Frozen; `replace` gives a changed copy.

    A stage is an instance from `rsreg_dask.stages`, its name, or a dict of "name" and settings.

    Attributes
    ----------
    coarse
        Searches on the overviews, tried in order until one start is verified.
    detector, matcher
        Run on every tile.
    filters
        Applied in order to the merged control points.
    model
        Fitted to the points that are kept. A global model stays global under refinement.
    refinement
        Improves the model from the pixels, tile by tile; None for no refinement.
    stretch
        Whether positive data are matched as they are, or by their logarithm.
    search_margin
        How far around the georeferenced overlap to search, as a share of its shorter side. With
        None the search starts near the overlap and then takes in both scenes whole.
    max_error
        A result whose estimated RMSE is larger is refused. In pixels of the coarser scene.
    resampling
        The default of `Registration.apply`.
    tile_size
        The side of a tile's core, in pixels of the coarser scene.
    """

    name = "Pipeline"

    coarse: tuple[CoarseSearch, ...] = Field(min_length=1)
    detector: Detector
    matcher: Matcher
    filters: tuple[Filter, ...] = ()
    model: Model
    refinement: Refinement | None = None
    stretch: Literal["linear", "log"] = "linear"
    search_margin: float | None = Field(default=None, ge=0)
    max_error: float = Field(default=5.0, gt=0)
    resampling: Resampling = "cubic"
    tile_size: int = Field(default=1024, ge=128, le=4096)

    @field_validator(*_KINDS, mode="before")
    @classmethod
    def _build_stages(cls, given: Any, info: Any) -> Any:
        slot = info.field_name
        if slot in _SEQUENCES:
            several = given if isinstance(given, list | tuple) else [given]
            return tuple(_stage(slot, each) for each in several)
        if slot == "refinement" and given in (None, _NO_REFINEMENT):
            return None
        return _stage(slot, given)

    def replace(self, **changes: Any) -> Self:
        """A copy with other stages or settings. A dict without "name" adjusts the present stage."""
        for slot, change in changes.items():
            present = getattr(self, slot, None)
            if isinstance(change, Mapping) and isinstance(present, Settings):
                same_stage = change.get("name", present.name) == present.name
                if same_stage:
                    settings = {key: value for key, value in change.items() if key != "name"}
                    changes[slot] = type(present)(**(dict(present) | settings))
        return type(self)(**(dict(self) | changes))

    def to_dict(self) -> dict[str, Any]:
        """Plain values, from which `Pipeline(**values)` builds the pipeline again."""
        return {slot: _plain(value) for slot, value in self}


def _plain(value: Any) -> Any:
    if isinstance(value, Settings):
        return {"name": value.name} | {key: _plain(each) for key, each in value}
    return [_plain(each) for each in value] if isinstance(value, tuple) else value


def _stage(slot: str, given: Any) -> Settings:
    kind = _KINDS[slot]
    if isinstance(given, kind):
        return given
    exported = (getattr(stages, name) for name in stages.__all__)
    choices = {
        each.name: each for each in exported if issubclass(each, kind) and hasattr(each, "name")
    }
    settings = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = settings.pop("name", None)
    if not isinstance(name, str) or name.lower() not in choices:
        problem = "needs the name of a stage" if name is None else f"cannot be {name!r}"
        raise InputError(f"{slot} {problem}. Choose from: {', '.join(choices)}.")
    return choices[name.lower()](**settings)
