"""A few pairs at once, so that one's serial steps leave no worker idle."""

import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import dask
from dask.system import CPU_COUNT

from rsreg_dask.runtime.compute import current_client, interrupting

Item = TypeVar("Item")
Result = TypeVar("Result")


def default_at_once() -> int:
    """Each pair in hand costs the client its overviews and mesh, so there are never many."""
    if (client := current_client()) is not None:
        return min(max(sum(client.nthreads().values()) // 2, 2), 8)
    return min(dask.config.get("num_workers", None) or CPU_COUNT, 2)


def run_each(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    at_once: int,
    on_result: Callable[[Result], object] | None = None,
) -> list[Result]:
    """The results, in order. `on_result` gets each as it comes, in the caller's thread.

    On Ctrl-C or an error, the calls under way are stopped and have cleaned up before this raises.
    """
    waiting = enumerate(items)
    running: dict[Future[Result], int] = {}
    results: dict[int, Result] = {}
    with ThreadPoolExecutor(at_once, "rsreg-pair") as pool:
        try:
            while True:
                for number, item in itertools.islice(waiting, at_once - len(running)):
                    running[pool.submit(function, item)] = number
                if not running:
                    return [results[number] for number in sorted(results)]
                # The timeout lets a signal through, whichever thread the system gave it to.
                for future in wait(running, 0.2, FIRST_COMPLETED).done:
                    results[running.pop(future)] = result = future.result()
                    if on_result is not None:
                        on_result(result)
        except BaseException:
            with interrupting():
                pool.shutdown()
            raise
