"""Running tasks of our own on top of the graphs of the arrays whose chunks they take."""

import math
import operator
import uuid
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
from dask.blockwise import optimize_blockwise
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key

from rsreg_dask.runtime.bundles import Bundle, plan_bundles
from rsreg_dask.runtime.compute import compute, current_client


def run_tasks(
    tasks: Sequence[Task], arrays: Sequence[da.Array], step: str, then: Sequence[Task] = ()
) -> Any:
    """The list of the results of `tasks`; or the result of the last of `then`, which use them.

    Only the chunks that are needed are computed. `step` labels the progress.
    """
    name = f"{step}-{uuid.uuid4().hex}"
    own = {task.key: task for task in tasks}
    graph = HighLevelGraph.from_collections(name, own, arrays)  # type: ignore[arg-type]
    bundles = []
    if arrays and (client := current_client()) is not None:
        task_bytes = sum(math.prod(each.chunksize) * each.itemsize for each in arrays)
        bundles = plan_bundles(graph, name, client.nthreads(), int(task_bytes))
    if bundles:
        graph, picks = _graph_of(bundles, name)
        results = [picks[key] for key in own]
        then = then and [*results, *then]
    else:
        graph = _fused(graph, tasks)
        results = [task.ref() for task in tasks]
    return _computed(graph, then or [Task(f"gather-{name}", list, List(*results))], step)


def _fused(graph: HighLevelGraph, tasks: Sequence[Task]) -> Any:
    """Fused as one graph, since pixels and mask often come from the same tasks."""
    kept = [key for task in tasks for key in (task.key, *task.dependencies)]
    # Fusing single tasks would drop what the user has said of them, such as their resources.
    annotated = any(layer.annotations for layer in graph.layers.values())
    return (optimize_blockwise if annotated else da.Array.__dask_optimize__)(graph, kept)


def _graph_of(bundles: Sequence[Bundle], name: str) -> tuple[HighLevelGraph, dict[Key, Any]]:
    """The bundles' graph, and for each bundled task one that picks its result."""
    by_worker: dict[str | None, dict[Key, Task]] = {}
    picks = {}
    for number, bundle in enumerate(bundles):
        key = f"bundle-{name}", number
        by_worker.setdefault(bundle.worker, {})[key] = Task(key, bundle)
        for place, inner in enumerate(bundle.keys):
            picks[inner] = Task(inner, operator.getitem, TaskRef(key), place)
    layers = {
        f"{name}-{worker}": MaterializedLayer(
            tasks,
            annotations={"workers": [worker], "allow_other_workers": True} if worker else None,
        )
        for worker, tasks in by_worker.items()
    }
    return HighLevelGraph(layers, {layer: set() for layer in layers}), picks


def _computed(below: Any, tasks: Sequence[Task], step: str) -> Any:
    """The result of the last task."""
    last = tasks[-1].key
    top = f"tasks-{last}"
    if not isinstance(below, HighLevelGraph):
        below = HighLevelGraph.from_collections(f"below-{last}", below)
    # These free their inputs, which would pile up behind the bundles that a worker still has.
    urgent = {"priority": 1, **dask.get_annotations()}
    graph = HighLevelGraph(
        {**below.layers, top: MaterializedLayer({task.key: task for task in tasks}, urgent)},
        {**below.dependencies, top: set(below.layers)},
    )
    return compute(Delayed(last, graph, layer=top), step=step)[0]
