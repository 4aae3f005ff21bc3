"""What surrounds every command: logs, signals, the scheduler, progress and the exit status."""

import dataclasses
import inspect
import logging
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import typer

from rsreg_dask.cli.options import RunOptions
from rsreg_dask.cli.printing import Printer
from rsreg_dask.errors import InputError
from rsreg_dask.workflows.failures import explain

EXIT_STATUS = {"failed": 1, "bad-input": 2, "no-match": 3, "interrupted": 130}
_CONNECT_SECONDS = 10


def command(function: Callable[..., int | None]) -> Callable[..., None]:
    """Make a Typer command of a function, which may return an exit status.

    A parameter whose type is a dataclass stands for an option for each of its fields. The function
    must take `run: RunOptions`, and is given `printer`.
    """
    declared = dict(inspect.signature(function).parameters)
    del declared["printer"]
    groups: dict[str, Any] = {
        name: parameter.annotation
        for name, parameter in declared.items()
        if dataclasses.is_dataclass(parameter.annotation)
    }
    parameters = [
        each.replace(kind=each.KEYWORD_ONLY)
        for name, parameter in declared.items()
        for each in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
        )
    ]

    def wrapper(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(*(given.pop(field.name) for field in dataclasses.fields(group)))
        raise typer.Exit(_run(function, given))

    wrapper.__name__, wrapper.__doc__ = function.__name__, function.__doc__
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper


def _run(function: Callable[..., int | None], given: dict[str, Any]) -> int:
    run: RunOptions = given["run"]
    printer = Printer(run.json, run.quiet, run.secrets)
    with _interruptible(), _logging(printer, run):
        try:
            return function(printer=printer, **given) or 0
        except (Exception, KeyboardInterrupt) as error:
            if run.verbose:
                printer.say(traceback.format_exc())
            kind, message = explain(error)
            with suppress(BrokenPipeError):
                printer.failure(kind, message, EXIT_STATUS[kind])
            return EXIT_STATUS[kind]


@contextmanager
def computing(run: RunOptions) -> Iterator[None]:
    """Within this, Dask runs where the options say, and shows its progress."""
    import dask

    from rsreg_dask.runtime.progress import show_progress

    if run.scheduler is not None and run.threads is not None:
        raise InputError("--threads is for local runs; workers have their own. Leave it out.")
    with ExitStack() as stack:
        if run.scheduler is not None:
            stack.enter_context(_connect(run.scheduler))
        elif run.threads is not None:
            stack.enter_context(dask.config.set(num_workers=run.threads))
        if not run.quiet:
            stack.enter_context(show_progress())
        yield


def _connect(scheduler: str) -> Any:
    from distributed import Client

    is_file = scheduler.lower().endswith(".json")
    if is_file and not Path(scheduler).is_file():
        raise InputError(f"The scheduler file {scheduler} does not exist. Check the path.")
    if not scheduler.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler is empty. Give an address such as tcp://10.0.0.5:8786.")
    # Dask's own variable, for clusters that are slow to answer.
    timeout = os.environ.get("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", _CONNECT_SECONDS)
    try:
        client = Client(**{"scheduler_file" if is_file else "address": scheduler}, timeout=timeout)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach the Dask scheduler {scheduler}: {str(error).rstrip('.')}. Check that "
            "it runs, and give its address as in tcp://10.0.0.5:8786."
        ) from None
    if not client.nthreads():
        logging.getLogger(__name__).warning("The cluster has no workers yet. Waiting for one.")
    return client


@contextmanager
def _interruptible() -> Iterator[None]:
    """SIGTERM, which batch systems send, cleans up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


class _LogLines(logging.Handler):
    def __init__(self, printer: Printer, verbose: bool) -> None:
        super().__init__()
        self._printer, self._verbose = printer, verbose

    def emit(self, record: logging.LogRecord) -> None:
        if self._verbose:
            self._printer.say(f"{record.name}: {self.format(record)}")
        elif record.name.startswith("rsreg_dask"):
            self._printer.say(f"rsreg: warning: {record.getMessage()}")


@contextmanager
def _logging(printer: Printer, run: RunOptions) -> Iterator[None]:
    """Our own warnings are shown. Those of libraries, and all logs, only with --verbose."""
    handler, own = _LogLines(printer, run.verbose), logging.getLogger("rsreg_dask")
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        logging.captureWarnings(True)
        stack.callback(logging.captureWarnings, False)
        logging.root.addHandler(handler)
        stack.callback(logging.root.removeHandler, handler)
        stack.callback(own.setLevel, own.level)
        own.setLevel(logging.INFO if run.verbose else logging.WARNING)
        if run.scheduler is not None and "distributed" not in sys.modules:
            import distributed  # noqa: F401 (gives its logger a handler that does not redact)

            logging.getLogger("distributed").handlers = [handler]
        yield
