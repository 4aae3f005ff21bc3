"""Any error as a kind and a message, for the command and for the rows of a batch."""

from typing import Literal

from rsreg_dask.errors import InputError, NoMatchError, RsregError

Kind = Literal["bad-input", "no-match", "failed", "interrupted"]


def explain(error: BaseException) -> tuple[Kind, str]:
    """The message is not yet redacted."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", "Interrupted."
    if isinstance(error, InputError):
        return "bad-input", str(error)
    if isinstance(error, NoMatchError):
        return "no-match", str(error)
    if isinstance(error, RsregError):
        return "failed", str(error)
    if isinstance(error, MemoryError):
        return "failed", "The memory ran out. Use fewer --threads, or a larger machine."
    cause = f"{type(error).__name__}: {error}".rstrip(".: ")
    return "failed", f"Stopped by {cause}. --verbose shows where."
