"""`register`: from what the user holds to a `Registration`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xarray as xr

from rsreg_dask.base.stage import Model
from rsreg_dask.base.values import Matches
from rsreg_dask.errors import DegeneratePointsError, InputError
from rsreg_dask.estimation.engine import estimate
from rsreg_dask.estimation.verdict import evidence_of, judge, point_table
from rsreg_dask.geometry.mapping import Mapping
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.io.files import modification_time
from rsreg_dask.io.fit import Fit, Source
from rsreg_dask.io.grid import Grid
from rsreg_dask.io.open import open_scene
from rsreg_dask.io.plane import Plane, matching_plane, region_window
from rsreg_dask.io.points import read_points
from rsreg_dask.io.prior import grid_warp
from rsreg_dask.io.scene import grid_of, nodata_of
from rsreg_dask.methods import name_of, pipeline_for
from rsreg_dask.models.matrix import Affine, Projective, Similarity, Translation
from rsreg_dask.pipeline import Pipeline
from rsreg_dask.registration import Registration
from rsreg_dask.runtime.threads import single_threaded
from rsreg_dask.tiling.placement import Problem
from rsreg_dask.tiling.survey import SurveyMemory


def register(
    reference: Any,
    sensed: Any,
    *,
    method: str | Pipeline = "auto",
    model: str | Model | None = None,
    reference_band: int | str | None = None,
    sensed_band: int | str | None = None,
    reference_mask: Any = None,
    sensed_mask: Any = None,
    reference_nodata: float | None = None,
    sensed_nodata: float | None = None,
    region: Sequence[float] | None = None,
    max_shift: float | None = None,
    ignore_georeferencing: bool = False,
    control_points: Any = None,
    match: bool = True,
    storage_options: dict[str, Any] | None = None,
) -> Registration:
    """Find where every pixel of `reference` lies in `sensed`.

    Runs on the current Dask client, else on local threads.

    Parameters
    ----------
    reference, sensed
        Anything that `open_scene` takes: a path, a URL, a DataArray or a NumPy array.
    method
        "auto", "bwp-ois", "mgmm", "harris-tar", "dispersion", "arrsi", or a `Pipeline`.
    model
        Replaces the method's model. A global one ("translation", "similarity", "affine",
        "projective", "polynomial") keeps real ground motion from being registered away.
    reference_band, sensed_band
        The band to match, by name or by number from 1.
    reference_mask, sensed_mask
        What to leave out of the matching: a raster on any grid or an array, non-zero where
        masked, or GeoJSON polygons.
    reference_nodata, sensed_nodata
        Replace the scenes' own nodata values.
    region
        The part of the reference to match: (left, bottom, right, top) in its map coordinates,
        or (left, top, right, bottom) in pixels if it has none.
    max_shift
        The largest error, in reference pixels, that the georeferencing can have.
    ignore_georeferencing
        Search as if neither scene had any, for when it is wholly wrong.
    control_points
        Known pairs: a CSV, GeoJSON or QGIS file, a DataFrame, or an `(N, 4)` array of x_ref,
        y_ref, x_sen, y_sen. They seed the search.
    match
        With False, `control_points` replace the search and the matching.
    storage_options
        fsspec options for remote scenes.

    Raises
    ------
    InputError
        An input or a setting cannot be used, or the scenes do not overlap.
    NoMatchError
        No reliable alignment was found.
    """
    pipeline = pipeline_for(method)
    if model is not None:
        pipeline = pipeline.replace(model=model)
    reference_input = Input.prepare(
        reference, "reference", reference_band, reference_mask, reference_nodata, storage_options
    )
    sensed_input = Input.prepare(
        sensed, "sensed", sensed_band, sensed_mask, sensed_nodata, storage_options
    )
    hints = Hints(region, max_shift, ignore_georeferencing, control_points, match)
    return register_inputs(reference_input, sensed_input, pipeline, hints)


@dataclass(frozen=True, eq=False)
class Input:
    """A scene made ready for matching. One that serves many pairs is surveyed only once."""

    scene: xr.DataArray
    grid: Grid
    plane: Plane
    role: str
    band: int | str | None
    nodata: float | None
    storage_options: dict[str, Any] | None
    memory: SurveyMemory = field(default_factory=SurveyMemory)

    @classmethod
    def prepare(
        cls,
        source: Any,
        role: str,
        band: int | str | None = None,
        mask: Any = None,
        nodata: float | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> Self:
        scene = open_scene(source, storage_options=storage_options)
        plane = matching_plane(
            scene, band=band, mask=mask, nodata=nodata, role=role, storage_options=storage_options
        )
        band = band if band is None or isinstance(band, str) else int(band)
        return cls(scene, grid_of(scene), plane, role, band, nodata, storage_options)

    @property
    def location(self) -> str | None:
        return self.scene.encoding.get("source")

    @property
    def label(self) -> str:
        return f"the {self.role} scene" + (f" {self.location}" if self.location else "")

    def record(self, fill: int | None) -> Source:
        nodata = None if self.nodata is None else float(self.nodata)
        # A palette is matched on its colours, so a fill found there is no pixel value.
        if nodata is None and nodata_of(self.scene) is None and "colormap" not in self.scene.attrs:
            nodata = fill
        modified = modification_time(self.location) if self.location else None
        return Source(self.grid, self.location, self.band, self.scene.dtype.name, nodata, modified)


@dataclass(frozen=True, eq=False)
class Hints:
    """What the user knows of a pair; `register` describes each."""

    region: Sequence[float] | None = None
    max_shift: float | None = None
    ignore_georeferencing: bool = False
    control_points: Any = None
    match: bool = True

    def __post_init__(self) -> None:
        if self.max_shift is not None and not 0 < self.max_shift < math.inf:
            raise InputError(f"max_shift is {self.max_shift}. Give a positive number of pixels.")
        if not self.match and self.control_points is None:
            raise InputError("Without matching, control points are needed. Give control_points.")


def register_inputs(
    reference: Input, sensed: Input, pipeline: Pipeline, hints: Hints
) -> Registration:
    claimed = None if hints.ignore_georeferencing else grid_warp(reference.grid, sensed.grid)
    prior = claimed or Warp()
    given = _given_points(hints.control_points, reference, sensed, prior)
    whole = Window.of_shape(reference.grid.shape)
    problem = Problem(
        reference.plane,
        sensed.plane,
        region=whole if hints.region is None else region_window(hints.region, reference.grid),
        prior=prior,
        georeferenced=claimed is not None,
        labels=(reference.label, sensed.label),
        memory=reference.memory,
        seed=None if given is None else _seed(given),
        max_shift=hints.max_shift,
    )
    with single_threaded():
        found = estimate(problem, pipeline, None if hints.match else given)
        evidence = evidence_of(found)
        quality = judge(found, evidence, pipeline.max_error, reference.grid.metres_per_pixel)
    fit = Fit(
        reference=reference.record(found.placement.reference.fill),
        sensed=sensed.record(found.placement.sensed.fill),
        correction=found.pair.to_reference(found.correction),
        prior=prior,
        points=point_table(found, Mapping((prior,))),
        evidence=evidence,
        quality=quality,
        method=name_of(pipeline),
        settings=pipeline.to_dict(),
        found_by=found.placement.found_by,
    )
    return Registration(fit, reference.scene, sensed.scene, sensed.storage_options)


def _given_points(source: Any, reference: Input, sensed: Input, prior: Warp) -> Matches | None:
    """The user's points, with the georeferencing undone on their sensed side."""
    if source is None:
        return None
    points = read_points(
        source, reference.grid, sensed.grid, storage_options=sensed.storage_options
    )
    corrected = prior.invert(points.sensed)
    return Matches(points.reference, corrected, points.score)[np.isfinite(corrected).all(axis=1)]


def _seed(points: Matches) -> np.ndarray:
    """The most flexible global model that the points fix with some to spare."""
    for model, needed in (Projective(), 8), (Affine(), 3), (Similarity(), 2), (Translation(), 1):
        if len(points) >= needed:
            try:
                return model.estimate(points.reference, points.sensed)
            except DegeneratePointsError:
                continue
    raise InputError("None of the given control points lies on the scenes. Check their columns.")
