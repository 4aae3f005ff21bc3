"""The keywords of `register`, as one value that serves many pairs."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rsreg_dask.base.stage import Model
from rsreg_dask.errors import InputError
from rsreg_dask.io.storage import redact
from rsreg_dask.methods import pipeline_for
from rsreg_dask.pipeline import Pipeline
from rsreg_dask.registering import Hints, Input, register_inputs
from rsreg_dask.registration import Registration


@dataclass(frozen=True, eq=False)
class Matching:
    """`register` describes each field. Settings that cannot work are refused at once."""

    method: str | Pipeline = "auto"
    model: str | Model | None = None
    reference_band: int | str | None = None
    sensed_band: int | str | None = None
    reference_mask: Any = None
    sensed_mask: Any = None
    reference_nodata: float | None = None
    sensed_nodata: float | None = None
    region: Sequence[float] | None = None
    max_shift: float | None = None
    ignore_georeferencing: bool = False
    control_points: Any = None
    match: bool = True
    storage_options: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        _ = self.pipeline, self.hints

    @cached_property
    def pipeline(self) -> Pipeline:
        pipeline = pipeline_for(self.method)
        return pipeline if self.model is None else pipeline.replace(model=self.model)

    @cached_property
    def hints(self) -> Hints:
        return Hints(
            self.region, self.max_shift, self.ignore_georeferencing, self.control_points, self.match
        )

    @property
    def files(self) -> tuple[Any, ...]:
        """What is read besides the scenes, and so must not be overwritten."""
        return self.reference_mask, self.sensed_mask, self.control_points

    def locations(self, scenes: Iterable[Input], *others: Any) -> tuple[str, ...]:
        """Every path and URL that is read, for `write` to keep safe."""
        read = *(scene.location for scene in scenes), *self.files, *others
        return tuple(redact(os.fspath(one)) for one in read if isinstance(one, str | os.PathLike))

    def refuse_points(self, pairs: int) -> None:
        if self.control_points is not None and pairs > 1:
            raise InputError(
                f"Control points belong to one pair, but there are {pairs}. Leave them out."
            )

    def reference(self, source: Any) -> Input:
        choices = self.reference_band, self.reference_mask, self.reference_nodata
        return Input.prepare(source, "reference", *choices, self.storage_options)

    def sensed(self, source: Any) -> Input:
        choices = self.sensed_band, self.sensed_mask, self.sensed_nodata
        return Input.prepare(source, "sensed", *choices, self.storage_options)

    def register(self, reference: Input, sensed: Input) -> Registration:
        return register_inputs(reference, sensed, self.pipeline, self.hints)


def as_list(sensed: Any) -> list[Any]:
    """One scene or several, as a list that is not empty."""
    scenes = list(sensed) if isinstance(sensed, list | tuple | Iterator) else [sensed]
    if not scenes:
        raise InputError("The list of sensed scenes is empty. Give at least one.")
    return scenes
