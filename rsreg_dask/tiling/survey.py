"""The first pass over a scene: its overview, and the statistics that fix its stretch."""

import math
from dataclasses import dataclass
from itertools import pairwise

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from rsreg_dask.base.stretch import zero_is_fill
from rsreg_dask.geometry.sampling import reduce
from rsreg_dask.geometry.window import Window
from rsreg_dask.io.plane import Plane, to_float
from rsreg_dask.tiling.cutout import ChunkIndex, Cutout, run_tasks, task

_SAMPLE_SIZE = 2**17


@dataclass(frozen=True)
class Reading:
    """How a task turns chunks of a plane into a float32 image, NaN where it is invalid."""

    cutout: Cutout
    nodata: float | None
    zero_is_fill: bool = False

    def image(self, blocks: list[np.ndarray]) -> np.ndarray:
        image = to_float(self.cutout.assemble(blocks), self.nodata)
        if self.zero_is_fill:
            np.copyto(image, np.nan, where=image == 0)
        return image


@dataclass(frozen=True)
class SurveyRequest:
    """`window` counts pixels of the overview, which is `plane` reduced by `factor`."""

    plane: Plane
    window: Window
    factor: int


@dataclass(frozen=True, eq=False)
class Survey:
    """An unstretched overview, a sample of valid values, and whether zeros were left out."""

    overview: np.ndarray
    sample: np.ndarray
    zero_is_fill: bool


class SurveyMemory:
    """Keeps the last survey of a reference that serves one sensed scene after another."""

    def __init__(self) -> None:
        self._last: tuple[tuple[Window, int], Survey] | None = None

    def survey(self, reference: SurveyRequest, sensed: SurveyRequest) -> tuple[Survey, Survey]:
        key, last = (reference.window, reference.factor), self._last
        if last is not None and last[0] == key:
            return last[1], survey(sensed)[0]
        first, second = survey(reference, sensed)
        self._last = key, first
        return first, second


def survey(*requests: SurveyRequest) -> list[Survey]:
    """Survey scenes in one pass, which reads each of their chunks once."""
    tasks, parts = [], []
    for request in requests:
        index = ChunkIndex(request.plane.data)
        stride = max(int(request.factor * math.sqrt(request.window.area / _SAMPLE_SIZE)), 1)
        rows, columns = _edges_along_chunks(index, request.window, request.factor)
        parts.append([Window(a, c, b, d) for c, d in pairwise(rows) for a, b in pairwise(columns)])
        for part in parts[-1]:
            cutout, keys = index.locate(part.enlarged(request.factor))
            reading = Reading(cutout, request.plane.nodata)
            tasks.append(
                task(_survey_part, keys, reading=reading, factor=request.factor, stride=stride)
            )
    results = iter(run_tasks(tasks, [each.plane.data for each in requests], "overviews"))
    return [
        _merge(request, own, [next(results) for _ in own])
        for request, own in zip(requests, parts, strict=True)
    ]


def reduced(plane: Plane, factor: int, zero_is_fill: bool) -> Plane:
    """Lazy means over blocks of `factor` x `factor` pixels."""
    index = ChunkIndex(plane.data)
    whole = Window.of_shape(tuple(side // factor for side in plane.data.shape))
    rows, columns = _edges_along_chunks(index, whole, factor)
    name = f"reduce-{tokenize(plane.data.name, plane.nodata, factor, zero_is_fill)}"
    layer = {}
    for i, (top, bottom) in enumerate(pairwise(rows)):
        for j, (left, right) in enumerate(pairwise(columns)):
            cutout, keys = index.locate(Window(left, top, right, bottom).enlarged(factor))
            reading = Reading(cutout, plane.nodata, zero_is_fill)
            layer[name, i, j] = task(_reduce_part, keys, reading=reading, factor=factor)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[plane.data])
    chunks = tuple(np.diff(rows).tolist()), tuple(np.diff(columns).tolist())
    return Plane(da.Array(graph, name, chunks, dtype=np.float32), None)


def _edges_along_chunks(index: ChunkIndex, window: Window, factor: int) -> list[list[int]]:
    """Row and column edges that cut a reduced window where the source's chunks meet."""
    limits = (window.top, window.bottom), (window.left, window.right)
    return [
        sorted({min(max(edge // factor, first), last) for edge in edges})
        for edges, (first, last) in zip((index.row_edges, index.column_edges), limits, strict=True)
    ]


def _reduce_part(blocks: list[np.ndarray], reading: Reading, factor: int) -> np.ndarray:
    return reduce(reading.image(blocks), factor)


def _survey_part(
    blocks: list[np.ndarray], reading: Reading, factor: int, stride: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means with zero as a value and with zero as fill, and a sample on the scene's lattice."""
    image, window = reading.image(blocks), reading.cutout.window
    sample = image[-window.top % stride :: stride, -window.left % stride :: stride]
    means = reduce(image, factor)
    zero = image == 0
    without_zero = reduce(np.where(zero, np.nan, image), factor) if zero.any() else means
    return means, without_zero, sample[np.isfinite(sample)]


def _merge(request: SurveyRequest, parts: list[Window], results: list[tuple]) -> Survey:
    sample = np.concatenate([np.empty(0, np.float32), *(result[2] for result in results)])
    has_fill = zero_is_fill(sample)
    if has_fill:
        sample = sample[sample != 0]
    overview = np.empty(request.window.shape, np.float32)
    for part, (means, without_zero, _) in zip(parts, results, strict=True):
        overview[part.relative_to(request.window).slices] = without_zero if has_fill else means
    if len(sample) < 100:
        sample = overview[np.isfinite(overview)]
    return Survey(overview, np.sort(sample), has_fill)
