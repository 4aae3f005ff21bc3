"""Running a writer's tasks on top of the graphs of the arrays that it writes."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
from dask.blockwise import optimize_blockwise
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from rsreg_dask.runtime.compute import compute


def run_tasks(tasks: Sequence[Task], arrays: Sequence[da.Array], step: str) -> Any:
    """The result of the last task. Only the chunks that it needs are computed, each once."""
    last = tasks[-1].key
    layer = f"tasks-{last}"
    by_key = {task.key: task for task in tasks}
    graph = HighLevelGraph.from_collections(layer, by_key, arrays)  # type: ignore[arg-type]
    # Fused as one graph, since pixels and mask often come from the same tasks.
    chunks = list(flatten([array.__dask_keys__() for array in arrays]))
    graph = optimize_blockwise(graph, keys=chunks)
    return compute(Delayed(last, graph, layer=layer), step=step)[0]
