"""Running a graph on a distributed cluster. The `dask_*` arguments are filled in by Dask."""

import ctypes
import os
import platform
import socket
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from typing import Any

from dask.core import flatten
from distributed import Client, Future, WorkerPlugin

from rsreg_dask.errors import InputError
from rsreg_dask.runtime.progress import Report
from rsreg_dask.runtime.threads import single_threaded

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_RELEASE_SECONDS = 2
_DRAIN_SECONDS = 60
_ACTIVE = {"waiting", "ready", "constrained", "executing", "long-running", "cancelled", "resumed"}

_lock = threading.Lock()
_prepared: "weakref.WeakSet[Client]" = weakref.WeakSet()


class OneThreadPerTask(WorkerPlugin):
    """Holds OpenCV and BLAS to one thread on every worker, also those that join later."""

    name = "rsreg-one-thread-per-task"
    idempotent = True

    def __init__(self) -> None:
        self._client_process = socket.gethostname(), os.getpid()

    def setup(self, worker: Any) -> None:
        self._held = ExitStack()
        # The client's own process is limited only while it computes.
        if (socket.gethostname(), os.getpid()) != self._client_process:
            self._held.enter_context(single_threaded())
            _reuse_freed_memory()

    def teardown(self, worker: Any) -> None:
        self._held.close()


def _reuse_freed_memory() -> None:
    """Dask's nanny makes glibc unmap every freed array, so each new one costs page faults."""
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)


def run_on_cluster(
    client: Client, report: Report | None, check: Callable[[], None], graph: Any, keys: Any
) -> Any:
    """A Dask scheduler function. `check` is called while waiting, and may raise to cancel."""
    _prepare(client)
    nested = client.get(graph, keys, sync=False)
    futures = list(flatten([nested]))
    try:
        _watch(client, futures, report, check)
        results = client.gather(nested)
    except BaseException:
        _release(futures)
        with suppress(OSError):  # a cluster that is gone must not hide the first error
            _drain(client, [future.key for future in futures])
        raise
    _release(futures)
    return results


def _prepare(client: Client) -> None:
    with _lock:
        if client not in _prepared:
            try:
                client.register_plugin(OneThreadPerTask())
            except ImportError as error:
                raise InputError(
                    f"The cluster cannot run rsreg-dask: {error}. "
                    "Install the same version on the scheduler and on every worker."
                ) from error
            _prepared.add(client)


def _release(futures: list[Future]) -> None:
    # Unlike cancelling, this spares tasks that another thread is waiting for too.
    for future in futures:
        future.release()


def _watch(
    client: Client, futures: list[Future], report: Report | None, check: Callable[[], None]
) -> None:
    """Return once all futures have finished, or one has failed."""
    next_report = time.monotonic()
    total, pending = len(futures), futures
    while pending := [future for future in pending if future.status != "finished"]:
        if failed := [future for future in pending if future.status in ("error", "cancelled")]:
            failed[0].result()
        check()
        now = time.monotonic()
        if report is not None and now >= next_report:
            left = client.run_on_scheduler(_tasks_left, [future.key for future in pending])
            total = max(total, left)
            if left:
                report(total - left, total)
            # Counting takes the scheduler's time, so large graphs are counted less often.
            next_report = now + max(0.25, 20 * (time.monotonic() - now))
        with suppress(TimeoutError, CancelledError):  # the next round tells what became of it
            pending[-1].exception(timeout=0.25)
    if report is not None:
        report(total, total)


def _tasks_left(keys: list[Any], dask_scheduler: Any) -> int:
    stack = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
    left = set()
    while stack:
        task = stack.pop()
        if task not in left and task.state != "memory":
            left.add(task)
            stack.extend(task.dependencies)
    return len(left)


def _drain(client: Client, keys: list[Any]) -> None:
    """Wait for the tasks that workers still run although the scheduler has dropped them."""
    if client.status != "running":
        return
    _wait_while(lambda: client.run_on_scheduler(_known, keys), _RELEASE_SECONDS)

    def active() -> set[Any]:
        return set().union(*client.run(_active_keys, on_error="ignore").values())

    dropped = active()
    dropped -= set(client.run_on_scheduler(_still_wanted, list(dropped)))
    _wait_while(lambda: dropped and dropped & active(), _DRAIN_SECONDS)


def _known(keys: list[Any], dask_scheduler: Any) -> bool:
    return any(key in dask_scheduler.tasks for key in keys)


def _still_wanted(keys: list[Any], dask_scheduler: Any) -> list[Any]:
    tasks = dask_scheduler.tasks
    return [key for key in keys if key in tasks and tasks[key].state == "processing"]


def _active_keys(dask_worker: Any) -> set[Any]:
    return {key for key, task in dask_worker.state.tasks.items() if task.state in _ACTIVE}


def _wait_while(condition: Callable[[], Any], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while condition() and time.monotonic() < deadline:
        time.sleep(0.05)
