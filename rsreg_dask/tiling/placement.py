"""From the georeferencing to a verified start, by a search on overviews."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from rsreg_dask.base.stage import CoarseSearch
from rsreg_dask.base.stretch import Stretch
from rsreg_dask.base.values import Matches, Overviews
from rsreg_dask.coarse.cascade import find_start
from rsreg_dask.errors import InputError, NoMatchError, NothingSharedError
from rsreg_dask.geometry.cells import Cells
from rsreg_dask.geometry.mapping import Mapping, reduction_for
from rsreg_dask.geometry.warp import Warp, enlargement, project, translation
from rsreg_dask.geometry.window import Window
from rsreg_dask.io.plane import Plane
from rsreg_dask.tiling.pair import Band
from rsreg_dask.tiling.survey import Survey, SurveyMemory, SurveyRequest

_OVERVIEW_PIXELS = 1100**2  # of the smaller scene, or of the overlap
_MOST_OVERVIEW_PIXELS, _LONGEST_OVERVIEW = 3000**2, 16384
_SMALLEST_SIDE = 16

_Requests = tuple[SurveyRequest, SurveyRequest]


@dataclass(frozen=True, eq=False)
class Problem:
    """Two planes, and what is known of them before any pixel is read.

    `prior` maps reference to sensed pixels as the georeferencing claims, and is the identity
    where there is none. Corrections act in reference pixels, before the prior; `seed` is one
    that the user's points give. `max_shift` is in reference pixels.
    """

    reference: Plane
    sensed: Plane
    region: Window
    prior: Warp
    georeferenced: bool
    labels: tuple[str, str]
    memory: SurveyMemory
    seed: np.ndarray | None = None
    max_shift: float | None = None

    @property
    def guide(self) -> Mapping:
        return Mapping.of(np.eye(3) if self.seed is None else self.seed, self.prior)

    @property
    def guided(self) -> bool:
        return self.georeferenced or self.seed is not None

    @property
    def footprint(self) -> Window:
        """Where the guide puts the sensed scene, in reference pixels."""
        return self.guide.preimage(Window.of_shape(self.sensed.data.shape), near=self.region)


@dataclass(frozen=True, eq=False)
class Placement:
    """A verified first correction, in reference pixels, found at 1 / `factor` resolution.

    `texture` is the reference's local roughness, and NaN unless both scenes are valid.
    """

    reference: Band
    sensed: Band
    homography: Warp
    relief: Warp
    matches: Matches
    factor: int
    found_by: str
    texture: Cells


@dataclass(frozen=True, eq=False)
class _Scope:
    """The windows, in reference pixels, of the two scenes that one search looks at."""

    reference: Window
    sensed: Window
    factor: int


def place(
    problem: Problem, searches: Sequence[CoarseSearch], margin: float | None, logarithmic: bool
) -> Placement:
    """Search near the claimed overlap, grown by the share `margin`; with None, then everywhere."""
    refusal: NoMatchError | None = None
    for scope in _scopes(problem, margin):
        exact = _requests(problem, scope)
        stored = exact[0].from_stored_overview(), exact[1].from_stored_overview()
        if stored != exact:
            # A file's overviews may be stale or empty, so only its full pixels can refuse a pair.
            with contextlib.suppress(NoMatchError, InputError):
                return _search(problem, scope, stored, searches, logarithmic)
        try:
            return _search(problem, scope, exact, searches, logarithmic)
        except NoMatchError as error:
            refusal = error
    assert refusal is not None
    raise refusal


def _search(
    problem: Problem,
    scope: _Scope,
    requests: _Requests,
    searches: Sequence[CoarseSearch],
    logarithmic: bool,
) -> Placement:
    reference, sensed, overviews = _read_overviews(problem, scope, requests, logarithmic)
    start = find_start(overviews, searches, np.random.default_rng(0))
    seed = np.eye(3) if problem.seed is None else problem.seed
    from_reference, from_sensed = (
        enlargement(scope.factor) @ translation(window.reduced(scope.factor).origin)
        for window in (scope.reference, scope.sensed)
    )
    from_sensed = seed @ from_sensed
    matches = Matches(
        project(from_reference, start.matches.reference),
        project(from_sensed, start.matches.sensed),
        start.matches.score,
    )
    homography, relief = (
        warp.after(np.linalg.inv(from_reference)).then(from_sensed)
        for warp in (Warp(start.matrix), start.relief)
    )
    texture = _texture(overviews, start.relief, scope)
    return Placement(
        reference, sensed, homography, relief, matches, scope.factor, start.found_by, texture
    )


def place_by_seed(problem: Problem, logarithmic: bool) -> Placement:
    """Take the user's points at their word; only the stretch comes from the pixels."""
    assert problem.seed is not None
    scope = next(_scopes(problem, None))
    requests = _requests(problem, scope)
    reference, sensed, overviews = _read_overviews(problem, scope, requests, logarithmic)
    assert overviews.guess is not None
    texture = _texture(overviews, Warp(overviews.guess), scope)
    seed = Warp(problem.seed)
    return Placement(
        reference, sensed, seed, seed, Matches.empty(), scope.factor, "given points", texture
    )


def _scopes(problem: Problem, margin: float | None) -> Iterator[_Scope]:
    region, footprint = problem.region, problem.footprint
    for label, shape in zip(problem.labels, (region.shape, problem.sensed.data.shape), strict=True):
        if min(shape) < _SMALLEST_SIDE:
            raise InputError(
                f"Only {shape[1]} x {shape[0]} pixels of {label} are available, which is too few "
                f"to match. Give at least {_SMALLEST_SIDE} pixels a side, and better 64."
            )
    if not problem.guided and problem.max_shift is None:
        yield _scope(problem, region, footprint, min(region.area, footprint.area))
        return
    slack = math.ceil(problem.max_shift or 0)
    overlap = region & footprint.grown(slack)
    if overlap.area == 0:
        raise NothingSharedError(
            f"By their georeferencing, {problem.labels[0]} and {problem.labels[1]} do not "
            "overlap. Check that they show one place and that each has the right CRS. If the "
            "georeferencing is wrong, use --ignore-georeferencing (ignore_georeferencing=True)."
        )
    if problem.max_shift is None:
        slack = max(math.ceil((1 if margin is None else margin) * min(overlap.shape)), 64)
    surroundings = overlap.grown(slack + 32)
    near = _scope(problem, region & surroundings, footprint & surroundings, overlap.area)
    yield near
    seen_all = (near.reference, near.sensed) == (region, footprint)
    if not seen_all and margin is None and problem.max_shift is None:
        yield _scope(problem, region, footprint, min(region.area, footprint.area))


def _scope(problem: Problem, reference: Window, sensed: Window, pixels: int) -> _Scope:
    factor = max(
        math.sqrt(pixels / _OVERVIEW_PIXELS),
        math.sqrt(max(reference.area, sensed.area) / _MOST_OVERVIEW_PIXELS),
        max(*reference.shape, *sensed.shape) / _LONGEST_OVERVIEW,
        1,
    )
    # A power of two lets each chunk be reduced alone; a coarser sensed scene sets the floor.
    coarser = reduction_for(1 / problem.guide.scale(reference & sensed))
    return _Scope(reference, sensed, max(2 ** math.ceil(math.log2(factor)), coarser))


def _to_sensed(problem: Problem, scope: _Scope) -> tuple[Mapping, int]:
    """The guide between the reduced scenes, and the factor by which the sensed one is reduced."""
    guide = problem.guide
    factor = reduction_for(scope.factor * guide.scale(scope.reference & scope.sensed))
    inward = np.linalg.inv(enlargement(factor))
    return Mapping.of(enlargement(scope.factor), *guide.steps, inward), factor


def _requests(problem: Problem, scope: _Scope) -> _Requests:
    to_sensed, sensed_factor = _to_sensed(problem, scope)
    window, frame = scope.reference.reduced(scope.factor), scope.sensed.reduced(scope.factor)
    sensed_extent = Window.of_shape(problem.sensed.data.shape).reduced(sensed_factor)
    sensed_window = to_sensed.restricted(frame)[1].grown(2) & sensed_extent
    if min(*window.shape, *frame.shape, *sensed_window.shape) < _SMALLEST_SIDE // 2:
        raise NoMatchError(
            f"At the resolution they share, {problem.labels[0]} and {problem.labels[1]} overlap "
            "by too few pixels to match. Give a larger overlap, or a region around it."
        )
    return (
        SurveyRequest(problem.reference, window, scope.factor),
        SurveyRequest(problem.sensed, sensed_window, sensed_factor),
    )


def _read_overviews(
    problem: Problem, scope: _Scope, requests: _Requests, logarithmic: bool
) -> tuple[Band, Band, Overviews]:
    surveys = problem.memory.survey(*requests)
    reference = _band(problem.reference, surveys[0], problem.labels[0], logarithmic)
    sensed = _band(problem.sensed, surveys[1], problem.labels[1], logarithmic)
    frame, inward = scope.sensed.reduced(scope.factor), translation(-requests[1].window.origin)
    to_overview = Mapping.of(*_to_sensed(problem, scope)[0].steps, inward)
    has_guess = problem.guided or problem.max_shift is not None
    overviews = Overviews(
        reference.stretch(surveys[0].overview.copy()),
        to_overview.pull(sensed.stretch(surveys[1].overview), frame),
        translation(requests[0].window.origin - frame.origin) if has_guess else None,
        None if problem.max_shift is None else problem.max_shift / scope.factor,
    )
    return reference, sensed, overviews


def _texture(overviews: Overviews, start: Warp, scope: _Scope) -> Cells:
    image = overviews.reference
    aligned = Mapping.of(start).pull(overviews.sensed, Window.of_shape(image.shape))
    roughness = np.nan_to_num(np.abs(cv2.Laplacian(image, -1)))
    texture = np.where(np.isfinite(image + aligned), cv2.blur(roughness, (15, 15)), np.nan)
    return Cells(texture, scope.reference.reduced(scope.factor), 1).enlarged(scope.factor)


def _band(plane: Plane, found: Survey, label: str, logarithmic: bool) -> Band:
    if len(found.sample) == 0:
        raise NothingSharedError(
            f"There is no valid pixel in {label} where the scenes overlap: all are nodata or "
            "masked. Check the band, the nodata value and the mask."
        )
    return Band(plane, Stretch.from_sample(found.sample, logarithmic), found.fill)
